"""Serving caproto's PVGroups beside records."""
