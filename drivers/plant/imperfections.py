"""What real electronics get wrong, for every simulated device to share."""

import random
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

# The largest errors of a good converter, as fractions of its full scale. The noise is its standard deviation.
OFFSET: Final = 3e-4
GAIN_ERROR: Final = 1e-3
NOISE: Final = 3e-5


class AnalogInput:
    """An ADC channel with its amplifier and cable. Its offset and gain error are drawn once from `rng`.

    It works in the signal's own units, and leaves it to its device to quantise and clip. A precision converter has
    `errors` below 1.
    """

    def __init__(
        self, rng: random.Random, full_scale: float, noise: float = NOISE, *, errors: float = 1
    ) -> None:
        self.offset = rng.uniform(-OFFSET, OFFSET) * errors * full_scale
        self.gain = 1 + rng.uniform(-GAIN_ERROR, GAIN_ERROR) * errors
        self.stuck = False  # it repeats its last conversion
        self.zero = False  # its cable is off
        self.saturated = False  # its amplifier is at the rail
        self._rng = rng
        self._full_scale = full_scale
        self._noise = noise * full_scale
        self._last = 0.0

    @property
    def is_faulty(self) -> bool:
        return self.stuck or self.zero or self.saturated

    def convert(self, signal: float) -> float:
        if not self.stuck:
            self._last = self._distorted(signal) + self._rng.gauss(0, self._noise)
        return self._last

    def convert_many(self, signals: NDArray[np.float64]) -> NDArray[np.float64]:
        """Successive samples, for a signal that brings noise of its own. They share one draw of the ADC's."""
        if self.stuck or self.zero or self.saturated:
            return np.full_like(signals, self.convert(0.0))
        converted = signals * self.gain + (self.offset + self._rng.gauss(0, self._noise))
        self._last = float(converted[-1])
        return converted

    def _distorted(self, signal: float) -> float:
        if self.saturated:
            return 1.1 * self._full_scale
        return self.offset if self.zero else signal * self.gain + self.offset


@dataclass
class ControllerFaults:
    """How a controller fails while its link still works."""

    hung: bool = False  # it answers from what it last knew. Its life counter stands still, and no order acts.
    ignores_orders: bool = False  # it acknowledges each order, and does nothing
    loses_replies: bool = False  # each order acts, and its reply is lost

    @property
    def acts(self) -> bool:
        return not (self.hung or self.ignores_orders)
