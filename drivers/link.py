"""What all device links share."""

Address = tuple[str, int]


class LinkError(OSError):
    """A device did not answer, or answered with an error. A record that meets it goes INVALID/COMM."""
