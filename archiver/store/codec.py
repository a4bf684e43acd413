"""A series as bytes. This is part of the store's format: see docs/archiver-store.md."""

import json
import struct
import zlib
from typing import Any, Final

import numpy as np
from pcodec import ChunkConfig, standalone

from archiver.samples import Array, Extra, Kind, Series, objects

_WORD: Final = struct.Struct("<I")
_HEAD: Final = struct.Struct("<B5I")  # the kind, and the size of each section
_PLAIN: Final = b"\0"
_PCO: Final = b"\1"
_TABLE: Final = b"\2"
_WORTH_COMPRESSING: Final = 8
# Level 4 is within 2% of the default's size on chunks of this length, and takes a quarter of the time.
_USUAL: Final = ChunkConfig(compression_level=4)
_JSON: Final = json.JSONEncoder(separators=(",", ":"), check_circular=False)


class Damaged(Exception):
    """Stored bytes are not what was written."""


def checksummed(payload: bytes) -> bytes:
    return _WORD.pack(zlib.crc32(payload)) + payload


def verified(blob: object) -> memoryview:
    """The payload of what `checksummed` returned."""
    if not isinstance(blob, bytes) or len(blob) <= _WORD.size:
        raise Damaged("the data is missing")
    payload = memoryview(blob)[_WORD.size :]
    if zlib.crc32(payload) != _WORD.unpack_from(blob)[0]:
        raise Damaged("the checksum does not match")
    return payload


def encode(series: Series) -> bytes:
    kind = series.kind
    alarms = series.severity.astype(np.uint32) << 16 | series.status
    elements = np.concatenate(series.value.tolist()) if kind.is_waveform else series.value
    extras = [[index, extra.fields, extra.changed, extra.repeats] for index, extra in series.extras()]
    sections = (
        _pack_numbers(series.time),
        _pack_numbers(alarms) if alarms.any() else b"",
        _pack_numbers(np.array([len(each) for each in series.value], np.uint32)) if kind.is_waveform else b"",
        _pack_json(elements.tolist()) if kind.is_text else _pack_numbers(elements),
        _pack_json(extras) if extras else b"",
    )
    return checksummed(b"".join((_HEAD.pack(kind, *map(len, sections)), *sections)))


def decode(blob: object) -> Series:
    payload = verified(blob)
    number, *sizes = _HEAD.unpack_from(payload)
    kind, at, sections = Kind(number), _HEAD.size, []
    for size in sizes:
        sections.append(payload[at : at + size])
        at += size
    times, alarms, lengths, elements, extras = sections
    time = _unpack_numbers(times, np.dtype("i8"))
    value = objects(_unpack_json(elements)) if kind.is_text else _unpack_numbers(elements, kind.dtype)
    if kind.is_waveform:
        value = objects(np.split(value, _unpack_numbers(lengths, np.dtype("u4")).cumsum()[:-1].tolist()))
    extra = None
    if extras:
        extra = np.full(len(time), None)
        for index, *content in _unpack_json(extras):
            extra[index] = Extra(*content)
    if not alarms:
        quiet = np.zeros(len(time), np.uint16)
        return Series(kind, time, value, quiet, quiet, extra)
    both = _unpack_numbers(alarms, np.dtype("u4"))
    return Series(kind, time, value, (both >> 16).astype(np.uint16), both.astype(np.uint16), extra)


def _pack_numbers(numbers: Array) -> bytes:
    if len(numbers) < _WORTH_COMPRESSING:
        return _PLAIN + numbers.astype(numbers.dtype.newbyteorder("<")).tobytes()
    numbers = np.ascontiguousarray(numbers, np.int16 if numbers.itemsize == 1 else None)
    packed: bytes = standalone.simple_compress(numbers, _USUAL)
    # ADC counts times a slope plus an offset look like noise in every bit, but take few distinct values.
    if numbers.dtype.kind == "f" and len(packed) > len(numbers) and _repetitive(numbers):
        return min(_PCO + packed, _pack_by_table(numbers), key=len)
    return _PCO + packed


def _repetitive(numbers: Array) -> bool:
    ordered = np.sort(numbers[:4096])
    return bool(np.count_nonzero(ordered[1:] != ordered[:-1]) < len(ordered) // 2)


def _pack_by_table(numbers: Array) -> bytes:
    distinct, places = np.unique(numbers.view(f"u{numbers.itemsize}"), return_inverse=True)
    table, rest = _pack_numbers(distinct), _pack_numbers(places.astype(np.uint32))
    return _TABLE + _WORD.pack(len(table)) + table + rest


def _unpack_numbers(section: memoryview, dtype: np.dtype[Any]) -> Array:
    method, content = bytes(section[:1]), section[1:]
    if method == _PLAIN:
        return np.frombuffer(content, dtype.newbyteorder("<")).astype(dtype)
    if method == _TABLE:
        end = _WORD.size + _WORD.unpack_from(content)[0]
        table = _unpack_numbers(content[_WORD.size : end], np.dtype(f"u{dtype.itemsize}"))
        return table.take(_unpack_numbers(content[end:], np.dtype("u4"))).view(dtype)
    numbers: Array = standalone.simple_decompress(bytes(content))
    return numbers.astype(dtype, copy=False)


def _pack_json(content: object) -> bytes:
    text = _JSON.encode(content).encode()
    # zlib takes longer to set up its usual tables than to compress one sample's fields.
    packer = zlib.compressobj(3, wbits=10, memLevel=2) if len(text) < 1024 else zlib.compressobj(3)
    return packer.compress(text) + packer.flush()


def _unpack_json(section: memoryview) -> Any:
    return json.loads(zlib.decompress(section))
