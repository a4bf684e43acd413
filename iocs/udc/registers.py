"""The record that stands for a register."""

from collections.abc import Callable, Mapping
from typing import Any, Final

from drivers.udc.registers import Access, Register
from iocs.meaning import BUTTON, interlock, safe_order, setting, tag
from iocs.udc.config import StationConfig
from records import Ai, Ao, Bi, Bo, Group, Longin, Mbbi, Mbbo, Stringin
from records.types.io import Io

_SAFE_ORDERS: Final = {"ON": 0, "OPEN": 0, "VALVE": 0, "STOP": 1}
_INTERLOCKS: Final = ("RELAY", "FAULTS", "DOUBTS", "UNSTABLE", "OPEN_RB", "VALVE_RB", "PERMIT", "CAUSE")
_SEVERITY_FIELDS: Final = ("ZRSV", "ONSV", "TWSV", "THSV", "FRSV", "FVSV", "SXSV", "SVSV")


def add_record(pvs: Group, register: Register, station: StationConfig, write: Callable[[Any], object]) -> Io:
    writable = register.access in (Access.SETTING, Access.COMMAND)
    kind: type[Io]
    if register.states:
        kind = ((Mbbi, Mbbo), (Bi, Bo))[len(register.states) == 2][writable]
        fields = _state_fields(register)
    elif register.units or writable:
        kind, fields = Ao if writable else Ai, _analog_fields(register, station, writable)
    elif register.is_text:
        kind, fields = Stringin, {}
    else:
        kind, fields = Longin, {"HIGH": 1, "HSV": "MAJOR"} if register.faults else {}
    fields["archive"] = register.deadband is not None
    record = pvs.add(kind, register.name, register.description, write=write if writable else None, **fields)
    name = register.name.rpartition(":")[2]
    if register.access is Access.COMMAND:
        tag(record, BUTTON, "YES")
    if name in _SAFE_ORDERS:
        safe_order(record, _SAFE_ORDERS[name])
    return interlock(record) if name in _INTERLOCKS else record


def is_safe_order(register: Register, value: float) -> bool:
    return _SAFE_ORDERS.get(register.name.rpartition(":")[2]) == value


def declare_settings(records: Mapping[Register, Io]) -> None:
    by_name = {register.name: record for register, record in records.items()}
    for name, record in by_name.items():
        if name.endswith("_SP"):  # POINTS_RB tells what the last scan had, rather than what is set
            readback = None if name == "POINTS_SP" else by_name.get(name.removesuffix("_SP") + "_RB")
            setting(record, readback, early=name.endswith(("RATE_SP", "SPEED_SP")))


def _state_fields(register: Register) -> dict[str, Any]:
    fields: dict[str, Any] = {"states": register.states}
    names = ("ZSV", "OSV") if len(register.states) == 2 else _SEVERITY_FIELDS
    for severity, states in (("MAJOR", register.major), ("MINOR", register.minor)):
        fields |= {names[register.states.index(state)]: severity for state in states}
    return fields


def _analog_fields(register: Register, station: StationConfig, writable: bool) -> dict[str, Any]:
    deadband = (register.deadband or 0) * (station.full_scale if register.rated else 1)
    fields: dict[str, Any] = {"EGU": register.units, "PREC": register.precision, "ADEL": deadband}
    if (bounds := register.bounds(station.full_scale)) is not None:
        low, high = bounds[0] if station.reversible else max(0, bounds[0]), bounds[1]
        fields |= {"LOPR": low, "HOPR": high} | ({"DRVL": low, "DRVH": high} if writable else {})
    return fields
