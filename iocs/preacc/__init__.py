"""The preaccelerator's ground station, which runs the dome over a light link."""
