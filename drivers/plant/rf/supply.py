"""The klystron's power supply, whose sequence controller ignores any command that is out of order."""

from typing import Final

WARM_UP_SECONDS: Final = 300.0  # plant time


class Supply:
    """It starts warm and with its high voltage on."""

    def __init__(self) -> None:
        self.heater_on = True
        self.hv_on = True
        self._warmth = WARM_UP_SECONDS

    @property
    def ready(self) -> bool:
        return self._warmth >= WARM_UP_SECONDS

    def switch_heater(self, on: bool) -> None:
        """The heater stays on for as long as the high voltage is."""
        if on:
            self.heater_on = True
        elif not self.hv_on:
            self.heater_on, self._warmth = False, 0.0

    def switch_hv(self, on: bool) -> None:
        self.hv_on = on and self.ready

    def advance(self, plant_seconds: float) -> None:
        if self.heater_on:
            self._warmth += plant_seconds
