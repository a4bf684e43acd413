"""An archiver that answers as the EPICS Archiver Appliance does."""
