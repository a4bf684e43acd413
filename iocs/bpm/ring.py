"""The ring buffer: a shot's place is its event number modulo the size."""

import numpy as np
from numpy.typing import NDArray

from drivers.shotring.protocol import ShotRecords
from iocs.bpm.signals import FAILED, Calibration

Events = NDArray[np.int64]


class Ring:
    """It keeps the detectors' words, a quarter the size of the signals, and works those out when read."""

    def __init__(self, size: int, calibration: Calibration) -> None:
        count = len(calibration.layout.bpms)
        self.size = size
        self.layout = calibration.layout
        self.newest = 0  # the last event that is finished, and so can be read
        self.overwritten = 0  # the newest event that has given up its place
        self._calibration = calibration
        self._events = np.zeros(size, np.int64)
        self._times = np.zeros(size, np.int64)
        self._destinations = np.zeros(size, np.uint8)
        self._words = np.zeros((size, count, 4), np.uint16)
        self._statuses = np.zeros((size, count), np.uint8)

    def claim_memory(self) -> None:
        """Before the first shot. The system gives pages only once written, and a shortage should show at once."""
        for array in (self._events, self._times, self._destinations, self._words, self._statuses):
            array.fill(0)

    def open(self, events: Events, times_ns: Events, destinations: NDArray[np.uint8]) -> None:
        """Make room for shots. Every BPM has failed until its node fills it in."""
        places = events % self.size
        self.overwritten = max(self.overwritten, int(self._events[places].max()))
        self._events[places], self._times[places], self._destinations[places] = events, times_ns, destinations
        self._statuses[places] = FAILED

    def fill(
        self, events: Events, bpms: slice, words: NDArray[np.uint16], statuses: NDArray[np.uint8]
    ) -> None:
        """One node's part. What comes too late is left out, since readers have had the shot without it."""
        places = events % self.size
        in_time = (events > self.newest) & (self._events[places] == events)
        self._words[places[in_time], bpms] = words[in_time]
        self._statuses[places[in_time], bpms] = statuses[in_time]

    def finish(self, events: Events, marks: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Let readers have these shots. A BPM's mark, unless 0, replaces its status. Returns the statuses."""
        places = events % self.size
        statuses = self._statuses[places] = np.where(marks, marks, self._statuses[places])
        self.newest = int(events[-1])
        return statuses

    def discard(self, events: Events) -> None:
        self._events[events % self.size] = 0
        self.newest = int(events[-1])

    def after(self, event: int, limit: int) -> Events:
        """The oldest finished shots that are newer than `event`."""
        wanted = np.arange(min(max(event, self.newest - self.size), self.newest) + 1, self.newest + 1)
        held: Events = wanted[self._events[wanted % self.size] == wanted]
        if event < self.newest - self.size:  # numbers that were skipped have left older shots in place
            older = self._events[(self._events > event) & (self._events <= self.newest - self.size)]
            held = np.concatenate([np.sort(older), held])
        return held[:limit]

    def times(self, events: Events) -> Events:
        return self._times[events % self.size]

    def read(self, events: Events) -> ShotRecords:
        places = events % self.size
        shots = np.empty(len(events), self.layout.dtype)
        shots["event"], shots["time_ns"] = events, self._times[places]
        shots["destination"] = self._destinations[places]
        shots["signals"] = self._calibration.signals(self._words[places], self._statuses[places])
        return shots
