"""The screens of the facility, a module for each subsystem."""
