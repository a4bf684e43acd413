"""Operators that give one number, or one vector of numbers, for each bin."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from archiver.moments import Piece, deviation, lengths, mean, variance
from archiver.retrieval import interpolation
from archiver.retrieval.bins import Bins, Blank
from archiver.retrieval.history import History, Result, Window
from archiver.samples import Array, Extra, Kind, Series, objects
from archiver.store.interface import ReadResolution
from archiver.text import java_double
from archiver.times import MILLISECOND, SECOND

RECONNECTED: Final = Extra({"connectionChange": "true"})


@dataclass(frozen=True)
class Statistic:
    """Computed from the bins' moments, for which stored summaries do, or else from their samples."""

    of_moments: Callable[[Array], Array] | None = None
    of_samples: Callable[[Series, Array, Array, Bins], Array] | None = None  # given moments and starts
    count: int = 1
    blank: Blank | None = None
    with_deviation: bool = False

    def points(self, pieces: Iterable[Piece], bins: Bins) -> Iterator[Series]:
        """A point at the centre of each occupied bin."""
        if self.of_moments:
            for rows in bins.moments(pieces):
                yield self._stamped(rows, self.of_moments(rows), bins)
        elif self.of_samples:
            for series in bins.whole(piece for piece in pieces if isinstance(piece, Series)):
                rows, starts = bins.measure(series)
                yield self._stamped(rows, self.of_samples(series, rows, starts, bins), bins)

    @property
    def kind(self) -> Kind:
        return Kind.SCALAR_DOUBLE if self.count == 1 else Kind.WAVEFORM_DOUBLE

    def _stamped(self, rows: Array, values: Array, bins: Bins) -> Series:
        extra = reconnections(rows)
        if self.with_deviation:
            flags = rows["reconnected"].tolist()
            fields = [dict(RECONNECTED.fields) if flag else {} for flag in flags]
            spreads = map(java_double, deviation(rows).tolist())
            extra = objects(
                [Extra(each | {"stdz": text}) for each, text in zip(fields, spreads, strict=True)]
            )
        time, status = rows["bin"] * bins.width + bins.centre, np.zeros(len(rows), np.uint16)
        values = values if self.count == 1 else objects(values)
        return Series(self.kind, time, values, rows["severity"], status, extra)


def reconnections(rows: Array) -> Array | None:
    return (
        np.array([None, RECONNECTED])[rows["reconnected"].astype(int)] if rows["reconnected"].any() else None
    )


@np.errstate(all="ignore")
def _jitter(rows: Array) -> Array:
    ratio: Array = deviation(rows) / mean(rows)
    return ratio


def _vector(rows: Array) -> Array:
    return np.column_stack((mean(rows), deviation(rows), rows["min"], rows["max"], rows["n"]))


def _no_samples(points: Series, empty: Array) -> Series:
    extra = None if points.extra is None else np.where(empty, np.array(None), points.extra)
    return replace(points, value=points.value * ~empty, severity=points.severity * ~empty, extra=extra)


def _hold_final(points: Series, empty: Array) -> Series:
    vectors = np.stack(points.value.tolist())
    vectors[empty] = vectors[empty, 5:]
    vectors[empty, 1] = vectors[empty, 4] = 0
    return replace(points, value=objects(vectors))


