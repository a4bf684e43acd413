"""The values in PVWS messages. No I/O."""

import base64
import math
import re
from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from records.ca import Metadata, Reading, ValueType
from records.core.alarm import Status

Message = dict[str, Any]

DISCONNECTED: Final[Message] = {"severity": "UNDEFINED", "status": "", "value": "NaN"}

_SEVERITIES: Final = ("NONE", "MINOR", "MAJOR", "INVALID")
_STATUSES: Final = {int(status): status.name for status in Status if status}
_VTYPES: Final = {
    ValueType.STRING: "VString",
    ValueType.SHORT: "VShort",
    ValueType.FLOAT: "VFloat",
    ValueType.ENUM: "VEnum",
    ValueType.CHAR: "VByte",
    ValueType.LONG: "VInt",
    ValueType.DOUBLE: "VDouble",
}
_ARRAYS: Final = {
    ValueType.SHORT: ("b64srt", "<i2"),
    ValueType.FLOAT: ("b64flt", "<f4"),
    ValueType.ENUM: ("b64srt", "<i2"),
    ValueType.CHAR: ("b64byt", "u1"),
    ValueType.LONG: ("b64int", "<i4"),
    ValueType.DOUBLE: ("b64dbl", "<f8"),
}
_LIMITS: Final = ("min", "max", "alarm_low", "warn_low", "warn_high", "alarm_high")
_NUMBER: Final = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


def value_fields(kind: ValueType, reading: Reading, states: Sequence[str]) -> Message:
    """What every update of a connected PV has. `status` is an addition to PVWS."""
    seconds, nanos = divmod(reading.time_ns, 1_000_000_000)
    fields: Message = {
        "seconds": seconds,
        "nanos": nanos,
        "severity": _SEVERITIES[min(reading.severity, 3)],
        "status": _STATUSES.get(reading.status, ""),
    }
    value = reading.value
    if isinstance(value, np.ndarray):
        if kind is ValueType.STRING:
            return fields | {"text": "\n".join(map(_text, value))}
        key, dtype = _ARRAYS[kind]
        return fields | {key: base64.b64encode(value.astype(dtype).tobytes()).decode()}
    if kind is ValueType.STRING:
        return fields | {"text": _text(value)}
    if kind is ValueType.ENUM:
        name = states[value] if 0 <= value < len(states) else ""
        return fields | {"value": value, "text": _text(name) or str(value)}
    return fields | {"value": _number(value)}


def description_fields(kind: ValueType, is_array: bool, metadata: Metadata) -> Message:
    """What the first update of each connection adds."""
    fields: Message = {"vtype": _VTYPES[kind] + ("Array" if is_array else "")}
    if kind is ValueType.ENUM:
        return fields | {"labels": [*map(_text, metadata.states)]}
    if kind is ValueType.STRING:
        return fields
    limits = dict(zip(_LIMITS, map(_number, (*metadata.display, *metadata.alarm)), strict=True))
    return fields | {"units": _text(metadata.units), "precision": metadata.precision or 0} | limits


def value_to_write(given: object, kind: ValueType, is_array: bool, states: Sequence[str]) -> object:
    """A `write` message's value, as the PV takes it. Raises ValueError."""
    if isinstance(given, list) and is_array:
        return [value_to_write(item, kind, False, states) for item in given]
    if not isinstance(given, int | float | str):
        raise ValueError("expected a number or text")
    if kind is ValueType.STRING:
        return str(given)
    if isinstance(given, str) and kind is ValueType.CHAR and is_array:
        return given
    if isinstance(given, str) and is_array:
        items = given.strip(" []").replace(",", " ").split()
        return value_to_write(items, kind, True, states)
    if kind is not ValueType.ENUM:
        return _finite(given)
    if given in states:
        return states.index(given)
    try:
        index = _finite(given)
    except ValueError:
        index = -1
    if index != int(index) or not 0 <= index < (len(states) or 1 << 16):
        raise ValueError(f"expected one of {', '.join(filter(None, states))}; found {given!r:.40}")
    return int(index)


def _finite(given: float | str) -> float:
    try:
        if isinstance(given, str) and re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", given.strip()):
            return float(int(given, 16))
        if (not isinstance(given, str) or _NUMBER.fullmatch(given.strip())) and math.isfinite(float(given)):
            return float(given)
    except OverflowError:
        pass
    raise ValueError(f"expected a finite number, found {given!r:.40}")


def _number(value: float) -> float | str:
    """JSON has only finite numbers."""
    if math.isfinite(value):
        return value
    return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"


def _text(text: str) -> str:
    """Bytes that were not UTF-8 reach us as surrogates."""
    return text if text.isascii() else text.encode(errors="surrogateescape").decode(errors="replace")
