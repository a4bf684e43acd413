"""A 1 GeV electron linac with its energy compression system and transport lines."""
