"""Vacuum gauges with a logarithmic output, a volt to the decade, on a pumped beam line."""

from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.plant.clock import PlantClock

LEAK_VOLTS: Final = 9.0
SPIKE_VOLTS: Final = 10.2
SPIKE_SECONDS: Final = 0.001
_RISE_SECONDS: Final = 0.5
_PUMP_SECONDS: Final = 1.0
_NOISE_VOLTS: Final = 0.002


class Gauges:
    """The simulated output voltages of a set of gauges, with pressure spikes on demand."""

    def __init__(self, count: int, clock: PlantClock, random: np.random.Generator) -> None:
        self.leaking = np.zeros(count, bool)
        self._clock = clock
        self._random = random
        self._base = random.uniform(1.8, 2.4, count)
        self._level = self._base.copy()
        self._spike_left = np.zeros(count)

    def spike(self, gauge: int) -> None:
        """A burst of gas, far shorter than any polling period."""
        self._spike_left[gauge] = SPIKE_SECONDS

    def sample(self, count: int, step: float) -> NDArray[np.float64]:
        """The next `count` outputs of each gauge, `step` real seconds apart, a row for each gauge."""
        times = np.arange(1, count + 1) * step
        target = np.where(self.leaking, LEAK_VOLTS, self._base)[:, None]
        seconds = np.where(self.leaking, _RISE_SECONDS, _PUMP_SECONDS)[:, None]
        volts = target + (self._level[:, None] - target) * np.exp(-times * self._clock.speed / seconds)
        self._level = volts[:, -1].copy()
        volts += self._random.normal(0, _NOISE_VOLTS, volts.shape)
        volts[times - step / 2 < self._spike_left[:, None]] = SPIKE_VOLTS
        self._spike_left = np.maximum(self._spike_left - times[-1], 0)
        return np.asarray(volts, np.float64)
