"""The light link between the preaccelerator's ground station and its high-voltage dome."""
