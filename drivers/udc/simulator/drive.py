"""The firmware of a drive or a slit: four motors."""

import math
from collections.abc import Sequence
from typing import Final

from drivers.plant.cyclotron.carriage import Carriage
from drivers.udc.registers import RegisterMap
from drivers.udc.simulator.board import TICK_MS, Board

_PULSES_PER_MM: Final = 200
_NEAR_MM: Final = 0.03  # an AC motor has arrived
_STRAY_MM: Final = 0.5  # an AC motor is not where it should be


class Axis:
    """One motor. `target` is None while it rests. DI has its two limit switches, and DO its two directions."""

    def __init__(self, carriage: Carriage) -> None:
        self.carriage = carriage
        self.position = carriage.position
        self.target: float | None = None
        self.unstable = False

    @property
    def limit(self) -> int:
        return 1 if self.carriage.at_low else 2 if self.carriage.at_high else 0

    @property
    def direction(self) -> int:
        return 0 if self.target is None else 1 if self.target < self.position else 2

    def run(self, reach: float) -> None:
        """Go up to `reach` mm towards the target, and read the position."""
        raise NotImplementedError


class SteppingAxis(Axis):
    """Its position is the count of pulses, so it cannot tell a jam. A limit switch corrects the count."""

    _credit = 0.0  # of a pulse

    def run(self, reach: float) -> None:
        if self.target is None:
            return
        count = round(self.position * _PULSES_PER_MM)
        wanted = round(self.target * _PULSES_PER_MM) - count
        allowed, self._credit = divmod(self._credit + reach * _PULSES_PER_MM, 1)
        pulses = int(math.copysign(min(abs(wanted), allowed), wanted))
        self.carriage.move(pulses / _PULSES_PER_MM)
        self.position = (count + pulses) / _PULSES_PER_MM
        if self.limit == (1 if wanted < 0 else 2):
            self.position, self.target = self.carriage.position, None
        elif pulses == wanted:
            self.target = None


class AcAxis(Axis):
    """Its position is a potentiometer's. It is unstable when that strays from where the motor was driven."""

    def __init__(self, carriage: Carriage) -> None:
        super().__init__(carriage)
        self._driven_to = self.position

    def run(self, reach: float) -> None:
        if self.target is not None:
            if self.unstable:
                self._driven_to = self.position  # a new order is a new chance
            error = self.target - self.position
            step = math.copysign(min(abs(error), reach), error)
            self.carriage.move(step)
            self._driven_to += step
        self.position = self.carriage.potentiometer()
        if self.target is not None and (
            self.limit == self.direction or abs(self.target - self.position) < _NEAR_MM
        ):
            self.target, self._driven_to = None, self.position
        self.unstable = abs(self.position - self._driven_to) > _STRAY_MM
        if self.unstable:
            self.target = None


class Drive(Board):
    """A simulated UDC that positions motors."""

    def __init__(self, address: int, layout: RegisterMap, travel: float, axes: Sequence[Axis]) -> None:
        super().__init__(address, layout, travel)
        self.axes = {f"M{number}:": axis for number, axis in enumerate(axes, 1)}
        self.inputs = [axis.carriage.adc for axis in axes if isinstance(axis, AcAxis)]
        for motor, axis in self.axes.items():
            self.crg[motor + "KIND"] = isinstance(axis, AcAxis)
            self.crg[motor + "POS_SP"] = axis.position
            self.crg[motor + "SPEED_SP"] = 5.0
        self.kernel.create(2, self._drive, TICK_MS)
        self.kernel.create(3, self._acquire, TICK_MS)

    def ordered(self, name: str) -> None:
        motor, register = name[:3], name[3:]
        if register == "POS_SP":
            self.axes[motor].target = self.crg[name]
        elif register == "STOP":
            self._stop(motor)
        self._acquire()  # so that the reply's turn already shows the motor moving

    def restarted(self) -> None:
        for motor in self.axes:
            self._stop(motor)

    def _stop(self, motor: str) -> None:
        axis = self.axes[motor]
        if axis.target is not None:
            axis.target, self.crg[motor + "POS_SP"] = None, axis.position

    def _drive(self) -> None:
        for motor, axis in self.axes.items():
            axis.run(self.crg[motor + "SPEED_SP"] * self.elapsed)

    def _acquire(self) -> None:
        crg, di, do = self.crg, 0, 0
        for index, (motor, axis) in enumerate(self.axes.items()):
            crg[motor + "POS_RB"] = axis.position
            crg[motor + "MOVING"] = axis.target is not None
            crg[motor + "LIMIT"] = limit = axis.limit
            crg[motor + "UNSTABLE"] = axis.unstable
            di |= limit << 2 * index
            do |= axis.direction << 2 * index
        self.ports.di, self.ports.do = di, do
