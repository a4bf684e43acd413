"""The RF switch, the level control (ALC) and the hard-wired interlocks, which need no computer."""

import math
import random
from collections.abc import Sequence
from typing import Final

from drivers.camac.wiring import INTERLOCK_TORR, KW_PER_MV2, Interlock, StatusBit, Switch
from drivers.plant.rf.cavity import Cavity, Surface
from drivers.plant.rf.supply import Supply

RAMP_SECONDS: Final = 3.0
SATURATION_KW: Final = 1200.0
_MOST_MV: Final = math.sqrt(SATURATION_KW / KW_PER_MV2)
_PUMP_SECONDS: Final = 0.7
_DISCHARGE_SECONDS: Final = 0.6  # how long an arc or the crowbar holds its interlock
_ARC_TORR: Final = 4e-7
_THERMAL_SECONDS: Final = 120.0  # plant time

# Plain integers, since flags cost ten times as much.
_VACUUM: Final = Interlock.CAV1_VACUUM.value
_REFLECTION: Final = Interlock.CAV1_REFLECTION.value
_WATER: Final = Interlock.KLY_WATER.value
_CROWBAR: Final = Interlock.KLY_CROWBAR.value
_HEATER_ON, _HEATER_READY, _HV_ON, _RF_ON, _RAMPING = (bit.value for bit in StatusBit)


class RfUnit:
    """A simulated klystron with the cavities that it drives."""

    def __init__(self, surfaces: Sequence[Surface], rng: random.Random) -> None:
        self.cavities = [Cavity(surface, rng) for surface in surfaces]
        self.supply = Supply()
        self.rf_on = False
        self.voltage = 0.0  # MV
        self.phase = 0.0  # degrees
        self.heat = 0.0  # the power, in kW, that the temperatures have caught up with
        self.present = self.latched = self.first = 0  # Interlock bits
        self.arc_power = [0.0] * len(
            surfaces
        )  # kW, as a peak detector holds it while the interlock is present
        # Faults that last.
        self.water_lost = False
        self.arcing: int | None = None  # the cavity that arcs whenever there is RF
        self.dead_gauge: int | None = None  # the interlock has a gauge contact of its own
        self._on_for = 0.0
        self._holding: dict[int, float] = {}  # interlock bit: seconds left

    @property
    def power(self) -> float:
        return KW_PER_MV2 * self.voltage**2

    @property
    def ramping(self) -> bool:
        return self.rf_on and self._on_for < RAMP_SECONDS

    @property
    def status(self) -> int:
        supply = self.supply
        return (
            supply.heater_on * _HEATER_ON | supply.ready * _HEATER_READY | supply.hv_on * _HV_ON
            | self.rf_on * _RF_ON | self.ramping * _RAMPING
        )  # fmt: skip

    def press(self, switches: int) -> None:
        """Pulses on the remote inputs. Off wins over on, and what the protection forbids is ignored."""
        supply = self.supply
        if switches & Switch.RESET:
            self.latched = self.present
            self.first &= self.present
        if switches & (Switch.HV_ON | Switch.HV_OFF):
            supply.switch_hv(not (switches & Switch.HV_OFF or self.latched & (_WATER | _CROWBAR)))
        if switches & (Switch.HEATER_ON | Switch.HEATER_OFF):
            supply.switch_heater(not switches & Switch.HEATER_OFF)
        if switches & Switch.RF_OFF or not supply.hv_on:
            self._switch_off()
        elif switches & Switch.RF_ON and not self.latched:
            self.rf_on = True

    def advance(self, seconds: float, speed: float, reference: float) -> None:
        """Let real `seconds` pass, with the ALC's reference in MV."""
        plant_seconds = seconds * speed
        # Every trip costs real seconds to recover from. At the full rate a fast run would be nothing else.
        risk_seconds = seconds * math.sqrt(speed)
        voltage = 0.0
        if self.rf_on:
            self._on_for += seconds
            voltage = reference * self._on_for / RAMP_SECONDS if self._on_for < RAMP_SECONDS else reference
        self.voltage = voltage = voltage if voltage < _MOST_MV else _MOST_MV
        self.supply.advance(plant_seconds)
        self.heat += (self.power - self.heat) * plant_seconds / (plant_seconds + _THERMAL_SECONDS)
        if self._holding:
            self._holding = {bit: left - seconds for bit, left in self._holding.items() if left > seconds}
        pumped = 1 - math.exp(-seconds / _PUMP_SECONDS)
        suspect = self.present or self.water_lost
        for index, cavity in enumerate(self.cavities):
            if cavity.advance(voltage, pumped, plant_seconds, risk_seconds) or index == self.arcing:
                self._reflect(index)
            if cavity.pressure > INTERLOCK_TORR:
                suspect = True
        if suspect:
            self._check_interlocks()

    def arc(self, index: int) -> None:
        """Without RF there is nothing to arc."""
        if self.rf_on:
            self.cavities[index].pressure += _ARC_TORR
            self._reflect(index)

    def burst(self, index: int, torr: float) -> None:
        self.cavities[index].pressure += torr
        self._check_interlocks()

    def fire_crowbar(self) -> None:
        if self.supply.hv_on:
            self._holding[_CROWBAR] = _DISCHARGE_SECONDS
            self._check_interlocks()

    def reflecting(self, index: int) -> bool:
        return bool(self.present & _REFLECTION << index)

    def _reflect(self, index: int) -> None:
        if self.rf_on:
            self.arc_power[index] = self.power / len(self.cavities)
            self._holding[_REFLECTION << index] = _DISCHARGE_SECONDS
            self._latch(_REFLECTION << index)  # ahead of the gas that the arc lets off
            self._check_interlocks()

    def _check_interlocks(self) -> None:
        vacuum = sum(
            _VACUUM << index for index, each in enumerate(self.cavities) if each.pressure > INTERLOCK_TORR
        )
        self.present = vacuum | sum(self._holding) | self.water_lost * _WATER
        if self.present:
            self._latch(self.present)

    def _latch(self, bits: int) -> None:
        self.first = self.first or bits & -bits  # of several at once, the lowest
        self.latched |= bits
        if bits & (_WATER | _CROWBAR):
            self.supply.switch_hv(False)
        self._switch_off()

    def _switch_off(self) -> None:
        self.rf_on, self.voltage, self._on_for = False, 0.0, 0.0
