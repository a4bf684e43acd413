"""Samples as rows of the table `samples`. This is part of the format. No I/O."""

import json
from collections.abc import Iterator
from typing import Final

import numpy as np

from archiver.samples import Array, Extra, Kind, Series, objects, runs
from archiver.store.clickhouse import native
from archiver.store.model import SCALARS, Batch

NAMES: Final = "time, generation, kind, value, severity, status, data, fields"


def of_series(pv: int, series: Series) -> native.Columns:
    """All columns but `generation`."""
    count, fields = len(series), native.blanks(len(series))
    for index, extra in series.extras():
        content = {"fields": extra.fields, "changed": extra.changed, "repeats": extra.repeats}
        fields[index] = json.dumps(content, separators=(",", ":")).encode()
    return {
        "time": series.time.astype(np.int64, copy=False),
        "value": series.numbers(),
        "pv": np.full(count, pv, np.uint32),
        "severity": series.severity,
        "status": series.status,
        "kind": np.full(count, series.kind, np.uint8),
        "data": _data(series),
        "fields": fields,
    }


def of_batch(batch: Batch) -> Iterator[native.Columns]:
    empty = native.blanks(len(batch.scalars))
    yield {name: batch.scalars[name] for name in SCALARS.names or ()} | {"data": empty, "fields": empty}
    for pv, parts in batch.series.items():
        yield from (of_series(pv, part) for part in parts)


def to_series(rows: native.Columns) -> Iterator[Series]:
    """Rows of one PV, in any order. Of those with the same time, the oldest generation counts."""
    if not rows:
        return
    if not (np.diff(rows["time"]) > 0).all():
        order = np.lexsort((rows["generation"], rows["time"]))
        order = order[np.diff(rows["time"][order], prepend=-1) != 0]
        rows = {name: column[order] for name, column in rows.items()}
    for run in runs(rows["kind"]):
        kind, fields, extra = Kind(rows["kind"][run.start]), rows["fields"][run], None
        if len(marked := np.flatnonzero(fields)):
            extra = np.full(len(fields), None)
            extra[marked] = [Extra(**json.loads(each)) for each in fields[marked]]
        value = rows["value"][run].astype(kind.dtype) if kind.is_number else _values(kind, rows["data"][run])
        yield Series(kind, rows["time"][run], value, rows["severity"][run], rows["status"][run], extra)


def _data(series: Series) -> Array:
    kind = series.kind
    if kind.is_number:
        return native.blanks(len(series))
    if kind.is_text:
        return native.strings(json.dumps(list(each)) if kind.is_waveform else each for each in series.value)
    return objects([each.astype(kind.dtype.newbyteorder("<"), copy=False).tobytes() for each in series.value])


def _values(kind: Kind, data: Array) -> Array:
    if kind.is_text:
        return objects(
            [objects(json.loads(each)) if kind.is_waveform else native.text(each) for each in data]
        )
    return objects([np.frombuffer(each, kind.dtype.newbyteorder("<")).astype(kind.dtype) for each in data])
