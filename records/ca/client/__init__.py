"""The asyncio Channel Access client. `records.ca` exports its public names."""
