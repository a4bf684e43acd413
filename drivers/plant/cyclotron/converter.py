"""A regulated power converter and its load."""

import math
import random
from collections.abc import Sequence
from typing import Final

from drivers.plant.cyclotron import Relay
from drivers.plant.imperfections import AnalogInput

_NOISE: Final = 5e-6
_RIPPLE: Final = (0.003, 0.01)
_DECAY_SECONDS: Final = 0.1


class Converter:
    """Magnitudes are fractions of full scale. Any open interlock drops the contactor."""

    def __init__(self, relays: Sequence[Relay], rng: random.Random) -> None:
        self.unstable = self.overheated = self.door_open = False
        self.closed = self.negative = False
        self.output = 0.0
        self.interlocks = 0  # bits: overheated, door, external
        self.transducer = AnalogInput(rng, 1, _NOISE / 2, errors=0.02)
        self._relays = relays
        self._rng = rng

    def run(self, seconds: float, demand: float, contactor: bool, negative: bool) -> None:
        self.interlocks = self.overheated | self.door_open << 1
        for relay in self._relays:
            if not relay():
                self.interlocks |= 4
        self.closed, self.negative = contactor and not self.interlocks, negative
        if not self.closed:
            self.output *= math.exp(-seconds / _DECAY_SECONDS)
            return
        if self.unstable:
            demand += self._rng.uniform(*_RIPPLE) * self._rng.choice((-1, 1))
        self.output = abs(demand + self._rng.gauss(0, _NOISE))
