"""Device links: for each a protocol without I/O, an asyncio client and a simulator of the device, and the checks that HTTP servers share."""
