"""The records through which an operator commands a unit."""

import asyncio
import contextlib
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, Final

from drivers.camac.modules import BIPOLAR, SOR_PULSE_SECONDS
from drivers.camac.wiring import DEGREES_PER_VOLT, KW_PER_MV2, MV_PER_PULSE, StatusBit, Switch
from drivers.link import LinkError
from iocs.declare import add_button, refusing
from iocs.rf.crate import steady_time
from iocs.rf.parameters import MAX_KW, Parameters, to_pulses
from iocs.rf.readouts import PHASE, TORR, VREF
from iocs.rf.terms import CYCLE_SECONDS, NotAllowed, Reading
from iocs.rf.unit import Unit
from records import Ao, Group, Longout, Severity

_MAX_MV: Final = math.sqrt(MAX_KW / KW_PER_MV2)
_DEGREES_PER_PULSE: Final = BIPOLAR.step * DEGREES_PER_VOLT
_STEP: Final[dict[str, Any]] = {"EGU": "MV", "PREC": 3}
_SECONDS: Final[dict[str, Any]] = {"EGU": "s", "PREC": 0}
# There are no drive limits, which would clamp a bad value where it should be refused.
_PARAMETERS: Final[dict[str, tuple[str, dict[str, Any]]]] = {
    "target": ("Power to condition to", {"EGU": "kW", "PREC": 1, "HOPR": MAX_KW}),
    "p1": ("Large steps up below this", TORR),
    "p2": ("Small steps up below this", TORR),
    "p3": ("Small steps down from this", TORR),
    "p4": ("Large steps down from this", TORR),
    "accept": ("Done at the target below this", TORR),
    "up_large": ("Large step up", _STEP),
    "up_small": ("Small step up", _STEP),
    "down_small": ("Small step down", _STEP),
    "down_large": ("Large step down", _STEP),
    "hold": ("How long the vacuum must stay good", _SECONDS),
    "trip_limit": ("Most trips allowed in the window", {}),
    "trip_window": ("Window of the trip limit", _SECONDS),
}
# A description, and the status bit that shows the switch's effect, with its value.
_SWITCHES: Final = {
    Switch.RF_ON: ("Switch the RF on", StatusBit.RF_ON, True),
    Switch.RF_OFF: ("Switch the RF off, and end any run", StatusBit.RF_ON, False),
    Switch.HV_ON: ("Switch the klystron's HV on", StatusBit.HV_ON, True),
    Switch.HV_OFF: ("Switch the HV off, and end any run", StatusBit.HV_ON, False),
    Switch.HEATER_ON: ("Switch the klystron's heater on", StatusBit.HEATER_ON, True),
    Switch.HEATER_OFF: ("Switch the klystron's heater off", StatusBit.HEATER_ON, False),
    Switch.RESET: ("Reset the interlocks", None, False),
}
_PRESSES: Final = 2


