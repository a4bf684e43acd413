"""ClickHouse's Native format: blocks of named columns. No I/O."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Final

import numpy as np

from archiver.samples import Array, objects

# A String column is an array of bytes objects, and an Array column has two dimensions.
Columns = dict[str, Array]

_NAMES: Final = {"u": "UInt", "i": "Int", "f": "Float"}
_TYPES: Final = {
    f"{name}{8 * size}".encode(): np.dtype(f"<{code}{size}")
    for code, name in _NAMES.items()
    for size in ((4, 8) if code == "f" else (1, 2, 4, 8))
}


def strings(texts: Iterable[str]) -> Array:
    return objects([text.encode(errors="surrogatepass") for text in texts])


def text(content: bytes) -> str:
    return content.decode(errors="surrogatepass")


def blanks(count: int) -> Array:
    column = np.empty(count, object)
    column.fill(b"")
    return column


def encode(columns: Mapping[str, Array]) -> bytes:
    """One block."""
    pieces = [_varint(len(columns)), _varint(len(next(iter(columns.values()))))]
    for name, column in columns.items():
        kind, content = _pack(column)
        pieces += _string(name.encode()), _string(kind.encode()), content
    return b"".join(pieces)


def decode(data: bytes) -> Columns:
    """Any number of blocks of numbers and strings as one. It is empty without rows. Raises ValueError."""
    try:
        return joined(_Reader(data).blocks())
    except (IndexError, KeyError, OverflowError):
        raise ValueError("not the Native format") from None


def joined(blocks: Iterable[Columns]) -> Columns:
    full = [block for block in blocks if block and len(next(iter(block.values())))]
    return {name: np.concatenate([block[name] for block in full]) for name in full[0]} if full else {}


def _pack(column: Array) -> tuple[str, bytes]:
    if column.dtype == object:
        items = column.tolist()
        return "String", b"".join(map(_string, items)) if any(items) else bytes(len(items))
    kind = f"{_NAMES[column.dtype.kind]}{8 * column.itemsize}"
    content = column.astype(column.dtype.newbyteorder("<"), copy=False).tobytes()
    if column.ndim == 1:
        return kind, content
    ends = np.arange(1, len(column) + 1) * column.shape[1]
    return f"Array({kind})", ends.astype("<u8").tobytes() + content


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _string(content: bytes) -> bytes:
    return _varint(len(content)) + content


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def blocks(self) -> Iterator[Columns]:
        while self._at < len(self._data):
            width, rows = self._varint(), self._varint()
            yield {self._string().decode(): self._column(self._string(), rows) for _ in range(width)}

    def _column(self, kind: bytes, rows: int) -> Array:
        if kind != b"String":
            column = np.frombuffer(self._data, _TYPES[kind], rows, self._at)
            self._at += column.nbytes
            return column
        if self._data.count(0, self._at, self._at + rows) == rows:
            self._at += rows
            return blanks(rows)
        return objects([self._string() for _ in range(rows)])

    def _string(self) -> bytes:
        size = self._varint()
        self._at += size
        if self._at > len(self._data):
            raise IndexError
        return self._data[self._at - size : self._at]

    def _varint(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            byte = self._data[self._at]
            self._at += 1
            number |= (byte & 127) << shift
            if byte < 128:
                return number
        raise OverflowError
