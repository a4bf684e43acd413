"""The device support that comes with base, beyond plain and raw soft channels."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Final
from weakref import WeakKeyDictionary

from records.core.alarm import Severity, Status
from records.core.common import Stamp, format_stamp
from records.core.convert import Dbf
from records.core.errors import ConversionError, DatabaseError
from records.core.notify import Notify
from records.links.db_link import DbLink
from records.types.device import DONE, FAILED, Device

if TYPE_CHECKING:
    from records.core.owner import RecordOwner
    from records.types.io import Input, Io, Output

log = logging.getLogger("records")

SOFT: Final = "Soft Channel"
RAW_SOFT: Final = "Raw Soft Channel"
ASYNC_SOFT: Final = "Async Soft Channel"
TIMESTAMP: Final = "Soft Timestamp"
GENERAL_TIME: Final = "General Time"
STDIO: Final = "stdio"
GETENV: Final = "getenv"
DB_STATE: Final = "Db State"
ADDRESSED: Final = frozenset({TIMESTAMP, GENERAL_TIME, STDIO, GETENV, DB_STATE})  # INP or OUT is "@..."

_states: WeakKeyDictionary[RecordOwner, dict[str, int]] = WeakKeyDictionary()


class _AsyncLink(Device):
    """Waits until the record at the other end of INP, or of a Channel Access OUT, has finished."""

    __slots__ = ("_reading",)

    def __init__(self) -> None:
        self._reading: tuple[Any, int, int, Stamp] | None = None

    def read(self, record: Input) -> int:
        link = record.INP
        if not isinstance(link, DbLink):
            return record.read_soft()
        if not record.PACT:
            Notify.process(link.channel, lambda _: record.db.defer(partial(self._take_reading, record, link)))
            record.PACT = 1
            return DONE
        if self._reading is None:
            record.alarm(Status.READ, Severity.INVALID)
            return FAILED
        value, status, severity, stamp = self._reading
        link.inherit(record, status, severity)
        if record.wants_device_time():
            record.stamp = stamp
        return record.take_linked(value)

    def _take_reading(self, record: Input, link: DbLink) -> None:
        source, self._reading = link.channel.record, None
        asked, held = record.link_types["VAL"]
        # Base cannot make a state of a short string here.
        if held is not Dbf.ENUM or not link.channel.field.size:
            with contextlib.suppress(ConversionError):
                self._reading = link.channel.get(asked), source.STAT, source.SEVR, source.stamp
        record.db.defer(partial(record.process_safely, resume=True))

    def write(self, record: Output) -> None:
        if record.PACT:
            return
        if record.OUT.direct:
            record.write_soft()
        elif (value := record.output_for(record.OUT)) is not None:
            resume = partial(record.db.defer, partial(record.process_safely, resume=True))
            record.PACT = int(record.OUT.put_with_callback(value, resume))


class _Immediate(Device):
    """Calls a function of the record, which gives an input its value."""

    __slots__ = ("_function",)

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def read(self, record: Input) -> int:
        value = self._function(record)
        return FAILED if value is None else record.accept(value)

    def write(self, record: Output) -> None:
        self._function(record)


def _seconds(stamp: Stamp) -> float:
    return stamp[0] + stamp[1] * 1e-9


def _timestamp(record: Input) -> float | str:
    record.take_stamp()
    return _seconds(record.stamp) if record.RTYP == "ai" else format_stamp(record.address, record.stamp)


def _getenv(record: Input) -> str | None:
    value = os.environ.get(record.address)
    if value is None:
        record.accept("")
        record.UDF = 1
        record.alarm(Status.UDF, record.UDFS, "No such ENV")
    return value


def _state(record: Io) -> int:
    states = _states.setdefault(record.db, {})
    if record.RTYP == "bo":
        states[record.address] = int(record.VAL != 0)
    return states.get(record.address, 0)


# Python has one clock, which cannot fail.
_GENERAL_TIME: Final[dict[str, dict[str, Callable[[Any], Any]]]] = {
    "ai": {"TIME": lambda record: _seconds(record.db.now())},
    "bo": {"RSTERRCNT": lambda _: None},
    "longin": {"GETERRCNT": lambda _: 0},
    "stringin": dict.fromkeys(("BESTTCP", "TOPTCP", "BESTTEP"), lambda _: "OS Clock"),
}
_STREAMS: Final[dict[str, Callable[[Any], Any]]] = {
    "stdout": lambda record: print(record.VAL, flush=True),
    "stderr": lambda record: print(record.VAL, file=sys.stderr, flush=True),
    "errlog": lambda record: log.warning("%s", record.VAL),
}


def built_in_device(record: Io) -> Device | None:
    """The device support that the record's DTYP names, if it is one of these. Raises DatabaseError."""
    if record.DTYP == ASYNC_SOFT:
        if isinstance(link := getattr(record, "INP", None), DbLink):
            link.text = f"{link.text.split()[0]} {link.severity_mode}"  # it processes, whatever it said
        return _AsyncLink()
    if record.DTYP == STDIO:
        return _one_of(_STREAMS, record.address)
    if record.DTYP == GENERAL_TIME:
        return _one_of(_GENERAL_TIME[record.RTYP], record.address.upper())
    functions: dict[str, Callable[[Any], Any]] = {TIMESTAMP: _timestamp, GETENV: _getenv, DB_STATE: _state}
    return _Immediate(functions[record.DTYP]) if record.DTYP in functions else None


def _one_of(functions: dict[str, Callable[[Any], Any]], address: str) -> Device:
    if address not in functions:
        raise DatabaseError(f"the address @{address} is not one of @{', @'.join(functions)}")
    return _Immediate(functions[address])
