"""The records of the MCU IOC: those of each axis, of each unit, and of all of them together."""

import asyncio
from collections.abc import Awaitable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Final

from drivers.link import Address, LinkError
from drivers.mcu.client import McuClient
from drivers.mcu.conversion import COEFFICIENTS
from drivers.mcu.protocol import BOARDS, OUTPUT_BITS, Rejected
from drivers.mcu.settings import SETTINGS, Settings
from iocs.declare import add_button, refusing, update
from iocs.device_status import DeviceStatus
from iocs.mcu import config
from iocs.mcu.axis import Axis
from iocs.mcu.controller import STALE_SECONDS, Controller, Signals
from iocs.mcu.motor.fields import Msta, Spmg
from iocs.mcu.motor.record import Motor
from iocs.mcu.state import UnitState
from iocs.meaning import Inhibit, safe_order, setting
from iocs.operator_log import OperatorLog
from iocs.orders import Order, OrderQueue
from iocs.subsystem_ioc import SubsystemIoc
from records import Aao, Ai, Bi, Group, Ioc, Longin, Longout, Refused, Severity, Status

_AUTOSAVED: Final = (
    "OFF DIR FOFF UEIP TWV BDST BVEL JVEL RDBD RTRY DLY HLSV SET SPMG BACC JAR HVEL SPDB FRAC NTM NTMF"
)
_SAFE: Final = {"STOP": (1,), "SPMG": (Spmg.STOP.value, Spmg.PAUSE.value), "JOGF": (0,), "JOGR": (0,)}
_SETUP: Final = {
    "phy_conv": ("Pulses to units: equation, coefficients", 1 + COEFFICIENTS),
    "enphy_conv": ("Encoder to units: equation, coefficients", 1 + COEFFICIENTS),
    "pulse_conv": ("Units to pulses: equation, coefficients", 1 + COEFFICIENTS),
    "signal_env": ("Inverted: + limit, - limit, origin", 3),
}


def build_ioc(table: config.McuConfig, addresses: Mapping[str, Address], folder: Path | None = None) -> Ioc:
    ioc = SubsystemIoc("MCU", folder)
    totals = _Totals(ioc.group("LI:MCU:"))
    ioc.operator_logs["LI:"] = totals.operator_log  # it takes the failed puts of every unit
    for name, unit in table.units.items():
        ioc.wire(f"LI:{name}:", unit.address)
        saved = UnitState(ioc.state_file(name, {"": unit.address}))
        each = _Unit(ioc.group(f"LI:{name}:"), name, unit, addresses[name], totals, saved)
        totals.units.append(each)
        ioc.background(each.device_status.watched(each.controller.run))
    return ioc


def _stop(motors: Iterable[Motor]) -> Awaitable[None]:
    """All are told at once, so that no later put overtakes. One that fails does not hold up the others."""
    return _all_stopped([motor.stop() for motor in motors])


async def _all_stopped(orders: Sequence[Order[object]]) -> None:
    outcomes = await asyncio.gather(*orders, return_exceptions=True)
    if errors := [each for each in outcomes if each is not None]:
        raise Refused(f"{len(errors)} axes were not stopped: {errors[0]}")


class _Totals:
    def __init__(self, pvs: Group) -> None:
        self.units: list[_Unit] = []
        self.operator_log = OperatorLog(pvs)
        self._moving = pvs.add(Longin, "MOVING", "Axes that are moving", VAL=0)
        self._local = pvs.add(Longin, "LOCAL", "Units in local mode", VAL=0, HIGH=1, HSV="MINOR")
        self._lost = pvs.add(
            Longin, "LOST", "Units that do not answer", VAL=0, HIGH=1, HSV="MAJOR", archive=True
        )
        safe_order(add_button(pvs, "STOP", "Stop all axes", self._stop_all, "Stop"), 1)

    def _stop_all(self) -> Awaitable[None]:
        return _stop(motor for unit in self.units for motor in unit.motors)

    def count(self) -> None:
        update(self._moving, sum(unit.moving.VAL for unit in self.units if not unit.device_status.is_lost))
        update(self._local, sum(not unit.controller.remote for unit in self.units))
        update(self._lost, sum(unit.device_status.is_lost for unit in self.units))


