"""A cavity's surface and its vacuum. Voltages are those of the whole unit, in MV."""

import math
import random
from typing import Final, NamedTuple

_GAS_AT_LEVEL: Final = 2e-7  # Torr of outgassing at the voltage that a cavity is conditioned to
_E_FOLD_MV: Final = 0.3
_ONSET_MV: Final = 0.3  # outgassing fades to nothing below this
_WARM_TORR_PER_MV2: Final = 4e-11  # from warm walls: no dose removes it
_MOST_USEFUL_LOAD: Final = 5.0
_QUIET_LOAD: Final = 0.2  # a cavity that is conditioned this far beyond its voltage has no discharges
_BAND_MV: Final = 0.5
_BAND_SLOWING: Final = 0.4
_ARC_SHARE: Final = 0.4  # of discharges. The rest only let off gas.


class Surface(NamedTuple):
    """How well a cavity is conditioned, how fast it improves, and how often it discharges."""

    level: float  # MV that it is conditioned to
    gain: float  # MV an hour, while driven at its level
    discharges: float  # an hour, while driven at its level


GOOD: Final = Surface(2.0, 2.33, 7.0)
NEW: Final = Surface(0.7, 0.56, 12.0)


class Cavity:
    """Simulates the conditioning, outgassing and discharges of one cavity."""

    __slots__ = (
        "_band",
        "_base",
        "_gain",
        "_risk",
        "_risk_to_discharge",
        "_rng",
        "leak",
        "level",
        "load",
        "pressure",
    )

    def __init__(self, surface: Surface, rng: random.Random) -> None:
        self._rng = rng
        self._base = rng.uniform(4e-9, 8e-9)
        self._risk_to_discharge = rng.expovariate(1)
        self.pressure = self._base
        self.leak = 0.0  # Torr
        self.load = 0.0  # outgassing, as a multiple of that at the conditioned level
        self.resurface(surface)

    def resurface(self, surface: Surface) -> None:
        self.level = surface.level * self._rng.uniform(0.9, 1.1)
        self._gain = surface.gain * self._rng.uniform(0.96, 1.04) / 3600
        self._risk = surface.discharges / 3600
        self._band = self._rng.uniform(3, 12)  # where multipacting slows the progress

    def advance(self, voltage: float, pumped: float, dose_seconds: float, risk_seconds: float) -> bool:
        """True if the cavity arcs. `pumped` is the share of the way to equilibrium that the pressure goes."""
        load = 0.0
        if voltage > 0:
            excess = (voltage - self.level) / _E_FOLD_MV
            load = math.exp(excess if excess < 5 else 5) * (voltage / _ONSET_MV if voltage < _ONSET_MV else 1)
            gain = self._gain * _BAND_SLOWING if 0 < self.level - self._band < _BAND_MV else self._gain
            self.level += (
                gain * dose_seconds * math.sqrt(load if load < _MOST_USEFUL_LOAD else _MOST_USEFUL_LOAD)
            )
            if load > _QUIET_LOAD:
                self._risk_to_discharge -= (
                    self._risk * risk_seconds * (load - _QUIET_LOAD) / (1 - _QUIET_LOAD)
                )
        self.load = load
        balance = self._base + self.leak + _WARM_TORR_PER_MV2 * voltage * voltage + _GAS_AT_LEVEL * load
        self.pressure += (balance - self.pressure) * pumped
        return self._risk_to_discharge < 0 and self._discharge()

    def _discharge(self) -> bool:
        self._risk_to_discharge = self._rng.expovariate(1)
        self.pressure += 4e-7 * self._rng.lognormvariate(0, 0.6)
        return self._rng.random() < _ARC_SHARE
