"""The `linear` and `loess` operators: a curve through each bin's own samples, read at its centre."""

from typing import Final

import numpy as np

from archiver.errors import BadRequest
from archiver.moments import lengths
from archiver.retrieval.bins import Bins
from archiver.samples import Array, Series
from archiver.times import SECOND

MAX_LOESS_SAMPLES: Final = 4000  # the work grows with the square of a bin's samples

# The defaults of Commons Math's LoessInterpolator, which the appliance uses.
_BANDWIDTH: Final = 0.3
_ROBUSTNESS_ITERATIONS: Final = 2
_ACCURACY: Final = 1e-12


@np.errstate(all="ignore")
def linear(series: Series, rows: Array, starts: Array, bins: Bins) -> Array:
    time, values = series.time, series.numbers()
    target, lasts, possible = _targets(series, rows, starts, bins)
    right = np.clip(time.searchsorted(target, "right"), starts, lasts)
    left = np.maximum(right - 1, starts)
    slope = (values[right] - values[left]) / (time[right] - time[left])
    return np.where(possible, values[left] + slope * (target - time[left]), values[starts])


@np.errstate(all="ignore")
def loess(series: Series, rows: Array, starts: Array, bins: Bins) -> Array:
    values = series.numbers()
    target, lasts, possible = _targets(series, rows, starts, bins)
    result = values[starts]
    for index in np.flatnonzero(possible):
        run = slice(starts[index], lasts[index] + 1)
        x, y = (series.time[run] - target[index]) / SECOND, values[run]
        if len(x) > MAX_LOESS_SAMPLES:
            raise BadRequest(f"loess takes at most {MAX_LOESS_SAMPLES} samples in a bin: use shorter bins")
        if int(_BANDWIDTH * len(x)) >= 2 and np.isfinite(y).all():
            result[index] = _spline_at_zero(x, _smooth(x, y))
    return result


def _targets(series: Series, rows: Array, starts: Array, bins: Bins) -> tuple[Array, Array, Array]:
    """Where each bin is read, the index of its last sample, and whether its samples lie round that time."""
    target = rows["bin"] * bins.width + bins.whole_centre
    lasts = starts + lengths(starts, len(series)) - 1
    return target, lasts, (lasts > starts) & (series.time[starts] <= target) & (target <= series.time[lasts])


def _smooth(x: Array, y: Array) -> Array:
    """Cleveland's robust locally weighted regression."""
    near = _neighbours(x.tolist(), int(_BANDWIDTH * len(x)))
    dx, ys = x[near] - x[:, None], y[near]
    reach = np.maximum(-dx[:, :1], dx[:, -1:])
    closeness = np.clip(1 - np.abs(dx / reach) ** 3, 0, None) ** 3
    robustness = np.ones(len(x))
    for _ in range(_ROBUSTNESS_ITERATIONS + 1):
        weights = closeness * robustness[near]
        weights /= weights.sum(axis=1, keepdims=True)
        mean_x, mean_y = (weights * dx).sum(axis=1), (weights * ys).sum(axis=1)
        centred = dx - mean_x[:, None]
        spread = (weights * centred**2).sum(axis=1)
        covariance = (weights * centred * (ys - mean_y[:, None])).sum(axis=1)
        fitted: Array = mean_y - np.where(np.sqrt(spread) < _ACCURACY, 0, covariance / spread) * mean_x
        residuals = np.abs(y - fitted)
        median = np.sort(residuals)[len(x) // 2]
        if median < _ACCURACY:
            break
        robustness = np.clip(1 - (residuals / (6 * median)) ** 2, 0, None) ** 2
    return fitted


def _neighbours(x: list[float], count: int) -> Array:
    """For each point, the indices that it is fitted to. The window moves at most one step a point."""
    lefts = [0]
    for here in x[1:]:
        left = lefts[-1]
        lefts.append(left + (left + count < len(x) and x[left + count] - here < here - x[left]))
    return np.add.outer(lefts, np.arange(count))


def _spline_at_zero(x: Array, y: Array) -> float:
    """The natural cubic spline through the points, at x = 0."""
    steps, slopes = np.diff(x).tolist(), (np.diff(y) / np.diff(x)).tolist()
    ratios, curvature = [0.0], [0.0]
    for i in range(1, len(steps)):
        pivot = 2 * (steps[i - 1] + steps[i]) - steps[i - 1] * ratios[-1]
        ratios.append(steps[i] / pivot)
        curvature.append((6 * (slopes[i] - slopes[i - 1]) - steps[i - 1] * curvature[-1]) / pivot)
    curvature.append(0.0)
    for i in reversed(range(len(steps))):
        curvature[i] -= ratios[i] * curvature[i + 1]
    i = min(int(x.searchsorted(0, "right")), len(steps)) - 1
    step, t, here, there = steps[i], -x[i], curvature[i], curvature[i + 1]
    gradient = slopes[i] - step * (2 * here + there) / 6
    return float(y[i] + t * (gradient + t * (here / 2 + t * (there - here) / (6 * step))))
