"""Answers as JSON, the same over HTTP and from `iocsuite shots --json`. NaN becomes null."""

from typing import Any, NamedTuple

import numpy as np

from archiver.shots.archive import Series, Shot, Values
from archiver.times import iso

Json = dict[str, Any]


def _numbers(values: Values) -> list[float | None]:
    """With the digits that a 32-bit value has, and no more."""
    return [None if text == "nan" else float(text) for text in values.astype(str).tolist()]


def shot_json(shot: Shot) -> Json:
    signals = {name: _numbers(values) for name, values in shot.signals.items()}
    return vars(shot) | {"time": iso(shot.time_ns), "signals": signals}


def series_json(series: Series) -> Json:
    return {
        "events": series.events.tolist(),
        "times_ns": series.times_ns.tolist(),
        "signals": dict(zip(series.names, map(_numbers, series.values.T), strict=True)),
    }


def row_json(row: NamedTuple) -> Json:
    """Each time comes as text too, since JavaScript's numbers cannot hold nanoseconds."""
    fields = row._asdict()
    times = {
        key[:-3]: iso(value) for key, value in fields.items() if key in ("time_ns", "start_ns", "end_ns")
    }
    reals = {
        key: _numbers(np.array([value], np.float32))[0]
        for key, value in fields.items()
        if type(value) is float
    }
    return fields | times | reals