class Controls:
    """A unit's command and parameter records, and what a put to each does."""

    def __init__(self, pvs: Group, unit: Unit) -> None:
        self._unit = unit
        self._defaults = unit.logic.parameters
        self._parameters: dict[str, Ao | Longout] = {}
        for name, (description, fields) in _PARAMETERS.items():
            value = getattr(self._defaults, name)
            kind: type[Ao | Longout] = Longout if isinstance(value, int) else Ao
            self._parameters[name] = pvs.add(
                kind, f"COND:{name.upper()}_SP", description, write=partial(self._write_parameter, name),
                VAL=value, archive=True, autosave=True, **fields,
            )  # fmt: skip
        add_button(pvs, "COND:START", "Start conditioning, or go on", self.start)
        add_button(pvs, "COND:PAUSE", "Keep the reference where it is", self.pause)
        add_button(pvs, "COND:STOP", "End the run, leaving the RF as it is", self.stop)
        add_button(pvs, "FAST_LOG:DUMP", "Write FAST_LOG to a file", unit.dump)
        for switch, (description, _, _) in _SWITCHES.items():
            add_button(pvs, f"{switch.name}", description, partial(self._switch, switch))
        self._level = pvs.add(Ao, "VREF_SP", "ALC reference, by hand", write=self._write_level, **VREF)
        self._phase = pvs.add(Ao, "PHASE_SP", "Phase reference, by hand", write=self._write_phase, **PHASE)
        unit.device_status.invalidate_on_loss(self._level)
        unit.device_status.invalidate_on_loss(self._phase)
        unit.after_scan = self._follow_hardware

    def adopt_parameters(self) -> None:
        """Take what autosave has put into the records, unless it is inconsistent."""
        saved = {name: record.VAL for name, record in self._parameters.items()}
        try:
            self._unit.logic.parameters = self._defaults.changed(**saved)
        except ValueError as error:
            self._unit.note(f"saved parameters not used: {error}")
            self._show(self._defaults)

    def _show(self, parameters: Parameters) -> None:
        for name, record in self._parameters.items():
            record.set(getattr(parameters, name))

    def _follow_hardware(self, reading: Reading) -> None:
        """The setpoints take the hardware's values, so that an operator starts from where things are."""
        if self._unit.logic.manual_level is None:
            _follow(self._level, reading.reference * MV_PER_PULSE, MV_PER_PULSE)
        if (phase := self._unit.readouts.phase).SEVR != Severity.INVALID:
            _follow(self._phase, phase.VAL, _DEGREES_PER_PULSE)

    @contextlib.contextmanager
    def _asking(self, what: str) -> Iterator[None]:
        try:
            with refusing(
                NotAllowed, ValueError, LinkError, note=lambda text: self._unit.note(f"{what} {text}")
            ):
                yield
        finally:
            self._unit.commit()

    def start(self) -> None:
        with self._asking("start"):
            self._unit.logic.start(self._unit.reading, steady_time())

    def pause(self) -> None:
        with self._asking("pause"):
            self._unit.logic.pause()

    def stop(self) -> None:
        with self._asking("stop"):
            self._unit.logic.stop()

    def _write_parameter(self, name: str, value: float) -> None:
        logic = self._unit.logic
        with self._asking(f"{name} {value:g}"):
            logic.set_parameters(logic.parameters.changed(**{name: value}))

    def _write_level(self, megavolts: float) -> None:
        with self._asking(f"{megavolts:g} MV"):
            if not 0 <= megavolts <= _MAX_MV:
                raise NotAllowed(f"expected 0 to {_MAX_MV:.2f} MV")
            self._unit.logic.set_level(to_pulses(megavolts), self._unit.reading, steady_time())

    async def _write_phase(self, degrees: float) -> None:
        with self._asking(f"{degrees:g} deg"):
            if not -180 <= degrees <= 180:
                raise NotAllowed("expected -180 to 180 deg")
            self._unit.logic.allow_manual(self._unit.reading)
            await self._unit.crate.phase.move_to(round(degrees / _DEGREES_PER_PULSE))
            await self._unit.show_phase()

    async def _switch(self, switch: Switch) -> None:
        """The put completes once a reading shows the effect.

        A second pulse makes up for one that was damaged on the way, or merged with an earlier one.
        """
        unit, trips = self._unit, self._unit.logic.trips
        failure = "the fault is still there" if switch is Switch.RESET else "the protection ignored it"
        with self._asking(f"{switch.name}"):
            for _ in range(_PRESSES):
                unit.logic.allow_switch(switch, unit.reading, steady_time())
                unit.commit()
                try:
                    await unit.crate.press(switch)
                except LinkError as error:
                    failure = str(error)
                if await self._took_effect(switch, trips):
                    unit.note(f"{switch.name} by hand")
                    return
            raise NotAllowed(failure)

    async def _took_effect(self, switch: Switch, trips: int) -> bool:
        unit, pressed = self._unit, steady_time()
        _, bit, wanted = _SWITCHES[switch]
        while steady_time() < pressed + 10 * CYCLE_SECONDS:
            await asyncio.sleep(CYCLE_SECONDS / 4)
            if (scan := unit.scan) is None or scan.reading.time < pressed:
                continue
            if bool(scan.reading.latched if bit is None else scan.status & bit) == wanted:
                return True
            if switch is Switch.RF_ON and unit.logic.trips > trips:
                return True  # it came on, and tripped
            if scan.reading.time > pressed + SOR_PULSE_SECONDS:
                break
        return False


def _follow(setpoint: Ao, value: float, resolution: float) -> None:
    if not setpoint.PACT and (
        abs(setpoint.VAL - value) > resolution / 100 or setpoint.SEVR == Severity.INVALID
    ):
        setpoint.set(value)
