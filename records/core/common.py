"""The fields that every record has, with its alarm state and its monitors."""

from __future__ import annotations

import re
import time
from collections.abc import Mapping
from itertools import repeat
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Final

from records.core import menus
from records.core.alarm import DBE_ALARM, DBE_VALUE, Severity, Status
from records.core.convert import Dbf, fit
from records.core.fields import (
    MOD,
    PP,
    RO,
    Field,
    RecordType,
    device_name,
    fwdlink,
    inlink,
    integer,
    menu,
    state,
    string,
)
from records.core.monitor import Monitor

if TYPE_CHECKING:
    from records.core.owner import RecordOwner

_NO_ALARM: Final = int(Severity.NO_ALARM)  # plain integers, as the fields hold them
_INVALID: Final = int(Severity.INVALID)
EPICS_EPOCH: Final = 631_152_000  # 1990-01-01 in POSIX seconds
Stamp = tuple[int, int]  # seconds since the EPICS epoch, and nanoseconds

_FRACTION = re.compile(r"%%|%([0-9]*)f")


def stamp_of(posix_ns: int) -> Stamp:
    seconds, nanoseconds = divmod(posix_ns, 1_000_000_000)
    if not 0 <= seconds - EPICS_EPOCH < 2**32:
        raise ValueError(f"{posix_ns} ns after 1970 is outside the EPICS time range, 1990 to 2126")
    return seconds - EPICS_EPOCH, nanoseconds


def format_stamp(template: str, stamp: Stamp) -> str:
    """strftime in local time, where %f is the fraction of the second and %03f three digits of it."""
    if stamp == (0, 0):
        return "<undefined>"

    def fraction(found: re.Match[str]) -> str:
        if found[1] is None:
            return "%%"
        digits = min(int(found[1][:9] or 9) or 9, 9)
        step = 10 ** (9 - digits)
        return f"{min(stamp[1] + step // 2, 999_999_999) // step:0{digits}d}"

    return time.strftime(_FRACTION.sub(fraction, template), time.localtime(stamp[0] + EPICS_EPOCH))