class _Unit:
    """One MCU. It is its controller's listener."""

    def __init__(
        self, pvs: Group, name: str, table: config.Unit, address: Address, totals: _Totals, saved: UnitState
    ) -> None:
        self.name = name
        self.saved = saved
        self.orders: OrderQueue[object] = OrderQueue(self.note)
        self.operator_log = totals.operator_log
        self.device_status = DeviceStatus(pvs, name, self.operator_log, deadline=STALE_SECONDS)
        self.device_status.on_loss(self._withdraw)
        self._totals = totals
        client = McuClient(address, failed=self.device_status.error)
        self.controller = Controller(client, table.axis_count, self, pvs.db.spawn)
        invalidate_on_loss, boards = self.device_status.invalidate_on_loss, range(1, BOARDS + 1)
        self.moving = invalidate_on_loss(pvs.add(Longin, "MOVING", "Axes that are moving", VAL=0))
        self._remote = invalidate_on_loss(
            pvs.add(Bi, "REMOTE", "Who has control", states=("Local", "Remote"), ZSV="MINOR", archive=True)
        )
        self._inputs = [
            invalidate_on_loss(pvs.add(Longin, f"IN{n}", f"General inputs of board {n}")) for n in boards
        ]
        self._outputs = [
            invalidate_on_loss(
                pvs.add(
                    Longout, f"OUT{n}_SP", f"General outputs of board {n}", write=partial(self._output, n)
                )
            )
            for n in boards
        ]
        self._readbacks = [
            invalidate_on_loss(pvs.add(Longin, f"OUT{n}_RB", f"Outputs of board {n}, as read"))
            for n in boards
        ]
        for output, readback in zip(self._outputs, self._readbacks, strict=True):
            output.configure(DRVL=0, DRVH=2**OUTPUT_BITS - 1)
            setting(
                safe_order(output, 0), readback, tolerance=0, restore="never"
            )  # any bit may switch something on
        self.motors = [
            _AxisRecords(pvs, label, each, axis, self).motor
            for (label, each), axis in zip(table.all_axes().items(), self.controller.axes, strict=True)
        ]
        safe_order(add_button(pvs, "STOP", "Stop the unit's axes", lambda: _stop(self.motors), "Stop"), 1)
        add_button(pvs, "SAVE", "Save the axes' settings to flash", self._save, "Save")

    async def _output(self, board: int, bits: int) -> None:
        try:
            with refusing(Rejected):
                await self.controller.write("output", board, bits)
        except LinkError:
            self.controller.reread_settings()  # which ends the record's alarm
            raise

    async def _save(self) -> None:
        with refusing(Rejected, LinkError):
            is_verified = await self.controller.save()
        self.operator_log.note(f"{self.name} saved to flash{'' if is_verified else ', by its own account'}")

    def note(self, text: str) -> None:
        self.operator_log.note(f"{self.name}:{text}")

    def count_moving(self) -> None:
        moving = sum(motor.MOVN for motor in self.motors)
        if not self.device_status.is_lost and update(self.moving, moving):
            self._totals.count()

    def took_signals(self, signals: Signals) -> None:
        if not self._remote.UDF and signals.remote != self._remote.VAL:
            self.operator_log.note(f"{self.name} is in {'remote' if signals.remote else 'local'} mode")
        update(self._remote, signals.remote)
        for record, bits in zip(self._inputs, signals.inputs, strict=True):
            update(record, bits)
        for setpoint, readback, bits in zip(self._outputs, self._readbacks, signals.outputs, strict=True):
            if update(readback, bits) or setpoint.SEVR == Severity.INVALID:
                setpoint.set(bits)
        self.device_status.good()
        self._totals.count()

    def lost(self, reason: str) -> None:
        self.device_status.lost(reason)

    def polled(self) -> None:
        self.device_status.good()

    def _withdraw(self, reason: str, status: Status) -> None:
        self.orders.lose_all(reason)
        self.controller.lose(reason)
        self._totals.count()


