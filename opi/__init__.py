"""Operator screens, described in Python and written as Phoebus .bob files."""
