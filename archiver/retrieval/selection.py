"""Operators that choose among a PV's own samples."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Final

import numpy as np

from archiver.moments import deviation, lengths, mean
from archiver.retrieval.bins import Bins
from archiver.retrieval.history import History, Result
from archiver.retrieval.statistics import reconnections
from archiver.samples import LOST, Array, Kind, Sample, Series, regroup
from archiver.store.interface import ReadResolution
from archiver.times import MILLISECOND, SECOND

MAX_NTH: Final = 2_147_483  # the appliance's limit


def raw(history: History, start: int, end: int) -> Result:
    window = history.window(start + 1, end)
    return Result(window.kind, window.with_prior())


def firsts(parts: Iterable[Series], bins: Bins) -> Iterator[Series]:
    previous = None
    for part in parts:
        numbers, starts = bins.divide(part)
        yield part[starts[1:] if numbers[0] == previous else starts]
        previous = numbers[-1]


def lasts(parts: Iterable[Series], bins: Bins) -> Iterator[Series]:
    held: Series | None = None
    for part in parts:
        numbers, starts = bins.divide(part)
        if held and bins.of(held.first) != numbers[0]:
            yield held
        yield part[starts[1:] - 1]
        held = part[-1:]
    if held:
        yield held


def sampled(last: bool, history: History, start: int, end: int, seconds: int) -> Result:
    bins = Bins(seconds)
    window = history.window(*bins.covering(start, end))
    parts = window.with_prior(ReadResolution("ends", bins.width))
    return Result(window.kind, map(_bare, lasts(parts, bins)) if last else firsts(parts, bins))


def filled(last: bool, history: History, start: int, end: int, seconds: int) -> Result:
    bins = Bins(seconds)
    kind, chosen, _ = sampled(last, history, start, end, seconds)

    def restamped(part: Series) -> Series:
        numbers = np.maximum(part.time // bins.width, bins.of(start) - 1)
        return replace(part, time=numbers * bins.width + bins.whole_centre, extra=None)

    return Result(kind, bins.filled(map(restamped, chosen), end))


def plot_binned(history: History, start: int, end: int, seconds: int) -> Result:
    bins = Bins(seconds)
    window = history.window(*bins.covering(start, end)).numeric()

    def points() -> Iterator[Series]:
        if window.prior and not window.empty:
            yield Series.plain(
                Kind.SCALAR_DOUBLE, window.prior.time // SECOND * SECOND, window.prior.numbers()
            )
        for series in bins.whole(window.series()):
            yield _plot_points(series, bins)

    return Result(Kind.SCALAR_DOUBLE, points(), 1)


def _plot_points(series: Series, bins: Bins) -> Series:
    rows, starts = bins.measure(series)
    sizes, numbers = lengths(starts, len(series)), series.numbers()
    ends, many = starts + sizes - 1, sizes > 2
    values = np.column_stack((numbers[starts], rows["min"], rows["max"], numbers[ends]))
    quarters = rows["bin"][:, None] * bins.width + np.arange(4) * bins.seconds // 4 * SECOND
    own = series.time[np.column_stack((starts, starts, ends, ends))] // SECOND * SECOND
    shown = np.column_stack((sizes > 0, many, many, sizes > 1))
    rows = np.repeat(rows, shown.sum(axis=1))
    time, status = np.where(many[:, None], quarters, own)[shown], np.zeros(len(rows), np.uint16)
    return Series(Kind.SCALAR_DOUBLE, time, values[shown], rows["severity"], status, reconnections(rows))


def counted(history: History, start: int, end: int) -> Result:
    count = history.count(start // MILLISECOND * MILLISECOND, (end // MILLISECOND + 1) * MILLISECOND - 1)
    return Result(
        Kind.SCALAR_INT, iter([Series.of(Kind.SCALAR_INT, [Sample(start, min(count, 2**31 - 1))])]), 1
    )


def nth(history: History, start: int, end: int, step: int) -> Result:
    window = history.window(start, end)

    def chosen() -> Iterator[Series]:
        seen, limit = 0, MAX_NTH * step
        for part in window.series():
            yield _bare(part[np.arange(-seen % step, min(len(part), limit - seen), step)])
            seen += len(part)
            if seen >= limit:
                return

    return Result(window.kind, chosen())


def dead_band(history: History, start: int, end: int, band: float) -> Result:
    window = history.window(start + 1, end).numeric()

    def chosen() -> Iterator[Series]:
        kept, kept_state = math.nan, 0
        for part in window.with_prior():
            states = part.severity.astype(np.int64) * 2 + part.having(LOST)
            keep = []
            for index, (value, state) in enumerate(
                zip(part.numbers().tolist(), states.tolist(), strict=True)
            ):
                change = abs(value - kept)
                if change > band or state != kept_state or not math.isfinite(change):
                    keep.append(index)
                    kept, kept_state = value, state
            yield part[np.array(keep, np.intp)]

    return Result(window.kind, chosen())


def flyers(outside: bool, history: History, start: int, end: int, seconds: int, deviations: float) -> Result:
    bins, window = Bins(seconds), history.window(start + 1, end).numeric()

    @np.errstate(all="ignore")
    def chosen(series: Series) -> Series:
        rows, starts = bins.measure(series)
        sizes = lengths(starts, len(series))
        # Rounding can put the mean of equal values beside them, which would make flyers of them all.
        centre = np.clip(mean(rows), rows["min"], rows["max"])
        distance: Array = np.abs(series.numbers() - np.repeat(centre, sizes))
        limit = np.repeat(deviations * deviation(rows), sizes)
        return series[distance > limit if outside else distance <= limit]

    return Result(window.kind, map(chosen, bins.whole(window.with_prior())))


def field_history(field: str, history: History, start: int, end: int) -> Result:
    """The values of a field that was stored with the PV's samples: numbers, except for those that are text."""
    kind = Kind.SCALAR_STRING if field in ("DESC", "EGU") else Kind.SCALAR_DOUBLE

    def values() -> Iterator[Series]:
        # From the beginning, since the value in force at `start` may have been stored long before.
        for piece in history.scan(0, end, ReadResolution("fields")):
            if isinstance(piece, Series):
                found = piece[piece.having(field)]
                texts = [extra.fields[field] for _, extra in found.extras()]
                value = np.array(texts if kind.is_text else [_number(text) for text in texts], kind.dtype)
                yield replace(found, kind=kind, value=value, extra=None)

    return Result(kind, regroup(values(), 4096), 1)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _bare(series: Series) -> Series:
    return replace(series, extra=None)
