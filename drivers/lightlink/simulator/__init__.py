"""The far end of the light link: a station, and the fibre that leads to it."""
