"""How many pulses a drive has put out, as a function of time."""

import math
from typing import NamedTuple, Self

from drivers.mcu.settings import Speeds


class _Stretch(NamedTuple):
    seconds: float
    first_speed: float
    last_speed: float


class Profile:
    """Stretches of constant acceleration, which together cover `pulses`."""

    def __init__(self, pulses: int, *stretches: _Stretch) -> None:
        self.pulses = pulses
        self._stretches = [stretch for stretch in stretches if stretch.seconds > 0]
        self.seconds = sum(stretch.seconds for stretch in self._stretches)

    @classmethod
    def steady(cls, pulses: int, speed: float) -> Self:
        return cls(pulses, _Stretch(pulses / speed, speed, speed))

    @classmethod
    def trapezoid(cls, pulses: int, speeds: Speeds) -> Self:
        """A drive too short to reach the drift speed keeps the slopes, and becomes a triangle."""
        low, top, rise, fall = speeds.numbers()
        ramps = (low + top) / 2 * (rise + fall)
        if top > low and ramps > pulses:
            peak = math.sqrt(low**2 + (top**2 - low**2) * pulses / ramps)
            share = 2 * pulses / (low + peak) / (rise + fall)
            return cls(pulses, _Stretch(rise * share, low, peak), _Stretch(fall * share, peak, low))
        if top <= low:
            return cls.steady(pulses, top)
        cruise = _Stretch((pulses - ramps) / top, top, top)
        return cls(pulses, _Stretch(rise, low, top), cruise, _Stretch(fall, top, low))

    @classmethod
    def braking(cls, speed: float, speeds: Speeds, at_most: int) -> Self:
        """From `speed` down to the initial speed, on the slope of a trapezoid's end."""
        low = speeds.initial
        if speed <= low or speeds.drift <= low:
            return cls(0)
        mean = (speed + low) / 2
        pulses = min(at_most, round(mean * speeds.deceleration_time * (speed - low) / (speeds.drift - low)))
        return cls(pulses, _Stretch(pulses / mean, speed, low))

    def at(self, elapsed: float) -> tuple[int, float]:
        """The pulses put out after so many seconds, and the speed then."""
        covered = 0.0
        for seconds, first, last in self._stretches:
            if elapsed < seconds:
                speed = first + (last - first) * elapsed / seconds
                return min(self.pulses, int(covered + (first + speed) / 2 * elapsed)), speed
            covered += (first + last) / 2 * seconds
            elapsed -= seconds
        return self.pulses, 0.0
