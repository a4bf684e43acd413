"""Shots as a table with a row for each: CSV or Parquet, as a stream."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from typing import Final

import numpy as np

from archiver.errors import BadRequest
from archiver.shots.archive import Series, ShotArchive
from archiver.shots.store import Span

MEDIA_TYPES: Final = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}
_HEAD: Final = ("event", "time", "destination")
_CSV_VALUES: Final = 20_000  # formatted at once, so that other threads get their turn


def table(
    archive: ShotArchive,
    format: str,
    patterns: Sequence[str],
    span: Span,
    reference: Callable[[], int | None],
) -> Iterator[bytes]:
    """All signals if there is no pattern. Whatever is wrong with the request is raised by the first piece."""
    if format not in MEDIA_TYPES:
        raise BadRequest(f"expected the format {' or '.join(MEDIA_TYPES)}, found {format[:40]!r}")
    patterns = patterns or ["*"]
    encode = _csv if format == "csv" else _parquet
    yield from encode(archive.names(patterns), archive.batches(patterns, span, reference()))


def _csv(names: Sequence[str], batches: Iterator[Series]) -> Iterator[bytes]:
    """A value that failed or was off is an empty cell."""
    yield _lines([[*_HEAD, *names]])
    step = max(_CSV_VALUES // len(names), 1)
    for batch in batches:
        times = np.datetime_as_string(batch.times_ns.astype("datetime64[ns]"), timezone="UTC")
        for first in range(0, len(times), step):
            part = slice(first, first + step)
            cells = np.where(np.isnan(batch.values[part]), "", batch.values[part].astype(str)).tolist()
            rows = zip(
                batch.events[part].tolist(),
                times[part].tolist(),
                batch.destinations[part],
                cells,
                strict=True,
            )
            yield _lines([[*head, *values] for *head, values in rows])


def _lines(rows: list[list[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _parquet(names: Sequence[str], batches: Iterator[Series]) -> Iterator[bytes]:
    try:
        import pyarrow as arrow
        from pyarrow.parquet import ParquetWriter
    except ImportError:
        raise BadRequest("Parquet needs pyarrow: pip install 'iocsuite[parquet]'") from None
    types = (arrow.int64(), arrow.timestamp("ns", "UTC"), arrow.string(), *[arrow.float32()] * len(names))
    schema, sink = arrow.schema(zip((*_HEAD, *names), types, strict=True)), io.BytesIO()
    with ParquetWriter(sink, schema, compression="zstd") as writer:
        for batch in _gathered(batches):
            columns = [np.concatenate(parts) for parts in zip(*batch, strict=True)]
            writer.write_table(arrow.table(columns, schema=schema))
            yield sink.getvalue()
            sink.seek(sink.truncate(0))  # the writer counts its own position
    yield sink.getvalue()


def _gathered(batches: Iterator[Series], rows: int = 8192) -> Iterator[list[list[np.ndarray]]]:
    """The columns of enough batches for a row group."""
    group, count = [], 0
    for batch in batches:
        group.append([batch.events, batch.times_ns, batch.destinations, *batch.values.T])
        if (count := count + len(batch.events)) >= rows:
            yield group
            group, count = [], 0
    if group:
        yield group
