"""The command line, the facility file and the supervisor."""
