"""Event numbers: the master's generator, and the count that each other node keeps."""

from collections import deque
from collections.abc import Iterable
from typing import Any, Final

from iocs.state_file import StateFile

CLOCK_SKEW_NS: Final = 7_000_000  # between nodes: under half of sixteen shots at 1,000 shots/s
_RESERVE: Final = 20_000
_REMEMBERED: Final = 1 << 15


class EventGenerator:
    """An event's number is the trigger count plus a multiple of 16, so both have the same low four bits.

    While the timing module keeps counting, a restarted IOC goes on with the same multiple. Otherwise it starts
    above all numbers that it may have used, which it sets aside in its file before it uses them.
    """

    def __init__(self, file: StateFile) -> None:
        saved = file.load(_checked)
        self._file = file
        self._epoch: int | None = saved.get("epoch")
        self._offset: int = saved.get("offset", 0)
        self._reserved: int = saved.get("reserved", 0)
        self._next_epoch: int | None = None
        self._bound = self._reserved  # no higher number was ever given
        self.newest = 0  # in this process

    def follow(self, epoch: int) -> None:
        """Say which run of the timing module the next counts are from."""
        self._next_epoch = epoch

    @property
    def knows_counts(self) -> bool:
        """Whether a shot that was numbered before would get the same number again."""
        return self._epoch == self._next_epoch

    def skip_past(self, event: int) -> None:
        """Someone holds `event`. If we know nothing of it our file was lost, and numbers go on above it."""
        if event > max(self._bound, self.newest):
            self._bound, self._epoch = event, None

    def number(self, first: int, last: int) -> tuple[int, bool]:
        """What to add to these counts, and whether they are on the same scale as those before."""
        continues = self._epoch == self._next_epoch and first + self._offset > self.newest
        if not continues:
            self._epoch = self._next_epoch
            self._offset = ((max(self._bound, self.newest) - first) // 16 + 1) * 16
        self.newest = last + self._offset
        if not continues or self.newest > self._reserved:
            self._save(max(self._bound, self.newest + _RESERVE))
        return self._offset, continues

    def close(self) -> None:
        """Give back what was set aside and not used."""
        if self.newest:
            self._save(self.newest)

    def _save(self, reserved: int) -> None:
        self._reserved = reserved
        # If this fails, the Filler still keeps stored numbers unique, through `skip_past`.
        self._file.save({"epoch": self._epoch, "offset": self._offset, "reserved": reserved})


def _checked(saved: dict[str, Any]) -> dict[str, Any]:
    for key in ("epoch", "offset", "reserved"):
        number = saved[key] if saved else 0
        if not ((type(number) is int and abs(number) < 1 << 48) or (key, number) == ("epoch", None)):
            raise ValueError(f"expected {key} to be a whole number")
    return saved


class Timeline:
    """When the master saw its latest events."""

    def __init__(self) -> None:
        self.newest = 0
        self.newest_ns = 0
        self._times: dict[int, int] = {}
        self._events: deque[int] = deque()

    def extend(self, events: list[int], times_ns: list[int]) -> None:
        self._times.update(zip(events, times_ns, strict=True))
        self._events.extend(events)
        self.newest, self.newest_ns = events[-1], times_ns[-1]
        while len(self._events) > _REMEMBERED:
            del self._times[self._events.popleft()]

    def agrees(self, event: int, time_ns: int) -> bool:
        return event in self._times and abs(self._times[event] - time_ns) <= CLOCK_SKEW_NS

    def find(self, low_bits: int, time_ns: int) -> int | None:
        """The event with these low bits at about this time."""
        found = []
        for event in reversed(self._events):
            ahead = self._times[event] - time_ns
            if ahead < -CLOCK_SKEW_NS:
                break
            if ahead <= CLOCK_SKEW_NS and event & 15 == low_bits:
                found.append((abs(ahead), event))
        return min(found)[1] if found else None


class NodeCounter:
    """A node counts its interrupts, and corrects the count by the four bits that come with each.

    Four bits cannot show a node that has just joined, or that has missed sixteen shots or more. The clock
    does, and then the node takes the master's number for that time.
    """

    def __init__(self, timeline: Timeline) -> None:
        self.event = 0
        self.corrections = 0
        self._timeline = timeline

    def number(self, interrupts: Iterable[tuple[int, int]]) -> list[int]:
        """An event for each (low bits, time), or 0 for a shot that the master never saw.

        The list stops at the first that the master has yet to report: give that one again later.
        """
        timeline, events = self._timeline, []
        for low_bits, time_ns in interrupts:
            event: int | None = self.event + 1 + (low_bits - self.event - 1) % 16
            if not (self.event and timeline.agrees(event or 0, time_ns)):
                is_recent = time_ns >= timeline.newest_ns - CLOCK_SKEW_NS
                if is_recent and (
                    time_ns > timeline.newest_ns + CLOCK_SKEW_NS or (event or 0) > timeline.newest
                ):
                    break
                if (event := timeline.find(low_bits, time_ns)) is None and is_recent:
                    break
            if event:
                self.corrections += self.event != 0 and event != self.event + 1
                self.event = event
            events.append(event or 0)
        return events
