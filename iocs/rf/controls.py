"""The records through which an operator commands a unit."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Final

from drivers.camac.wiring import INTERLOCK_TORR, KW_PER_MV2, LOWEST_TORR, MV_PER_PULSE, Switch
from iocs.declare import add_button, refusing
from iocs.meaning import safe_order, setting
from iocs.rf import orders
from iocs.rf.crate import DEGREES_PER_PULSE, Scan
from iocs.rf.parameters import MAX_KW, Parameters
from iocs.rf.readouts import PHASE, TORR, VREF
from iocs.rf.terms import NotAllowed
from iocs.rf.unit import Unit
from records import Ao, Group, Longout, Record, Severity

_MAX_MV: Final = math.sqrt(MAX_KW / KW_PER_MV2)
_PHASE_TOLERANCE: Final = 0.9  # degrees
_TORR: Final[dict[str, Any]] = {**TORR, "DRVL": LOWEST_TORR, "DRVH": INTERLOCK_TORR}
_STEP: Final[dict[str, Any]] = {"EGU": "MV", "PREC": 3, "DRVL": MV_PER_PULSE, "DRVH": 0.45}
_SECONDS: Final[dict[str, Any]] = {"EGU": "s", "PREC": 0, "DRVH": 86_400}
_PARAMETERS: Final[dict[str, tuple[str, dict[str, Any]]]] = {
    "target": ("Power to condition to", {"EGU": "kW", "PREC": 1, "HOPR": MAX_KW, "DRVL": 1, "DRVH": MAX_KW}),
    "p1": ("Large steps up below this", _TORR),
    "p2": ("Small steps up below this", _TORR),
    "p3": ("Small steps down from this", _TORR),
    "p4": ("Large steps down from this", _TORR),
    "accept": ("Done at the target below this", _TORR),
    "up_large": ("Large step up", _STEP),
    "up_small": ("Small step up", _STEP),
    "down_small": ("Small step down", _STEP),
    "down_large": ("Large step down", _STEP),
    "hold": ("How long the vacuum must stay good", _SECONDS),
    "trip_limit": ("Most trips allowed in the window", {"DRVH": 1000}),
    "trip_window": ("Window of the trip limit", {**_SECONDS, "DRVL": 1}),
}
_SWITCHES: Final = {
    Switch.RF_ON: "Switch the RF on",
    Switch.RF_OFF: "Switch the RF off, and end any run",
    Switch.HV_ON: "Switch the klystron's HV on",
    Switch.HV_OFF: "Switch the HV off, and end any run",
    Switch.HEATER_ON: "Switch the klystron's heater on",
    Switch.HEATER_OFF: "Switch the klystron's heater off",
    Switch.RESET: "Reset the interlocks",
}


class Controls:
    """A unit's command and parameter records, and what a put to each does."""

    def __init__(self, pvs: Group, unit: Unit) -> None:
        self._unit = unit
        self._prefix = pvs.prefix
        self._parameters: dict[str, Ao | Longout] = {}
        for name, (description, fields) in _PARAMETERS.items():
            value = getattr(unit.logic.parameters, name)
            kind: type[Ao | Longout] = Longout if isinstance(value, int) else Ao
            self._parameters[name] = pvs.add(
                kind, f"COND:{name.upper()}_SP", description, write=partial(self._write_parameter, name),
                VAL=value, archive=True, autosave=True, **fields,
            )  # fmt: skip
            setting(self._parameters[name])
        self.start = add_button(pvs, "COND:START", "Start conditioning, or go on", self._start)
        self.pause = safe_order(
            add_button(pvs, "COND:PAUSE", "Keep the reference where it is", self._pause), 1
        )
        self.stop = safe_order(
            add_button(pvs, "COND:STOP", "End the run, leaving the RF as it is", self._stop), 1
        )
        self.dump = add_button(pvs, "FAST_LOG:DUMP", "Write FAST_LOG to a file", unit.dump)
        self._manual: dict[str, Record] = {}
        for switch, description in _SWITCHES.items():
            button = add_button(pvs, f"{switch.name}", description, partial(self._switch, switch))
            self._manual[f"{switch.name}"] = button
            if switch in orders.OFF:
                safe_order(button, 1)
        # The level is no part of a machine state: conditioning owns it, and raises it as the vacuum allows.
        self._level = pvs.add(
            Ao, "VREF_SP", "ALC reference, outside a run", write=self._write_level, DRVH=_MAX_MV, **VREF
        )
        self._manual["VREF_SP"] = safe_order(self._level, 0)
        self._phase = pvs.add(
            Ao,
            "PHASE_SP",
            "Phase reference, outside a run",
            write=self._write_phase,
            DRVL=-180,
            DRVH=180,
            **PHASE,
        )
        setting(self._phase, unit.readouts.phase, tolerance=_PHASE_TOLERANCE)
        unit.device_status.invalidate_on_loss(self._level)
        unit.device_status.invalidate_on_loss(self._phase)
        unit.after_scan = self._follow_hardware
        unit.orders.lock_out = self._lock_out

    def _lock_out(self, name: str) -> str:
        """A run gives the same orders as an operator, so their lock-outs hold against it."""
        return f"{self._prefix}{name} is locked out" if self._manual[name].DISP else ""

    def restore(self, discarded: Callable[[str], object]) -> None:
        """Take what is sound of what autosave has put into the records, and then the saved run."""
        unit, saved = self._unit, {name: record.VAL for name, record in self._parameters.items()}
        unit.restore(saved, lambda text: discarded(f"{self._prefix} {text}"))
        if unit.logic.parameters.model_dump() != saved:
            self._show(unit.logic.parameters)

    def _show(self, parameters: Parameters) -> None:
        for name, record in self._parameters.items():
            record.set(getattr(parameters, name))

    def _follow_hardware(self, scan: Scan) -> None:
        """The setpoints take the hardware's values, so that an operator starts from where things are."""
        unit = self._unit
        if unit.orders.queue.get(orders.LEVEL) is None and not scan.reading.doubt:
            _follow(self._level, scan.level * MV_PER_PULSE, MV_PER_PULSE)
        if unit.orders.queue.get(orders.PHASE) is None and unit.readouts.phase.SEVR != Severity.INVALID:
            _follow(self._phase, unit.readouts.phase.VAL, DEGREES_PER_PULSE)

    @contextlib.contextmanager
    def _asking(self, what: str) -> Iterator[None]:
        """What the order changes is on the disk before its put completes."""
        try:
            with refusing(NotAllowed, ValueError, note=lambda text: self._unit.note(f"{what} {text}")):
                yield
        finally:
            self._unit.commit()

    def _start(self) -> None:
        with self._asking("start"):
            self._unit.orders.start()

    def _pause(self) -> None:
        with self._asking("pause"):
            self._unit.logic.pause()

    def _stop(self) -> None:
        with self._asking("stop"):
            self._unit.orders.stop()

    def _write_parameter(self, name: str, value: float) -> None:
        logic = self._unit.logic
        with self._asking(f"{name} {value:g}"):
            logic.set_parameters(logic.parameters.changed(**{name: value}))

    def _write_level(self, megavolts: float) -> object:
        with self._asking(text := f"{megavolts:g} MV"):
            return self._unit.orders.set_level(megavolts, text)

    def _write_phase(self, degrees: float) -> object:
        with self._asking(text := f"{degrees:g} deg"):
            return self._unit.orders.set_phase(degrees, text)

    def _switch(self, switch: Switch) -> object:
        with self._asking(f"{switch.name}"):
            return self._unit.orders.switch(switch)


def _follow(setpoint: Ao, value: float, resolution: float) -> None:
    if abs(setpoint.VAL - value) > resolution / 100 or setpoint.SEVR == Severity.INVALID:
        setpoint.set(value)
