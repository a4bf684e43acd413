"""The records in which a unit shows itself."""

import math
from collections.abc import Collection
from datetime import datetime
from typing import Any, Final

from drivers.camac.wiring import CAVITIES, INTERLOCK_TORR, MV_PER_PULSE, Switch, interlock_names
from iocs.declare import add_text, update
from iocs.device_status import DeviceStatus
from iocs.meaning import interlock
from iocs.rf.crate import Scan
from iocs.rf.evidence import level_doubt
from iocs.rf.store import LastInterlock
from iocs.rf.terms import Memory, Move, State
from records import Ai, Bi, Group, Longin, Mbbi, Severity, Status, Stringin, Waveform

VREF: Final[dict[str, Any]] = {"EGU": "MV", "PREC": 3, "HOPR": 16}
PHASE: Final[dict[str, Any]] = {"EGU": "deg", "PREC": 2, "LOPR": -180, "HOPR": 180}
TORR: Final[dict[str, Any]] = {"EGU": "Torr", "PREC": 11, "LOPR": 1e-9, "HOPR": 1e-5}
_GAUGE: Final[dict[str, Any]] = {
    **TORR, "MDEL": 2e-10, "ADEL": 1e-8, "HIHI": INTERLOCK_TORR, "HHSV": "MAJOR", "archive": True,
}  # fmt: skip


def show_reference(record: Ai, value: float, doubt: str) -> None:
    if doubt:
        record.set(value, Severity.INVALID, Status.READ, doubt)
    else:
        update(record, value)


def _show_switch(record: Bi, is_on: bool, is_against_off: bool) -> None:
    severity = Severity.MAJOR if is_against_off else Severity.NO_ALARM
    if (is_on, severity) == (record.VAL, record.SEVR):
        return
    if is_against_off:
        record.set(is_on, severity, Status.STATE, "on against an OFF")
    else:
        record.set(is_on)


class Readouts:
    """A unit's readback records: its signals, its run and its interlocks."""

    def __init__(self, pvs: Group, device_status: DeviceStatus) -> None:
        invalidate_on_loss, add = device_status.invalidate_on_loss, pvs.add
        self._power = invalidate_on_loss(
            add(Ai, "PWR", "Klystron output", EGU="kW", PREC=1, HOPR=1000, MDEL=0.01, ADEL=0.5, archive=True)
        )
        self._level = invalidate_on_loss(
            add(Ai, "VREF_RB", "ALC reference, read back", ADEL=0.012, archive=True, **VREF)
        )
        self.phase = invalidate_on_loss(
            add(Ai, "PHASE_RB", "Phase reference, read back", archive=True, **PHASE)
        )
        self._pressure = invalidate_on_loss(add(Ai, "PRES", "Pressure of the worst cavity", **_GAUGE))
        self._gauges = [
            invalidate_on_loss(add(Ai, f"CAV{number}:PRES", "Pressure", **_GAUGE))
            for number in range(1, CAVITIES + 1)
        ]
        self._rf = invalidate_on_loss(add(Bi, "RF_RB", "RF switch", states=("Off", "On"), archive=True))
        self._hv = invalidate_on_loss(
            add(Bi, "HV_RB", "Klystron high voltage", states=("Off", "On"), archive=True)
        )
        self._status = invalidate_on_loss(
            add(Longin, "STATUS", "Heater, ready, HV, RF and ramp bits", archive=True)
        )
        self._latched = invalidate_on_loss(
            add(Longin, "INTL:LATCHED", "Interlocks that wait for a reset", HIGH=1, HSV="MINOR", archive=True)
        )
        self._present = invalidate_on_loss(
            add(Longin, "INTL:PRESENT", "Interlocks whose fault is still there")
        )
        self._bits = add(Longin, "INTL:BITS", "Interlocks that worked last time", archive=True)
        self._names = add(Waveform, "INTL:NAMES", "Interlocks that worked last time", FTVL="CHAR", NELM=256)
        self._first = add(Stringin, "INTL:FIRST", "The first of them", APST="Always", archive=True)
        self._time = add(Stringin, "INTL:TIME", "When they worked")
        self._trips = add(Longin, "TRIPS", "RF trips, in all", archive=True)
        self._run_trips = add(Longin, "COND:TRIPS", "RF trips in the latest run")
        self._state = add(
            Mbbi, "COND:STATE", "State of the conditioning", states=[state.label for state in State],
            SXSV="MINOR", SVSV="MAJOR", archive=True,
        )  # fmt: skip
        self.move = add(
            Mbbi, "COND:ACTION", "What the last cycle did", states=[move.label for move in Move],
            TESV="MINOR", ELSV="MINOR", TVSV="MINOR", FFSV="MINOR",
        )  # fmt: skip
        self.readback_fault = invalidate_on_loss(
            add(
                Bi,
                "READBACK_FAULT",
                "Level, phase or power is in doubt",
                states=("OK", "Fault"),
                OSV="MAJOR",
                archive=True,
            )
        )
        for record in (self._rf, self._hv, self._status, self._latched, self._present, self.readback_fault):
            interlock(record)
        self.cycle = add(Ai, "COND:CYCLE", "From a cycle's due time to its end", EGU="ms", PREC=1, MDEL=-1)
        self.dump_file = add_text(pvs, "FAST_LOG:FILE", "The latest dump", 1024)

    def show_scan(self, scan: Scan, ignored: Collection[Switch] = ()) -> None:
        """`ignored` are the OFFs against which a switch is on."""
        reading = scan.reading
        if math.isnan(reading.power):
            self._power.invalidate(Status.HWLIMIT, "saturated")
        elif not reading.power_lives:
            self._power.set(reading.power, Severity.INVALID, Status.READ, "stuck")
        else:
            self._power.set(reading.power)
        show_reference(self._level, scan.level * MV_PER_PULSE, level_doubt(reading))
        if reading.valid:
            self._pressure.set(reading.pressure)
        else:
            self._pressure.set(
                reading.pressure, Severity.INVALID, Status.HWLIMIT, "a gauge is out of range or stuck"
            )
        for record, pressure in zip(self._gauges, scan.pressures, strict=True):
            if math.isnan(pressure):
                record.invalidate(Status.HWLIMIT, "out of range or stuck")
            else:
                record.set(pressure)
        _show_switch(self._rf, reading.rf_on, Switch.RF_OFF in ignored)
        _show_switch(self._hv, reading.hv_on, Switch.HV_OFF in ignored)
        update(self._status, scan.status)
        update(self._latched, reading.latched)
        update(self._present, reading.present)

    def show_run(self, memory: Memory) -> None:
        update(self._trips, memory.trips)
        update(self._run_trips, memory.run_trips)
        update(self._state, memory.state)

    def show_interlock(self, last: LastInterlock) -> None:
        self._bits.set(last.bits)
        self._names.set(interlock_names(last.bits))
        self._first.set(interlock_names(last.first))
        self._time.set(f"{datetime.fromtimestamp(last.time):%Y-%m-%d %H:%M:%S}" if last.time else "")
