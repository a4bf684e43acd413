"""Parquet, written as a stream of row groups. It needs the optional pyarrow."""

import io
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Final

import numpy as np

from archiver.errors import BadRequest
from archiver.retrieval.query import Reply
from archiver.samples import Kind, Series, common_kind, regroup

_ROW_GROUP: Final = 262_144
_ROW_GROUP_BYTES: Final = 8 << 20
# By whether a kind is text and whether it is a waveform.
_COLUMNS: Final = {
    (False, False): "value",
    (True, False): "text",
    (False, True): "values",
    (True, True): "texts",
}


class _Sink(io.RawIOBase):
    """Keeps what is written until it is taken."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._parts.append(bytes(data))
        return len(self._parts[-1])

    def take(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)


def _arrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise BadRequest("Parquet needs pyarrow: pip install 'iocsuite[parquet]'") from None
    return pyarrow


def encode(replies: Sequence[Reply]) -> Iterator[bytes]:
    """Values go in `value`. If PVs differ too much to share it, `text`, `values` and `texts` join it."""
    arrow = _arrow()
    families = defaultdict(list)
    for reply in replies:
        families[_COLUMNS[reply.kind.is_text, reply.kind.is_waveform]].append(reply.kind)
    kinds = {column: common_kind(members) for column, members in families.items()}
    schema = arrow.schema(
        [
            ("pv", arrow.dictionary(arrow.int32(), arrow.string())),
            ("time", arrow.timestamp("ns", "UTC")),
            *((column if len(kinds) > 1 else "value", _type(arrow, kind)) for column, kind in kinds.items()),
            ("severity", arrow.uint16()),
            ("status", arrow.uint16()),
        ],
        metadata={"pvs": json.dumps({reply.name: dict(reply.meta) for reply in replies})},
    )
    sink = _Sink()
    with arrow.parquet.ParquetWriter(sink, schema, compression="zstd") as writer:
        for reply in replies:
            own = _COLUMNS[reply.kind.is_text, reply.kind.is_waveform]
            for series in regroup(reply.parts, _ROW_GROUP, _ROW_GROUP_BYTES):
                values = [
                    _values(arrow, series.widened(kind)) if column == own else arrow.nulls(len(series))
                    for column, kind in kinds.items()
                ]
                name = arrow.DictionaryArray.from_arrays(np.zeros(len(series), np.int32), [reply.name])
                writer.write_table(
                    arrow.table([name, series.time, *values, series.severity, series.status], schema=schema)
                )
                yield sink.take()
    yield sink.take()


def _type(arrow: Any, kind: Kind) -> Any:
    element = arrow.string() if kind.is_text else arrow.from_numpy_dtype(kind.dtype)
    return arrow.list_(element) if kind.is_waveform else element


def _values(arrow: Any, series: Series) -> Any:
    return arrow.array(series.value, _type(arrow, series.kind))
