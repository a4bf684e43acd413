"""Timestamps that only rise, for PVs that carry the time of a shot."""

from records.core import clock


class RisingStamps:
    """For PVs that are stamped together. A shot may reach the IOC long after it was fired."""

    def __init__(self) -> None:
        self.last_ns = 0

    def next(self, time_ns: int | None = None) -> int:
        """This time, by default now, or else the first after the last that was given."""
        self.last_ns = max(clock.time_ns() if time_ns is None else time_ns, self.last_ns + 1)
        return self.last_ns
