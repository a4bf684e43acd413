"""The appliance's operators, written to be obviously right: lists, loops and the standard library.

A point is (time, value, severity, status, fields).
"""

import itertools
import math
import statistics
from typing import NamedTuple

S = 10**9
NAN = math.nan


class Point(NamedTuple):
    time: int
    value: object
    severity: int = 0
    status: int = 0
    fields: dict = {}


def numbers(points):
    return [float(p.value) for p in points if not math.isnan(p.value)]


def mean(xs):
    return statistics.fmean(xs) if xs else NAN


def variance(xs):
    return statistics.variance(xs) if len(xs) > 1 else 0.0 if xs else NAN


def std(xs):
    return math.sqrt(variance(xs))


def skewness(xs):
    n, centre, spread = len(xs), mean(xs), std(xs)
    if n < 3:
        return NAN
    return n / ((n - 1) * (n - 2)) * sum(((x - centre) / spread) ** 3 for x in xs) if spread else 0.0


def kurtosis(xs):
    n, centre, spread = len(xs), mean(xs), std(xs)
    if n < 4:
        return NAN
    if not spread:
        return 0.0
    total = sum(((x - centre) / spread) ** 4 for x in xs)
    return n * (n + 1) / ((n - 1) * (n - 2) * (n - 3)) * total - 3 * (n - 1) ** 2 / ((n - 2) * (n - 3))


def stats(xs):
    return [mean(xs), std(xs), min(xs, default=NAN), max(xs, default=NAN), len(xs)]


OF_NUMBERS = {
    "mean": mean,
    "errorbar": mean,
    "min": lambda xs: min(xs, default=NAN),
    "max": lambda xs: max(xs, default=NAN),
    "median": lambda xs: statistics.median(xs) if xs else NAN,
    "std": std,
    "variance": variance,
    "popvariance": lambda xs: statistics.pvariance(xs) if xs else NAN,
    "jitter": lambda xs: std(xs) / mean(xs),
    "skewness": skewness,
    "kurtosis": kurtosis,
    "count": len,
    "stats": stats,
    "final": lambda xs: [*stats(xs), xs[-1] if xs else NAN],
}


def linear(points, target):
    for a, b in itertools.pairwise(points):
        if a.time <= target < b.time:
            return a.value + (b.value - a.value) * (target - a.time) / (b.time - a.time)
    return points[-1].value if points[-1].time == target else points[0].value


