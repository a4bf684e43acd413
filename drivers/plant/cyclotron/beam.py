"""The beam: through the stopper, past the slits, and into the ring. Currents are in nA, lengths in mm."""

import math
from collections.abc import Sequence
from typing import Final

from drivers.plant.cyclotron import Relay
from drivers.plant.cyclotron.carriage import Carriage

DEFAULT_INTENSITY: Final = 1000.0
SIGMA: Final = 2.0
_WIRE: Final = 0.5  # the width of a monitor's wire, or of the probe's finger
_TURNS: Final = 12  # within the probe's reach


class Shutter:
    """The stopper. Its solenoid is in series with the relays, and it falls shut without power."""

    def __init__(self, relays: Sequence[Relay]) -> None:
        self.is_open = False
        self._relays = relays

    def relays_ok(self) -> bool:
        return all(relay() for relay in self._relays)

    def run(self, solenoid: bool) -> None:
        self.is_open = solenoid and self.relays_ok()


def _density(distance: float) -> float:
    return math.exp(-0.5 * (distance / SIGMA) ** 2) / (SIGMA * math.sqrt(2 * math.pi))


class Beam:
    """A round Gaussian beam. A slit's jaws are left, right, top and bottom, each at a distance from the axis."""

    def __init__(self) -> None:
        self.intensity = DEFAULT_INTENSITY
        self.offset = 0.0  # to the right
        self.spilling = False
        self.shutter: Shutter | None = None
        self.slits: list[Sequence[Carriage]] = []
        self._on_jaws: dict[Carriage, float] = {}
        self._passed = 0.0

    def run(self) -> None:
        current = self.intensity if self.shutter is None or self.shutter.is_open else 0.0
        for jaws in self.slits:
            for pair, offset in ((jaws[:2], self.offset), (jaws[2:], 0.0)):
                arriving = current
                for jaw, shift in zip(pair, (offset, -offset), strict=True):
                    share = math.erfc((jaw.position + shift) / (SIGMA * math.sqrt(2))) / 2
                    self._on_jaws[jaw] = arriving * share
                    current -= arriving * share
        self._passed = max(current, 0.0)

    def on_jaw(self, jaw: Carriage) -> float:
        return self._on_jaws.get(jaw, 0.0)

    def on_baffle(self, index: int) -> float:
        """The losses along the ring. A spill lands on every fourth baffle."""
        return self._passed * (0.3 if self.spilling and index % 4 == 0 else 0.002 * (1 + index % 5))

    def on_wire(self, travel: float, position: float) -> float:
        """The axis is in the middle of a profile monitor's travel."""
        return self._passed * _WIRE * _density(position - travel / 2 - self.offset)

    def on_probe(self, travel: float, position: float) -> float:
        """The probe comes in from outside the last turn. Radius goes as the root of the turn's number."""
        turns = (travel * (0.1 + 2 * (1 - math.sqrt(1 - turn / (1.5 * _TURNS)))) for turn in range(_TURNS))
        return self._passed * _WIRE * sum(_density(position - turn) for turn in turns)
