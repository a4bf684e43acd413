"""Writing the appliance's raw format: escaped protobuf messages, one to a line."""

import functools
import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Final

import numpy as np

from archiver.formats.lines import PADDING, WHITE_SPACE, scalar_lines, varints, zigzag
from archiver.formats.messages import message_classes
from archiver.retrieval.query import Reply
from archiver.samples import Kind, Sample, Series, regroup
from archiver.times import SECOND

_BLOCK: Final = 16_384
_WORTH_VECTORS: Final = 32
_FIXED: Final = {
    Kind.SCALAR_FLOAT: (b"\x1d", struct.Struct("<f")),
    Kind.SCALAR_INT: (b"\x1d", struct.Struct("<i")),
    Kind.SCALAR_DOUBLE: (b"\x19", struct.Struct("<d")),
    Kind.SCALAR_BYTE: (b"\x1a\x01", struct.Struct("b")),
}


def year_start(year: int) -> int:
    return int(np.datetime64(year - 1970, "Y").astype("datetime64[s]").astype(np.int64)) * SECOND


def year_of(time: int) -> int:
    return int(np.datetime64(time // SECOND, "s").astype("datetime64[Y]").astype(np.int64)) + 1970


def encode(replies: Iterable[Reply]) -> Iterator[bytes]:
    separator = b""
    for reply in replies:
        current = None
        for year, series in _by_year(regroup(reply.parts, _BLOCK)):
            if year != current:
                yield separator + _header(reply, year)
                separator, current = b"\n", year
            yield from _lines(series, year_start(year))
        if current is None:
            yield separator + _header(reply, year_of(reply.start))
            separator = b"\n"


def _by_year(parts: Iterable[Series]) -> Iterator[tuple[int, Series]]:
    for part in parts:
        while len(part):
            year = year_of(part.first)
            cut = int(part.time.searchsorted(year_start(year + 1)))
            yield year, part[:cut]
            part = part[cut:]


def _lines(series: Series, start: int) -> Iterator[bytes]:
    at = 0
    if series.kind.is_number:
        # Long runs without extra fields go the fast way.
        bounds = [-1, *(index for index, _ in series.extras()), len(series)]
        for place in np.flatnonzero(np.diff(bounds) > _WORTH_VECTORS).tolist():
            first, end = bounds[place] + 1, bounds[place + 1]
            if at < first:
                yield _one_by_one(series[at:first], start)
            yield scalar_lines(series[first:end], start)
            at = end
    if at < len(series):
        yield _one_by_one(series[at:], start)


def _one_by_one(series: Series, start: int) -> bytes:
    message = message_classes()[series.kind.name]
    return b"".join([_line(_message(message, series.kind, sample, start), PADDING) for sample in series])


def _header(reply: Reply, year: int) -> bytes:
    header = message_classes()["Header"](
        type=reply.kind, pvname=reply.name.encode(), year=year, elements=reply.count
    )
    _add_fields(header, reply.meta)
    return _line(header.SerializeToString(), _year_field(year))  # a field may be repeated


@functools.lru_cache
def _year_field(year: int) -> bytes:
    return bytes(message_classes()["Header"](year=year).SerializePartialToString())


@functools.lru_cache
def _alarm_fields(message: Any, severity: int, status: int) -> bytes:
    return bytes(message(severity=severity or None, status=status or None).SerializePartialToString())


def _message(message: Any, kind: Kind, sample: Sample, start: int) -> bytes:
    """Protobuf writes all but the value, since it would take an array one element at a time."""
    seconds, nanos = divmod(sample.time - start, SECOND)
    coded: bytes = message(seconds=seconds, nano=nanos).SerializePartialToString() + _value(
        kind, sample.value
    )
    if sample.severity or sample.status:
        coded += _alarm_fields(message, sample.severity, sample.status)
    if extra := sample.extra:
        rest = message(repeats=extra.repeats or None, changed=extra.changed)
        _add_fields(rest, extra.fields)
        coded += rest.SerializePartialToString()
    return coded


def _value(kind: Kind, value: Any) -> bytes:
    if kind in _FIXED:
        tag, layout = _FIXED[kind]
        return tag + layout.pack(value)
    if kind.is_text:
        return b"".join(
            _delimited(b"\x1a", text.encode()) for text in (value if kind.is_waveform else [value])
        )
    if not kind.is_waveform:
        return b"\x18" + _varint(2 * value if value >= 0 else -2 * value - 1)
    if kind in (Kind.WAVEFORM_SHORT, Kind.WAVEFORM_ENUM):
        packed = varints(zigzag(value))
    else:
        packed = value.astype(kind.dtype.newbyteorder("<"), copy=False).tobytes()
    return _delimited(b"\x1a", packed) if packed or kind == Kind.WAVEFORM_BYTE else b""


def _add_fields(message: Any, fields: Mapping[str, str]) -> None:
    for name, text in fields.items():
        message.fields.add(name=name.encode(), val=text.encode())


def _delimited(tag: bytes, content: bytes) -> bytes:
    return tag + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    coded = bytearray()
    while number > 0x7F:
        coded.append(number & 0x7F | 0x80)
        number >>= 7
    coded.append(number)
    return bytes(coded)


def _line(message: bytes, harmless: bytes) -> bytes:
    """`harmless` is appended if the line would otherwise end in white space."""
    if message[-1] in WHITE_SPACE:
        message += harmless
    escaped = message.replace(b"\x1b", b"\x1b\x01").replace(b"\n", b"\x1b\x02").replace(b"\r", b"\x1b\x03")
    return escaped + b"\n"