@np.errstate(all="ignore")
def _median(series: Series, rows: Array, starts: Array, _: Bins) -> Array:
    values = series.numbers()
    owner = np.repeat(np.arange(len(starts)), lengths(starts, len(series)))
    ordered = values[np.lexsort((values, owner))]  # a bin's NaNs come last
    low, high = ordered[starts + np.maximum(rows["n"] - 1, 0) // 2], ordered[starts + rows["n"] // 2]
    middle: Array = low / 2 + high / 2
    return middle


def _standardized_sum(series: Series, rows: Array, starts: Array, power: int) -> Array:
    sizes = lengths(starts, len(series))
    values = series.numbers()
    scores = (values - np.repeat(mean(rows), sizes)) / np.repeat(deviation(rows), sizes)
    sums: Array = np.add.reduceat(np.where(np.isnan(values), 0, scores**power), starts)
    return sums


def _shape(rows: Array, estimate: Array, least: int) -> Array:
    # Commons Math takes a variance this small as zero.
    flat = (variance(rows) < 1e-19) | ((rows["min"] == rows["max"]) & np.isfinite(rows["min"]))
    return np.where(rows["n"] < least, np.nan, np.where(flat, 0, estimate))


@np.errstate(all="ignore")
def _skewness(series: Series, rows: Array, starts: Array, _: Bins) -> Array:
    n = rows["n"].astype(float)
    return _shape(rows, n / ((n - 1) * (n - 2)) * _standardized_sum(series, rows, starts, 3), 3)


@np.errstate(all="ignore")
def _kurtosis(series: Series, rows: Array, starts: Array, _: Bins) -> Array:
    n = rows["n"].astype(float)
    scaled = n * (n + 1) / ((n - 1) * (n - 2) * (n - 3)) * _standardized_sum(series, rows, starts, 4)
    return _shape(rows, scaled - 3 * (n - 1) ** 2 / ((n - 2) * (n - 3)), 4)


STATISTICS: Final = {
    "mean": Statistic(mean),
    "min": Statistic(lambda rows: rows["min"]),
    "max": Statistic(lambda rows: rows["max"]),
    "std": Statistic(deviation),
    "variance": Statistic(variance),
    "popvariance": Statistic(lambda rows: variance(rows, 0)),
    "jitter": Statistic(_jitter),
    "count": Statistic(lambda rows: rows["n"].astype(float), blank=_no_samples),
    "errorbar": Statistic(mean, with_deviation=True),
    "stats": Statistic(_vector, count=5),
    "median": Statistic(of_samples=_median),
    "skewness": Statistic(of_samples=_skewness),
    "kurtosis": Statistic(of_samples=_kurtosis),
    "linear": Statistic(of_samples=interpolation.linear),
    "loess": Statistic(of_samples=interpolation.loess),
}
_WITH_FINAL: Final = Statistic(
    lambda rows: np.column_stack((_vector(rows), rows["final"])), count=6, blank=_hold_final
)


def binned(statistic: Statistic, fill: bool, history: History, start: int, end: int, seconds: int) -> Result:
    return _binned(statistic, fill, history.window(start + 1, end), start, end, Bins(seconds))


def optimized(fill: bool, history: History, start: int, end: int, points: int) -> Result:
    window = history.window(start + 1, end, points + 1).numeric()
    if window.count <= points:
        return Result(window.kind, window.with_prior())
    bins = Bins(max(1, (end // SECOND - start // SECOND) // points))
    return _binned(STATISTICS["stats"], fill, window, start, end, bins)


def optimized_with_final(fill: bool, history: History, start: int, end: int, points: int) -> Result:
    bins = Bins(max(1, (end // MILLISECOND - start // MILLISECOND) // (1000 * points)))
    start, end = bins.covering(start, end)
    window = history.window(start, end, points + 1).numeric()
    if window.count <= points:
        return Result(window.kind, window.with_prior())
    return _binned(_WITH_FINAL, fill, window, start, end, bins)


def _binned(statistic: Statistic, fill: bool, window: Window, start: int, end: int, bins: Bins) -> Result:
    pieces = window.numeric().pieces(ReadResolution("moments", bins.width) if statistic.of_moments else None)
    if prior := window.prior:
        if prior.first != start:  # then it makes up the bin before the first, alone and without its alarm
            prior = Series.plain(prior.kind, np.array([(bins.of(start) - 1) * bins.width]), prior.value)
        pieces = itertools.chain([prior], pieces)
    points = statistic.points(pieces, bins)
    return Result(
        statistic.kind, bins.filled(points, end, statistic.blank) if fill else points, statistic.count
    )
