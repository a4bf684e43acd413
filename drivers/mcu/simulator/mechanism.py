"""What an axis drives: a carriage with two end switches, an origin switch and perhaps an encoder."""

import math
from dataclasses import dataclass
from typing import Final

_OVERTRAVEL: Final = 100  # steps from an end switch to the hard stop behind it


@dataclass
class Mechanism:
    """Places are in motor steps from the origin switch."""

    minus_switch: int
    plus_switch: int
    encoder_ratio: float = 1.0  # counts a step; 0 without an encoder
    place: int = 0
    stalled: bool = False

    def step(self, steps: int) -> None:
        if not self.stalled:
            wanted = self.place + steps
            self.place = min(max(wanted, self.minus_switch - _OVERTRAVEL), self.plus_switch + _OVERTRAVEL)

    def steps_to_limit(self, direction: int, inverted: bool) -> float:
        """Until the end switch ahead reads as active; infinite if it never will."""
        gap = self.plus_switch - self.place if direction > 0 else self.place - self.minus_switch
        if (gap <= 0) != inverted:
            return 0
        return math.inf if inverted or self.stalled else gap

    def steps_to_origin(self, direction: int, inverted: bool) -> float:
        """Until the origin switch reads as active; infinite if it never will."""
        if (self.place == 0) != inverted:
            return 0
        gap = 1 if inverted else -self.place * direction
        return math.inf if gap < 0 or self.stalled else gap
