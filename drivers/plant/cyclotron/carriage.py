"""Something that a motor moves between two limit switches."""

import random
from typing import Final

from drivers.plant.imperfections import AnalogInput

_SWITCH_MM: Final = 1e-6


class Carriage:
    """Positions are in mm, from 0 to `travel`. A limit switch cuts the motor's power in its direction."""

    def __init__(self, travel: float, position: float, rng: random.Random) -> None:
        self.travel = travel
        self.position = position
        self.jammed = False
        self.adc = AnalogInput(rng, travel, 0.002 / travel, errors=0.1)

    @property
    def at_low(self) -> bool:
        return self.position <= _SWITCH_MM

    @property
    def at_high(self) -> bool:
        return self.position >= self.travel - _SWITCH_MM

    def move(self, distance: float) -> None:
        if not self.jammed:
            self.position = min(max(self.position + distance, 0.0), self.travel)

    def slip(self) -> None:
        """Lose 2 mm, towards the middle."""
        self.move(2 if self.position < self.travel / 2 else -2)

    def potentiometer(self) -> float:
        return round(self.adc.convert(self.position), 2)
