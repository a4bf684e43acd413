"""The module that triggers the gun and counts its shots."""

import secrets
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.optvme.boards import TIMING_ID, TimingRegister, joined, two_words
from drivers.optvme.protocol import Outcome
from drivers.optvme.simulator.boards import Refusal
from drivers.optvme.simulator.crate import window

_CATCH_UP_NS: Final = 5 * 10**9  # after a longer stall of the simulator, or a step of the clock, start afresh


class TimingModule:
    """A simulated trigger generator with a shot counter."""

    def __init__(self, rate: float) -> None:
        self.count = 0
        self._epoch = [secrets.randbits(16) for _ in range(3)]  # not seeded: no two runs may share it
        self._firing = True
        self._millihertz = round(rate * 1000)
        self._last_ns: int | None = None

    @property
    def _period_ns(self) -> int:
        return round(1e12 / self._millihertz)

    def read(self, register: int, count: int) -> tuple[int, ...]:
        return window([TIMING_ID, *self._epoch, self._firing, *two_words(self._millihertz)], register, count)

    def write(self, register: int, words: tuple[int, ...]) -> None:
        if (register, len(words)) == (TimingRegister.GUN, 1):
            self._firing = bool(words[0])
        elif (register, len(words)) == (TimingRegister.RATE, 2):
            if joined(words) != self._millihertz:
                self._millihertz, self._last_ns = joined(words), None
        else:
            raise Refusal(Outcome.BAD_REGISTER)

    def seconds_to_next(self, now_ns: int) -> float:
        if self._last_ns is None:
            return float("inf")
        return (self._last_ns + self._period_ns - now_ns) / 1e9

    def triggers(self, now_ns: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The time and count of each trigger since the last call."""
        if not (self._firing and self._millihertz):
            self._last_ns = None
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        period = self._period_ns
        if self._last_ns is None or not 0 <= now_ns - self._last_ns <= period + _CATCH_UP_NS:
            self._last_ns = now_ns
        steps = np.arange(1, (now_ns - self._last_ns) // period + 1, dtype=np.int64)
        triggers = self._last_ns + steps * period, self.count + steps
        self._last_ns += len(steps) * period
        self.count += len(steps)
        return triggers
