"""A model of the vacuum interlock chassis: window comparators, latches and flash. Time is passed in."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.cec.protocol import (
    CHANNELS,
    ELEMENTS,
    FULL_SCALE_VOLTS,
    LIFE_SECONDS,
    RESET_LATCHES,
    ErrorCode,
    Message,
    Trip,
    TypeCode,
    to_word,
)  # fmt: skip
from drivers.plant.imperfections import ControllerFaults

SAMPLE_SECONDS: Final = 1 / 5000
FLASH_SECONDS: Final = 0.7
FACTORY_LIMITS: Final = (to_word(4.0), to_word(0.5)) * CHANNELS
_MOST_SAMPLES: Final = 50_000  # to catch up on at once, after the process was suspended

# Gives the next so many samples, so many seconds apart, in volts: a row for each channel.
Inputs = Callable[[int, float], NDArray[np.float64]]


class Chassis:
    """Compares its inputs with their limits, latches trips, and answers CEC requests."""

    def __init__(
        self,
        inputs: Inputs,
        now: float,
        flash: Sequence[int] = FACTORY_LIMITS,
        write_flash: Callable[[list[int]], object] = lambda limits: None,
    ) -> None:
        self.powered = True
        self.faults = ControllerFaults()
        self._life = 0
        self._started = 0.0  # the life counter counts from power-on
        self._inputs = inputs
        self._limits = list(flash)
        self._write_flash = write_flash
        self._readings = np.zeros((CHANNELS, 1), np.int64)
        self._status = [0] * CHANNELS
        self._sampled_until = now - 1.5 * SAMPLE_SECONDS
        self._silent_until = now
        self.advance(now)

    @property
    def limits(self) -> tuple[int, ...]:
        return tuple(self._limits)

    @property
    def latches(self) -> tuple[int, ...]:
        return tuple(self._status)

    def advance(self, now: float) -> None:
        """Digitise and compare every sample up to `now`. This goes on while flash is being written."""
        count = int((now - self._sampled_until) / SAMPLE_SECONDS)
        if count < 1:
            return
        self._sampled_until += count * SAMPLE_SECONDS
        volts = self._inputs(min(count, _MOST_SAMPLES), SAMPLE_SECONDS)
        if self.faults.hung:
            return
        self._life = int((self._sampled_until - self._started) / LIFE_SECONDS) & 0xFFFF
        words = np.rint(np.clip(volts / FULL_SCALE_VOLTS, 0, 1) * 0xFFFF).astype(np.int64)
        self._readings = words[:, -1:]
        if self.powered:
            self._compare(words)

    def _compare(self, words: NDArray[np.int64]) -> None:
        limits = np.array(self._limits).reshape(CHANNELS, 2)
        above, below = words > limits[:, :1], words < limits[:, 1:]
        outside = above | below
        if not outside.any():
            return
        earliest = outside[:, outside.any(axis=0).argmax()] & (not any(self._status))
        trips = (
            above.any(axis=1) * Trip.HI.value
            | below.any(axis=1) * Trip.LO.value
            | earliest * Trip.FIRST.value
        )
        self._status = [old | new for old, new in zip(self._status, trips.tolist(), strict=True)]

    def set_power(self, on: bool, now: float) -> None:
        """The latches do not outlast the power. The limits do."""
        self.advance(now)
        if on != self.powered:
            self.powered = on
            self._silent_until, self._started, self._life = now, self._sampled_until, 0
            self._clear_latches()

    def _clear_latches(self) -> None:
        self._status = [0] * CHANNELS
        if self.powered:
            self._compare(self._readings)  # a channel that is still outside latches again at once

    def handle(self, request: Message, now: float) -> Message | None:
        """The reply to a request, or None while the chassis is off or writing its flash."""
        self.advance(now)
        if not self.powered or now < self._silent_until:
            return None
        if request.type_code not in ELEMENTS:
            return request.refusal(ErrorCode.BAD_TYPE)
        code = TypeCode(request.type_code)
        if not request.count or request.first + request.count > ELEMENTS[code]:
            return request.refusal(ErrorCode.BAD_RANGE)
        if len(request.words) != (request.count if request.is_setting else 0):
            return request.refusal(ErrorCode.BAD_LENGTH)
        span = slice(request.first, request.first + request.count)
        if request.is_setting and not self.faults.acts:
            return request
        if code is TypeCode.SET_LIMITS:
            self._limits[span] = request.words
            self._write_flash(self._limits.copy())
            self._silent_until = now + FLASH_SECONDS
        elif code is TypeCode.CONTROL:
            if request.words[0] & RESET_LATCHES:
                self._clear_latches()
        else:
            words = (self._readings[:, 0].tolist(), self._limits, [*self._status, self._life])[code]
            return replace(request, words=tuple(words[span]), error=ErrorCode.NONE)
        return None if self.faults.loses_replies else request
