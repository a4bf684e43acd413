"""An axis's operation parameters. Each is named as the command that sets it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Final, Self

from drivers.mcu.conversion import Conversion

MIN_RATE: Final = 0.1  # pulses a second
MAX_RATE: Final = 6.5e6
MAX_RAMP_SECONDS: Final = 100.0


def _check_count(numbers: Sequence[float], count: int, what: str) -> None:
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise ValueError(f"expected {what}")


@dataclass(frozen=True)
class Speeds:
    """An axis's speed profile: its start and top speeds, and its ramp times."""

    initial: float  # pulses a second; also the speed of a low-speed drive
    drift: float
    acceleration_time: float
    deceleration_time: float

    @classmethod
    def of(cls, numbers: Sequence[float]) -> Self:
        _check_count(numbers, 4, "two speeds and two times")
        initial, drift, *times = numbers
        if not all(MIN_RATE <= speed <= MAX_RATE for speed in (initial, drift)):
            raise ValueError(f"expected speeds of {MIN_RATE} to {MAX_RATE:.0f} pulses/s")
        if not all(0 <= time <= MAX_RAMP_SECONDS for time in times):
            raise ValueError(f"expected ramp times of 0 to {MAX_RAMP_SECONDS:g} s")
        return cls(*numbers)

    def numbers(self) -> tuple[float, ...]:
        return self.initial, self.drift, self.acceleration_time, self.deceleration_time


@dataclass(frozen=True)
class SignalLogic:
    """True for an input that is read inverted."""

    plus_limit: bool = False
    minus_limit: bool = False
    origin: bool = False

    @classmethod
    def of(cls, numbers: Sequence[float]) -> Self:
        if len(numbers) != 3 or any(number not in (0, 1) for number in numbers):
            raise ValueError("expected three logic levels, each 0 or 1")
        return cls(*map(bool, numbers))

    def numbers(self) -> tuple[float, ...]:
        return int(self.plus_limit), int(self.minus_limit), int(self.origin)


@dataclass(frozen=True)
class SoftLimits:
    """In physical units. Both 0 means none."""

    low: float = 0.0
    high: float = 0.0

    @classmethod
    def of(cls, numbers: Sequence[float]) -> Self:
        # Crossed limits allow no move, but must be storable: clients set one limit at a time.
        _check_count(numbers, 2, "a low and a high limit")
        return cls(*numbers)

    def numbers(self) -> tuple[float, ...]:
        return self.low, self.high

    @property
    def apply(self) -> bool:
        return bool(self.low or self.high)

    def allow(self, position: float) -> bool:
        return not self.apply or self.low <= position <= self.high

    def nearest(self, position: float) -> float:
        return min(max(position, self.low), self.high) if self.apply else position


@dataclass(frozen=True)
class Settings:
    """All that an MCU stores for one axis: conversions, speeds, signal options and soft limits."""

    phy_conv: Conversion  # pulses to physical value
    enphy_conv: Conversion  # encoder counts to physical value
    pulse_conv: Conversion  # physical value to pulses
    param_set: Speeds
    signal_env: SignalLogic
    sl_position: SoftLimits


Setting = Conversion | Speeds | SignalLogic | SoftLimits

# Each raises ValueError for numbers that make no such setting.
SETTINGS: Final[dict[str, Callable[[Sequence[float]], Setting]]] = {
    "phy_conv": Conversion.of,
    "enphy_conv": Conversion.of,
    "pulse_conv": Conversion.of,
    "param_set": Speeds.of,
    "signal_env": SignalLogic.of,
    "sl_position": SoftLimits.of,
}
