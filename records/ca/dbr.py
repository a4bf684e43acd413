"""The DBR structures in which Channel Access carries values, as the server writes and reads them."""

import math
import struct
from typing import Any, Final

import numpy as np

from records.core.channel import Channel
from records.core.convert import NATIVE_TYPES, STRING, STRING_SIZE, Dbf, cast, decode, encode
from records.core.errors import ConversionError
from records.core.monitor import Pack

# A DBR type is a family plus a value type.
VALUE_TYPES: Final = (STRING, Dbf.SHORT, Dbf.FLOAT, Dbf.ENUM, Dbf.UCHAR, Dbf.LONG, Dbf.DOUBLE)
DBR_STRING, DBR_SHORT, DBR_FLOAT, DBR_ENUM, DBR_CHAR, DBR_LONG, DBR_DOUBLE = range(7)
PLAIN, STS, TIME, GR, CTRL = range(0, 35, 7)
PUT_ACKT, PUT_ACKS, STSACK_STRING, CLASS_NAME = range(35, 39)

MAX_STATES: Final = 16
STATE_SIZE: Final = 26
MAX_AS_TEXT: Final = 100_000  # numbers converted to or from text at once: more would stall the IOC

_CODES: Final = ("40s", "h", "f", "H", "B", "i", "d")
WIRE_DTYPES: Final = tuple(np.dtype(code) for code in ("S40", ">i2", ">f4", ">u2", "u1", ">i4", ">f8"))
SCALARS: Final = tuple(struct.Struct(">" + code) for code in _CODES)


def _graphic(limits: int) -> tuple[str, ...]:
    return (
        "HH", f"HH8s{limits}h", f"HHh2x8s{limits}f", f"HHh{MAX_STATES * STATE_SIZE}s", f"HH8s{limits}Bx",
        f"HH8s{limits}i", f"HHh2x8s{limits}d",
    )  # fmt: skip


# What comes before the values, for each DBR type.
PREFIXES: Final = tuple(
    struct.Struct(">" + layout)
    for layout in (
        *[""] * 7,
        *("HH" + pad for pad in ("", "", "", "", "x", "", "4x")),
        *("HHII" + pad for pad in ("", "2x", "", "2x", "3x", "", "4x")),
        *_graphic(6),
        *_graphic(8),
        "", "", "HHHH", "",
    )
)  # fmt: skip

_NATIVE: Final = {dbf: VALUE_TYPES.index(native) for dbf, native in NATIVE_TYPES.items()}

# The TIME types into which a record can pack its VAL as it stands, and the field types that each holds.
_PACKERS: Final[dict[int, tuple[Pack, frozenset[Dbf]]]] = {
    TIME + DBR_DOUBLE: (struct.Struct(">HHII4xd").pack, frozenset(_NATIVE)),
    TIME + DBR_LONG: (struct.Struct(">HHIIi").pack, frozenset({Dbf.SHORT, Dbf.USHORT, Dbf.LONG, Dbf.ENUM})),
    TIME + DBR_ENUM: (struct.Struct(">HHII2xH").pack, frozenset({Dbf.USHORT, Dbf.ENUM})),
}


def native_type(dbf: Dbf) -> int:
    return _NATIVE.get(dbf, DBR_STRING)


def value_type(dbr: int) -> int:
    return dbr % 7 if dbr < PUT_ACKT else DBR_ENUM if dbr < STSACK_STRING else DBR_STRING


def is_readable(dbr: int) -> bool:
    return dbr < PUT_ACKT or dbr in (STSACK_STRING, CLASS_NAME)


def is_too_much_text(channel: Channel, dbr: int, count: int) -> bool:
    converts = dbr != CLASS_NAME and value_type(dbr) == DBR_STRING and channel.dbf is not STRING
    return converts and (count or channel.capacity) > MAX_AS_TEXT


def size_of(dbr: int, count: int) -> int:
    return PREFIXES[dbr].size + max(count, 1) * WIRE_DTYPES[value_type(dbr)].itemsize


