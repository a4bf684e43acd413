"""Statistics of runs of samples, in a form that lets runs be combined exactly."""

from typing import Final, NamedTuple

import numpy as np

from archiver.samples import REGAINED, Array, Series, run_starts

# n counts the values that are not NaN, m2 sums their squared deviations, and final is the last of them.
MOMENTS: Final = np.dtype(
    [("bin", "i8"), ("severity", "u2"), ("reconnected", "?"), ("n", "i8")]
    + [(name, "f8") for name in ("sum", "m2", "min", "max", "final")]
)


class Summary(NamedTuple):
    """What is known of a stored chunk without decoding it. From `severity` on, it is a row of MOMENTS."""

    first: int
    last: int
    samples: int
    kind: int
    has_fields: bool
    severity: int
    reconnected: bool
    n: int
    sum: float
    m2: float
    min: float
    max: float
    final: float

    @classmethod
    def of(cls, series: Series) -> "Summary":
        moments = measure(series, np.zeros(1, np.intp))[0].item()[1:]
        return cls(series.first, series.last, len(series), int(series.kind), bool(series.extras()), *moments)

    def moments(self, number: int) -> tuple[float, ...]:
        return (number, *self[5:])


Piece = Series | Summary


def count_of(piece: Piece) -> int:
    return len(piece) if isinstance(piece, Series) else piece.samples


def lengths(starts: Array, total: int) -> Array:
    ends = np.empty_like(starts)
    ends[:-1], ends[-1] = starts[1:], total
    return ends - starts


@np.errstate(all="ignore")
def measure(series: Series, starts: Array) -> Array:
    """The MOMENTS of the runs that begin at `starts`. Their bin numbers are left at zero."""
    values, sizes = series.numbers(), lengths(starts, len(series))
    rows = np.zeros(len(starts), MOMENTS)
    missing = np.isnan(values)
    gaps = missing.any()
    rows["n"] = sizes - np.add.reduceat(missing, starts, dtype=np.int64) if gaps else sizes
    rows["sum"] = np.add.reduceat(np.where(missing, 0, values) if gaps else values, starts)
    deviations = values - np.repeat(rows["sum"] / rows["n"], sizes)
    if gaps:
        deviations[missing] = 0
    rows["m2"] = np.add.reduceat(np.square(deviations, out=deviations), starts)
    rows["min"] = np.fmin.reduceat(values, starts)
    rows["max"] = np.fmax.reduceat(values, starts)
    rows["final"] = _final(values, ~missing, starts) if gaps else values[starts + sizes - 1]
    rows["severity"] = np.maximum.reduceat(series.severity, starts)
    if series.extra is not None:
        rows["reconnected"] = np.logical_or.reduceat(series.having(REGAINED), starts)
    return rows


@np.errstate(all="ignore")
def combine(parts: Array) -> Array:
    """One row of MOMENTS for each run of rows with the same bin number."""
    starts = run_starts(parts["bin"])
    rows = parts[starts]
    for name, reducer in (
        ("severity", np.maximum),
        ("reconnected", np.logical_or),
        ("n", np.add),
        ("sum", np.add),
        ("min", np.fmin),
        ("max", np.fmax),
    ):
        rows[name] = reducer.reduceat(parts[name], starts)
    # Deviations between the parts' means, rather than sums of squares, keep a small spread on a large offset.
    shift = parts["sum"] / parts["n"] - np.repeat(rows["sum"] / rows["n"], lengths(starts, len(parts)))
    present = parts["n"] > 0
    rows["m2"] = np.add.reduceat(np.where(present, parts["m2"] + parts["n"] * shift**2, 0), starts)
    rows["final"] = _final(parts["final"], present, starts)
    return rows


@np.errstate(all="ignore")
def mean(rows: Array) -> Array:
    return np.divide(rows["sum"], rows["n"])  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def variance(rows: Array, correction: int = 1) -> Array:
    """As Commons Math has it: zero for one value and NaN for none."""
    n = rows["n"]
    return np.where(n > 1, rows["m2"] / (n - correction), np.where(n == 1, 0.0, np.nan))


def deviation(rows: Array) -> Array:
    return np.sqrt(variance(rows))


def _final(values: Array, present: Array, starts: Array) -> Array:
    latest = np.maximum.reduceat(np.where(present, np.arange(len(values)), -1), starts)
    return np.where(latest >= 0, values[latest], np.nan)
