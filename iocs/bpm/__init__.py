"""The BPM IOC: every shot of the linac, numbered, read from all nodes, and kept in a ring."""
