"""Values as the client reads and writes them. No I/O."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Final, NamedTuple

import numpy as np

from records.ca import dbr
from records.ca.wire import ProtocolError
from records.core.common import EPICS_EPOCH
from records.core.convert import STRING_SIZE, Array, decode, encode
from records.core.meta import NO_ALARM_LIMITS

EPOCH_NS: Final = EPICS_EPOCH * 1_000_000_000
NATIVE_DTYPES: Final = tuple(dtype.newbyteorder("=") for dtype in dbr.WIRE_DTYPES)


class ValueType(IntEnum):
    """The types in which Channel Access carries values, numbered as DBR_STRING to DBR_DOUBLE."""

    STRING = 0
    SHORT = 1
    FLOAT = 2
    ENUM = 3
    CHAR = 4  # unsigned
    LONG = 5
    DOUBLE = 6


class Reading(NamedTuple):
    """A value with its alarm and timestamp.

    `value` is a float, int or str; for a PV of more than one element it is a numpy array of the present
    elements. Text is UTF-8, and other bytes survive as surrogates. `time_ns` is POSIX time: a record
    that has never processed says 1990-01-01.
    """

    value: Any
    severity: int
    status: int
    time_ns: int


@dataclass(frozen=True, slots=True)
class Metadata:
    """What DBR_CTRL says of a PV. Unused alarm limits are NaN for reals, but 0 for integers."""

    units: str = ""
    precision: int | None = None  # only reals have one
    display: tuple[float, float] = (0, 0)  # low, high
    control: tuple[float, float] = (0, 0)
    alarm: tuple[float, float, float, float] = NO_ALARM_LIMITS  # LOLO, LOW, HIGH, HIHI
    states: tuple[str, ...] = ()  # of an enum


def whole_payload(data_type: int, count: int, payload: bytes) -> bytes:
    """`payload` with room for `count` elements. Servers may leave off the end of a single string."""
    prefix = dbr.PREFIXES[data_type].size
    size = prefix + count * dbr.WIRE_DTYPES[data_type % 7].itemsize
    if len(payload) >= size:
        return payload
    if data_type % 7 == dbr.DBR_STRING and count == 1 and len(payload) > prefix:
        return payload.ljust(size, b"\0")
    raise ProtocolError(f"{len(payload)} bytes cannot hold {count} elements of DBR type {data_type}")


def reading_of(data_type: int, count: int, payload: bytes, is_array: bool) -> Reading:
    """Decode a DBR_TIME payload. Raises ProtocolError."""
    kind, prefix = data_type - dbr.TIME, dbr.PREFIXES[data_type]
    payload = whole_payload(data_type, count if is_array else 1, payload)
    status, severity, seconds, nanoseconds = prefix.unpack_from(payload)
    value: Any
    if is_array:
        value = np.frombuffer(payload, dbr.WIRE_DTYPES[kind], count, prefix.size)
        value = value.astype(NATIVE_DTYPES[kind]) if kind else np.array([*map(decode, value)], object)
    else:
        (value,) = dbr.SCALARS[kind].unpack_from(payload, prefix.size)
        value = value if kind else decode(value)
    return Reading(value, severity, status, EPOCH_NS + seconds * 1_000_000_000 + nanoseconds)


def metadata_of(data_type: int, payload: bytes) -> Metadata:
    """Decode a DBR_CTRL payload. Raises ProtocolError."""
    kind = data_type - dbr.CTRL
    _, _, *fields = dbr.PREFIXES[data_type].unpack_from(whole_payload(data_type, 0, payload))
    if kind == dbr.DBR_STRING:
        return Metadata()
    if kind == dbr.DBR_ENUM:
        count, names = fields
        starts = range(0, min(count, dbr.MAX_STATES) * dbr.STATE_SIZE, dbr.STATE_SIZE)
        return Metadata(states=tuple(decode(names[at : at + dbr.STATE_SIZE]) for at in starts))
    precision = fields.pop(0) if kind in (dbr.DBR_FLOAT, dbr.DBR_DOUBLE) else None
    units, top, bottom, hihi, high, low, lolo, highest, lowest = fields
    return Metadata(decode(units), precision, (bottom, top), (lowest, highest), (lolo, low, high, hihi))


def request_of(value: Any, native: int, capacity: int) -> tuple[int, int, bytes]:
    """The DBR type, count and payload of a put. Raises ValueError.

    A value goes in the PV's own type where that loses nothing. Otherwise the server converts it.
    """
    if isinstance(value, str) and native == dbr.DBR_CHAR and capacity > 1:
        value = encode(value) + b"\0"
    values = np.frombuffer(value, np.uint8) if isinstance(value, bytes | bytearray) else np.asarray(value)
    if values.dtype.kind == "O":
        values = np.array(values.tolist())
    values = values.reshape(-1)
    if values.dtype.kind not in "biufU":
        raise ValueError(f"expected numbers or text, found {value!r:.60}")
    if len(values) > capacity:
        raise ValueError(f"{len(values)} elements do not fit in {capacity}")
    if values.dtype.kind == "U" or native == dbr.DBR_STRING or _needs_digits(values):
        return dbr.DBR_STRING, len(values), b"".join(_string(str(item)) for item in values.tolist())
    if values.dtype == np.int8 and native == dbr.DBR_CHAR:
        values = values.view(np.uint8)
    with np.errstate(invalid="ignore", over="ignore"):
        converted = values.astype(dbr.WIRE_DTYPES[native])
    if native == dbr.DBR_FLOAT or np.array_equal(converted, values):
        return native, len(values), converted.tobytes()
    return dbr.DBR_DOUBLE, len(values), values.astype(">f8").tobytes()


def _needs_digits(values: Array) -> bool:
    """A 64-bit integer that a double would round reaches its record exactly as text."""
    return values.dtype.kind in "iu" and len(values) == 1 and abs(int(values[0])) > 2**53


def _string(text: str) -> bytes:
    data = encode(text)
    if len(data) >= STRING_SIZE:
        raise ValueError(f"{text!r:.60} is longer than {STRING_SIZE - 1} bytes; NAME.FIELD$ may take it")
    return data.ljust(STRING_SIZE, b"\0")