def direct_packer(channel: Channel, dbr: int) -> Pack | None:
    """A function that makes the 16 or 24 bytes of an event from the record's own fields, if one can."""
    pack, types = _PACKERS.get(dbr, (None, frozenset()))
    return pack if channel.dbf in types and channel.is_plain_value else None


def read(channel: Channel, dbr: int, count: int) -> tuple[int, bytes]:
    """The element count and payload of a reply. A `count` of 0 means as many as there are.

    Raises ConversionError.
    """
    if dbr == CLASS_NAME:
        return 1, SCALARS[DBR_STRING].pack(encode(channel.record.RTYP))
    kind = value_type(dbr)
    if not (channel.is_array or channel.is_empty):
        try:
            value = channel.get(VALUE_TYPES[kind])
            return 1, _prefix(channel, dbr) + SCALARS[kind].pack(value if kind else encode(value))
        except (struct.error, TypeError, AttributeError) as error:  # a user's record type can hold anything
            raise ConversionError(f"{channel.name} holds a value that is not of its type: {error}") from None
    values = channel.get_array(VALUE_TYPES[kind], count or None)
    count = count or len(values)
    if kind == DBR_STRING:
        values = np.array([encode(text) for text in values], "S40")
    padding = bytes((max(count, 1) - len(values)) * WIRE_DTYPES[kind].itemsize)
    return count, b"".join((_prefix(channel, dbr), values.astype(WIRE_DTYPES[kind]).data, padding))


def _prefix(channel: Channel, dbr: int) -> bytes:
    record, pack = channel.record, PREFIXES[dbr].pack
    if dbr < STS:
        return b""
    if TIME <= dbr < GR:
        return pack(record.STAT, record.SEVR, *record.stamp)
    if dbr == STSACK_STRING:
        return pack(record.STAT, record.SEVR, record.ACKT, record.ACKS)
    kind = dbr % 7
    if dbr < TIME or kind == DBR_STRING:
        return pack(record.STAT, record.SEVR)
    if kind == DBR_ENUM:
        states = channel.states()[:MAX_STATES]
        names = b"".join(encode(name)[: STATE_SIZE - 1].ljust(STATE_SIZE, b"\0") for name in states)
        return pack(record.STAT, record.SEVR, len(states), names)
    meta = channel.meta()
    limits = [*meta.display[::-1], *meta.alarm[::-1], *(meta.control[::-1] if dbr >= CTRL else ())]
    units = encode(meta.units)[:7]
    if kind in (DBR_FLOAT, DBR_DOUBLE):
        precision = (meta.precision or 0) if channel.dbf in (Dbf.FLOAT, Dbf.DOUBLE) else 0
        return pack(record.STAT, record.SEVR, precision, units, *(cast(x, VALUE_TYPES[kind]) for x in limits))
    limits[2:6] = [0 if math.isnan(x) else x for x in limits[2:6]]  # integers have no NaN for an unused alarm
    whole = (cast(cast(float(x), Dbf.LONG), VALUE_TYPES[kind]) for x in limits)
    return pack(record.STAT, record.SEVR, units, *whole)


def written_value(dbr: int, count: int, payload: bytes) -> Any:
    """What a client wrote: one value for a count of 1, else an array. Raises ValueError if it is short."""
    kind = value_type(dbr)
    payload = payload[PREFIXES[dbr].size :]
    if kind == DBR_STRING and count == 1:  # clients send a single string without its padding
        return decode(payload[: STRING_SIZE - 1])
    if len(payload) < count * WIRE_DTYPES[kind].itemsize:
        raise ValueError(f"{len(payload)} bytes cannot hold {count} elements")
    if count == 1:
        return SCALARS[kind].unpack_from(payload)[0]
    values = np.frombuffer(payload, WIRE_DTYPES[kind], count)
    if kind == DBR_STRING:
        return np.array([decode(text[: STRING_SIZE - 1]) for text in values.tolist()], object)
    return values