def loess(points, target):
    xs, ys = [(p.time - target) / S for p in points], [float(p.value) for p in points]
    n, width = len(xs), int(0.3 * len(xs))
    if width < 2 or not xs[0] <= 0 <= xs[-1] or any(map(math.isnan, ys)):
        return ys[0]
    robustness = [1.0] * n
    for _ in range(3):
        fitted, left = [], 0
        for i, x in enumerate(xs):
            if i and left + width < n and xs[left + width] - x < x - xs[left]:
                left += 1
            near = range(left, left + width)
            reach = max(x - xs[left], xs[left + width - 1] - x)
            weights = {k: max(0, 1 - abs((xs[k] - x) / reach) ** 3) ** 3 * robustness[k] for k in near}
            fitted.append(_line_at(x, [(xs[k], ys[k], w) for k, w in weights.items()]))
        residuals = [abs(y - fit) for y, fit in zip(ys, fitted, strict=True)]
        if any(map(math.isnan, residuals)):
            return NAN
        median = sorted(residuals)[n // 2]
        if median < 1e-12:
            break
        robustness = [max(0, 1 - (r / (6 * median)) ** 2) ** 2 for r in residuals]
    return _natural_spline(xs, fitted)


def _line_at(where, weighted):
    total = sum(w for _, _, w in weighted)
    if not total:
        return NAN
    weighted = [(x - where, y, w / total) for x, y, w in weighted]
    mean_x, mean_y = sum(x * w for x, _, w in weighted), sum(y * w for _, y, w in weighted)
    spread = sum(w * (x - mean_x) ** 2 for x, _, w in weighted)
    if math.sqrt(spread) < 1e-12:
        return mean_y
    return mean_y - mean_x * sum(w * (x - mean_x) * (y - mean_y) for x, y, w in weighted) / spread


def _natural_spline(xs, ys):
    """At zero, with the second derivatives found by relaxation."""
    h = [b - a for a, b in itertools.pairwise(xs)]
    m = [0.0] * len(xs)
    for _ in range(60):
        for i in range(1, len(h)):
            bend = 6 * ((ys[i + 1] - ys[i]) / h[i] - (ys[i] - ys[i - 1]) / h[i - 1])
            m[i] = (bend - h[i - 1] * m[i - 1] - h[i] * m[i + 1]) / (2 * (h[i - 1] + h[i]))
    i = max(i for i in range(len(h)) if xs[i] <= 0)
    a, b = xs[i + 1] / h[i], -xs[i] / h[i]
    return a * ys[i] + b * ys[i + 1] + ((a**3 - a) * m[i] + (b**3 - b) * m[i + 1]) * h[i] ** 2 / 6


def raw(points, start, end):
    return [p for p in points if p.time <= start][-1:] + [p for p in points if start < p.time <= end]


def grouped(points, n):
    bins = {}
    for p in points:
        bins.setdefault(p.time // (n * S), []).append(p)
    return bins


def by_bin_number(points, start, end, n):
    """The prior as a list, and the occupied bins."""
    first, last = start // (n * S), end // (n * S)
    prior = [p for p in points if p.time // (n * S) < first][-1:]
    return prior, {k: members for k, members in grouped(points, n).items() if first <= k <= last}


def reconnection(members):
    return {"connectionChange": "true"} if any("cnxregainedepsecs" in p.fields for p in members) else {}


def summarize(name, prior, bins, start, end, n, fill):
    bins = {start // (n * S) - 1: [Point(p.time, p.value) for p in prior]} | bins
    out = []
    for k in range(start // (n * S) - 1, end // (n * S) + 1):
        time = k * n * S + n * S // 2
        if members := bins.get(k):
            fields = reconnection(members) | ({"stdz": std(numbers(members))} if name == "errorbar" else {})
            if name in ("linear", "loess"):
                value = globals()[name](members, (k * n + n // 2) * S)
            else:
                value = OF_NUMBERS[name](numbers(members))
            out.append(Point(time, value, max(p.severity for p in members), 0, fields))
        elif out and fill and name == "count":
            out.append(Point(time, 0))
        elif out and fill and name == "final":
            v = out[-1].value[5]
            out.append(out[-1]._replace(time=time, value=[v, 0, v, v, 0, v]))
        elif out and fill:
            out.append(out[-1]._replace(time=time))
    return out


def statistic(name, points, start, end, n, fill):
    inside = [p for p in points if start <= p.time <= end]
    prior = [] if inside and inside[0].time == start else [p for p in points if p.time < start][-1:]
    return summarize(name, prior, grouped(inside, n), start, end, n, fill)


def optimized(points, start, end, count, fill):
    if len(raw(points, start, end)) <= count:
        return raw(points, start, end)
    return statistic("stats", points, start, end, max(1, (end // S - start // S) // count), fill)


def optimized_with_last(points, start, end, count, fill):
    n = max(1, (end // 10**6 - start // 10**6) // (1000 * count))
    prior, bins = by_bin_number(points, start, end, n)
    samples = prior + [p for members in bins.values() for p in members]
    return samples if len(samples) <= count else summarize("final", prior, bins, start, end, n, fill)


def one_a_bin(name, points, start, end, n):
    prior, bins = by_bin_number(points, start, end, n)
    chosen = {start // (n * S) - 1: prior[0]} if prior else {}
    chosen |= {k: members[0 if name.startswith("first") else -1] for k, members in bins.items()}
    if name != "firstSample":
        chosen = {k: p._replace(fields={}) for k, p in chosen.items()}
    if name.endswith("Sample"):
        return list(chosen.values())
    out = []
    for k in range(start // (n * S) - 1, end // (n * S) + 1):
        if k in chosen or out:
            out.append((chosen[k] if k in chosen else out[-1])._replace(time=(k * n + n // 2) * S))
    return out


def plot_binning(points, start, end, n):
    prior, bins = by_bin_number(points, start, end, n)
    out = [Point(p.time // S * S, p.value) for p in prior if bins]
    for k, members in bins.items():
        pairs = [(p.time // S * S, p.value) for p in members]
        if len(members) > 2:
            xs = numbers(members)
            values = members[0].value, min(xs, default=NAN), max(xs, default=NAN), members[-1].value
            pairs = [((k * n + int(n * q)) * S, v) for q, v in zip((0, 0.25, 0.5, 0.75), values, strict=True)]
        out += [Point(t, v, max(p.severity for p in members), 0, reconnection(members)) for t, v in pairs]
    return out


def dead_band(points, band):
    out = points[:1]
    for p in points[1:]:
        kept = out[-1]
        if (
            not (math.isfinite(p.value) and math.isfinite(kept.value))
            or abs(p.value - kept.value) > band
            or p.severity != kept.severity
            or ("cnxlostepsecs" in p.fields) != ("cnxlostepsecs" in kept.fields)
        ):
            out.append(p)
    return out


def flyers(name, points, n, deviations):
    out = []
    for members in grouped(points, n).values():
        xs = numbers(members)
        centre, limit = statistics.mean(xs) if xs else NAN, deviations * std(xs)
        for p in members:
            if abs(p.value - centre) > limit if name == "flyers" else abs(p.value - centre) <= limit:
                out.append(p)
    return out


def operate(operator, points, start, end):
    name, *arguments = operator.split("_")
    first = float(arguments[0]) if name == "deadBand" else int(arguments[0]) if arguments else None
    stem = name if name == "optimLastSample" else name.removesuffix("Sample")
    if name in ("firstSample", "lastSample", "firstFill", "lastFill"):
        out = one_a_bin(name, points, start, end, first)
    elif stem == "optimized":
        out = optimized(points, start, end, first, stem == name)
    elif stem == "optimLastSample":
        out = optimized_with_last(points, start, end, first, stem == name)
    elif name == "caplotbinning":
        out = plot_binning(points, start, end, first)
    elif name == "ncount":
        out = [Point(start, sum(start // 10**6 <= p.time // 10**6 <= end // 10**6 for p in points))]
    elif name == "nth":
        out = [p._replace(fields={}) for p in points if start <= p.time <= end][::first]
    elif name == "deadBand":
        out = dead_band(raw(points, start, end), first)
    elif name.endswith("flyers"):
        out = flyers(name, raw(points, start, end), first, float(arguments[1]))
    else:
        out = statistic(stem, points, start, end, first, stem == name)
    return raw(out, start, math.inf)