class Common(metaclass=RecordType):
    """The part of a record that base calls dbCommon."""

    RTYP: ClassVar[str] = ""
    fields: ClassVar[dict[str, Field]]
    link_types: ClassVar[dict[str, tuple[Dbf, Dbf]]]
    VAL: Any

    NAME = string(61, RO)
    DESC = string(41)
    ASG = string(29, MOD)
    SCAN = menu(menus.SCAN, MOD)
    PINI = menu(menus.PINI)
    PHAS = integer(Dbf.SHORT, MOD)
    EVNT = string(40, MOD)
    PRIO = menu(menus.PRIORITY, MOD)
    TSE = DISA = integer(Dbf.SHORT)
    TSEL = SDIS = inlink()
    DTYP = device_name()
    DISV = integer(Dbf.SHORT, default=1)
    DISS = menu(menus.SEVERITY)
    DISP = TPRO = integer(Dbf.UCHAR)
    PROC = integer(Dbf.UCHAR, PP)
    STAT = menu(menus.STATUS, RO, Status.UDF.value)
    NSTA = menu(menus.STATUS, RO)
    SEVR = NSEV = ACKS = menu(menus.SEVERITY, RO)
    AMSG = NAMSG = string(40, RO)
    ACKT = menu(menus.YES_NO, RO, menus.YES)
    LCNT = PACT = PUTF = RPRO = integer(Dbf.UCHAR, RO)
    UDF = integer(Dbf.UCHAR, PP, 1)
    UDFS = menu(menus.SEVERITY, default=Severity.INVALID.value)
    UTAG = integer(Dbf.UINT64, RO)
    FLNK = fwdlink()

    db: RecordOwner = state(None)  # type: ignore[assignment]
    info: Mapping[str, str] = state(MappingProxyType({}))
    stamp: Stamp = state((0, 0))
    _value_monitors: tuple[Monitor, ...] = state(())
    _field_monitors: dict[str, tuple[Monitor, ...]] | None = state(None)

    def __init__(self, db: RecordOwner, name: str) -> None:
        kind = type(self)
        any(map(setattr, repeat(self), kind.slot_names, kind.slot_defaults))  # a loop that runs in C
        self.db = db
        self.NAME = name

    def __repr__(self) -> str:
        return f"<{self.RTYP} {self.NAME}>"

    @property
    def time(self) -> float:
        """The timestamp in POSIX seconds."""
        return self.stamp[0] + EPICS_EPOCH + self.stamp[1] / 1e9

    def alarm(self, status: int, severity: int, message: str = "") -> bool:
        """Raise an alarm for this cycle. The first of the highest severity wins: True if this did."""
        if severity <= self.NSEV:
            return False
        self.NSTA = status
        self.NSEV = severity
        self.NAMSG = fit(message, 39)
        return True

    def commit_alarm(self) -> int:
        """Make this cycle's alarm the record's. Returns DBE_ALARM if that changed anything."""
        if not (self.NSTA or self.STAT or self.NSEV or self.SEVR):
            return 0
        status, severity = self.NSTA, min(self.NSEV, _INVALID)
        events = DBE_ALARM if self.NAMSG != self.AMSG or severity != self.SEVR else 0
        if status != self.STAT:
            events |= DBE_VALUE
        severity_changed = severity != self.SEVR
        self.STAT, self.SEVR, self.AMSG = status, severity, self.NAMSG
        self.NSTA = self.NSEV = _NO_ALARM
        self.NAMSG = ""
        if not events:
            return 0
        if severity_changed:
            self.post("SEVR", DBE_VALUE)
        self.post("STAT", events)
        self.post("AMSG", events)
        if not self.ACKT or severity >= self.ACKS:
            self.ACKS = severity
            self.post("ACKS", DBE_VALUE)
        return DBE_ALARM

    def acknowledge(self, severity: int) -> None:
        if severity >= self.ACKS:
            self.ACKS = _NO_ALARM
            self.post("ACKS", DBE_VALUE | DBE_ALARM)
            self.post_all(DBE_ALARM)

    def acknowledge_transients(self, needed: int) -> None:
        if needed == self.ACKT:
            return
        self.ACKT = needed
        self.post("ACKT", DBE_VALUE | DBE_ALARM)
        if not needed and self.ACKS > self.SEVR:
            self.ACKS = self.SEVR
            self.post("ACKS", DBE_VALUE | DBE_ALARM)
        self.post_all(DBE_ALARM)

    def add_monitor(self, field: str, monitor: Monitor) -> None:
        if field == "VAL":
            self._value_monitors += (monitor,)
            return
        if self._field_monitors is None:
            self._field_monitors = {}
        self._field_monitors[field] = (*self._field_monitors.get(field, ()), monitor)

    def remove_monitor(self, field: str, monitor: Monitor) -> None:
        if field == "VAL":
            self._value_monitors = tuple(other for other in self._value_monitors if other is not monitor)
        elif self._field_monitors is not None:
            others = tuple(other for other in self._field_monitors.pop(field, ()) if other is not monitor)
            if others:
                self._field_monitors[field] = others
            elif not self._field_monitors:
                self._field_monitors = None

    def post_value(self, events: int) -> None:
        """Tell the monitors of VAL. This is the server's hot path: see `Monitor`."""
        packed_by = None
        for monitor in self._value_monitors:
            if monitor.mask & events:
                out = monitor.out
                if out is None:
                    monitor.notify(events)
                    continue
                if not out:
                    monitor.wake()
                if monitor.pack is not packed_by:
                    packed_by = monitor.pack
                    seconds, nanoseconds = self.stamp
                    payload = packed_by(self.STAT, self.SEVR, seconds, nanoseconds, self.VAL)
                out += monitor.header
                out += payload

    def post(self, field: str, events: int) -> None:
        if field == "VAL":
            self.post_value(events)
        elif self._field_monitors is not None:
            for monitor in self._field_monitors.get(field, ()):
                if monitor.mask & events:
                    monitor.notify(events)

    def post_all(self, events: int) -> None:
        self.post_value(events)
        for field in list(self._field_monitors or ()):
            self.post(field, events)
