"""Striplines and their logarithmic detectors: from a shot to four 16-bit words for each BPM."""

import random as pseudorandom
from collections.abc import Mapping, Sequence
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.plant.imperfections import AnalogInput
from drivers.plant.linac.beam import Shots
from drivers.plant.linac.lattice import MONITORS, ROUND

_FULL_SCALE: Final = 10.0
_VOLTS_PER_DB: Final = 0.1
_VOLTS_AT_1_NC: Final = 6.0
_FLOOR_NC: Final = 0.003  # the noise power, as a charge
_NOISE_VOLTS: Final = 0.0012
# Electrodes 1 to 4 stand on the diagonals, anticlockwise from the top right.
_ACROSS: Final = np.array([1, -1, -1, 1]) / np.sqrt(2)
_UP: Final = np.array([1, 1, -1, -1]) / np.sqrt(2)


class Detectors:
    """`losses` gives the dB lost in each feed-through of each BPM. One that the lattice lacks sees no beam."""

    def __init__(self, losses: Mapping[str, Sequence[float]], random: np.random.Generator) -> None:
        order = list(MONITORS)
        self._present = np.array([name in MONITORS for name in losses])
        self._columns = [order.index(name) if name in MONITORS else 0 for name in losses]
        radii = [MONITORS[name].half_widths if name in MONITORS else ROUND for name in losses]
        self._radii = np.array(radii).T[:, None]
        self._gains = 10 ** (-np.array(list(losses.values())) / 20)
        self._random = random
        self._adcs: list[list[AnalogInput]] = []
        self._adc_gains, self._adc_offsets = np.ones((len(losses), 4)), np.zeros((len(losses), 4))
        self._last = np.zeros((len(losses), 4))

    def fit_adcs(self, rng: pseudorandom.Random) -> list[list[AnalogInput]]:
        """Replace the ideal converters. Returns them by BPM and electrode."""
        self._adcs = [[AnalogInput(rng, _FULL_SCALE) for _ in range(4)] for _ in self._columns]
        self._adc_gains = np.array([[adc.gain for adc in four] for four in self._adcs])
        self._adc_offsets = np.array([[adc.offset for adc in four] for four in self._adcs])
        return self._adcs

    def words(self, shots: Shots) -> NDArray[np.uint16]:
        """By shot, BPM and electrode."""
        x, y = np.clip(shots.position[..., self._columns] / self._radii, -0.7, 0.7)[..., None]
        radius2 = x * x + y * y
        wall_current = (1 - radius2) / (1 + radius2 - 2 * (x * _ACROSS + y * _UP))
        signal = (shots.charge[:, self._columns] * self._present)[..., None] * wall_current * self._gains
        volts = _VOLTS_AT_1_NC + 10 * _VOLTS_PER_DB * np.log10(signal * signal + _FLOOR_NC**2)
        volts += _NOISE_VOLTS * self._random.standard_normal(volts.shape)
        volts = volts * self._adc_gains + self._adc_offsets  # all at once, since there may be 2,000 ADCs
        for bpm, four in enumerate(self._adcs):
            for electrode, adc in enumerate(four):
                if adc.stuck:
                    volts[:, bpm, electrode] = self._last[bpm, electrode]
                elif adc.zero or adc.saturated:
                    volts[:, bpm, electrode] = adc.convert(0.0)
        self._last = volts[-1]
        return np.asarray(np.rint(np.clip(volts / _FULL_SCALE, 0, 1) * 0xFFFF), np.uint16)
