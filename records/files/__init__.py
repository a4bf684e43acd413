"""The files of an EPICS IOC: databases, templates, substitutions and start-up scripts."""
