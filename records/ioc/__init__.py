"""The IOC, which joins a database to its servers: its start-up script and its status PVs."""
