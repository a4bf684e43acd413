"""The alarm service: it watches PVs of other IOCs, and keeps their alarms until an operator has seen them."""
