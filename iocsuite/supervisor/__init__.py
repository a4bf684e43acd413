"""Running a facility: the checks before a start, its processes, and its systemd unit."""
