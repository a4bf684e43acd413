"""The IOCs of the virtual facility, a package for each subsystem."""
