"""The module that triggers the gun and counts its shots."""

import time
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.optvme.boards import TIMING_ID, TimingRegister, joined, two_words
from drivers.optvme.protocol import Outcome
from drivers.optvme.simulator.boards import Refusal
from drivers.optvme.simulator.crate import window
from drivers.plant.imperfections import ControllerFaults

_CATCH_UP_NS: Final = 5 * 10**9  # after a longer stall of the simulator, or a step of the clock, start afresh


class TimingModule:
    """A simulated trigger generator with a shot counter.

    Its epoch is the microsecond at which it `started_ns`, by default now, so no two runs share one.
    """

    def __init__(self, rate: float, started_ns: int | None = None) -> None:
        self.count = 0
        self.faults = ControllerFaults()  # hung, it goes on triggering
        microseconds = (time.time_ns() if started_ns is None else started_ns) // 1000
        self._epoch = [microseconds >> shift & 0xFFFF for shift in (32, 16, 0)]
        self._life = 1
        self.is_on = True
        self.millihertz = round(rate * 1000)
        self._last_ns: int | None = None

    @property
    def _period_ns(self) -> int:
        return round(1e12 / self.millihertz)

    def read(self, register: int, count: int) -> tuple[int, ...]:
        if not self.faults.hung:
            self._life = self._life % 0xFFFF + 1
        registers = [TIMING_ID, *self._epoch, self.is_on, *two_words(self.millihertz), self._life]
        return window(registers, register, count)

    def write(self, register: int, words: tuple[int, ...]) -> None:
        if self.faults.acts:
            self._write(register, words)
        if self.faults.loses_replies:
            raise Refusal(Outcome.NO_LINK)

    def _write(self, register: int, words: tuple[int, ...]) -> None:
        if (register, len(words)) == (TimingRegister.GUN, 1):
            self.is_on = bool(words[0])
        elif (register, len(words)) == (TimingRegister.RATE, 2):
            if joined(words) != self.millihertz:
                self.millihertz, self._last_ns = joined(words), None
        else:
            raise Refusal(Outcome.BAD_REGISTER)

    def seconds_to_next(self, now_ns: int) -> float:
        if self._last_ns is None:
            return float("inf")
        return (self._last_ns + self._period_ns - now_ns) / 1e9

    def triggers(self, now_ns: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The time and count of each trigger since the last call."""
        if not (self.is_on and self.millihertz):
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