def _declare(motor: Motor) -> None:
    for field, values in _SAFE.items():
        safe_order(motor, *values, field=field)
    name = motor.NAME
    inhibits = (
        Inhibit(f"{name}.SET", "the axis is in SET mode"),
        Inhibit(f"{name}.MSTA", "the axis is not homed", Msta.HOMED, when_clear=True),
        Inhibit(
            f"{name}.SPMG", "SPMG holds the axis", Spmg.MOVE, when_clear=True
        ),  # Move and Go have this bit
    )
    # Ten of the last digit shown: the step size is known only once the MCU has answered.
    setting(motor, f"{name}.RBV", tolerance=10.0 ** (1 - motor.PREC), inhibits=inhibits)


class _AxisRecords:
    def __init__(self, pvs: Group, name: str, table: config.Axis, axis: Axis, unit: _Unit) -> None:
        self._unit = unit
        self._shown: Settings | None = None
        description = table.description or f"{unit.name} axis {axis.number}"
        scale: dict[str, Any] = {"EGU": table.units, "PREC": table.precision, "archive": True}
        self.motor = motor = pvs.add(
            Motor, name, description, OUT=f"@{unit.name} {axis.number}", HLSV="MINOR", autosave=_AUTOSAVED,
            VMAX=unit.saved.max_speed(name, table.max_speed), **scale,
        )  # fmt: skip
        _declare(motor)
        motor.axis, axis.listener = axis, motor
        motor.on_publish, motor.on_settings = self._follow, self._show_settings
        motor.on_failure = lambda reason: unit.note(f"{name} {reason}")
        motor.orders, motor.label = unit.orders, name
        motor.on_jog = partial(unit.saved.set_jogging, name)
        motor.on_stop_owed = partial(unit.saved.set_stopping, name)
        motor.on_max_speed = partial(unit.saved.set_max_speed, name, table.max_speed)
        if name in unit.saved.jogs:
            motor.may_be_jogging = True
            axis.halt_on_contact()
        elif name in unit.saved.stops or unit.saved.is_unknown:
            motor.owes_stop = True
            axis.halt_on_contact()
        self._position = pvs.add(Ai, f"{name}:POS", description, **scale)
        self._setup = {
            key: unit.device_status.invalidate_on_loss(
                pvs.add(
                    Aao, f"{name}:{key.upper()}", text, FTVL="DOUBLE", NELM=size, PREC=6,
                    write=partial(self._write_setting, key),
                )
            )
            for key, (text, size) in _SETUP.items()
        }  # fmt: skip

    def _follow(self) -> None:
        motor, position = self.motor, self._position
        shown = position.VAL, position.SEVR, position.STAT
        if position.UDF or shown != (motor.RBV, motor.SEVR, motor.STAT):
            position.set(motor.RBV, motor.SEVR, motor.STAT, motor.AMSG)
        self._unit.count_moving()

    def _show_settings(self, settings: Settings) -> None:
        for name, record in self._setup.items():
            if record.STAT or getattr(settings, name) != getattr(self._shown, name, None):
                record.set(getattr(settings, name).numbers())
        self._shown = settings

    async def _write_setting(self, name: str, numbers: Any) -> None:
        axis = self.motor.axis
        if self.motor.DISP:
            raise Refused(f"{self.motor.NAME} is locked out by its DISP field")
        with refusing(ValueError, Rejected):
            wanted = SETTINGS[name](numbers.tolist())
            if axis.link.lost or not self.motor.DMOV:
                raise Refused(axis.link.lost or "the axis is moving")
            await axis.change(name, wanted)
