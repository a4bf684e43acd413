"""Operators by name, as in `mean_60`."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Final

from archiver.errors import BadRequest, NotFound
from archiver.retrieval import selection, statistics
from archiver.retrieval.history import History, Result
from archiver.samples import Series

Operator = Callable[[History, int, int], Result]  # given `from` and `to`

_SECONDS: Final = (900,)
_POINTS: Final = (1000,)
_MAX_ARGUMENT: Final = 2**31 - 1

# Each with the defaults of its arguments, whose types are those that the arguments must have.
OPERATORS: Final[dict[str, tuple[Callable[..., Result], tuple[float, ...]]]] = {
    "firstSample": (partial(selection.sampled, False), _SECONDS),
    "lastSample": (partial(selection.sampled, True), _SECONDS),
    "firstFill": (partial(selection.filled, False), _SECONDS),
    "lastFill": (partial(selection.filled, True), _SECONDS),
    "caplotbinning": (selection.plot_binned, _SECONDS),
    "ncount": (selection.counted, ()),
    "nth": (selection.nth, (900,)),
    "deadBand": (selection.dead_band, (1.0,)),
    "flyers": (partial(selection.flyers, True), (900, 3.0)),
    "ignoreflyers": (partial(selection.flyers, False), (900, 3.0)),
}
for _suffix, _fill in (("", True), ("Sample", False)):
    OPERATORS["optimized" + _suffix] = (partial(statistics.optimized, _fill), _POINTS)
    OPERATORS["optimLastSample" + _suffix] = (partial(statistics.optimized_with_final, _fill), _POINTS)
    for _name, _statistic in statistics.STATISTICS.items():
        OPERATORS[_name + _suffix] = (partial(statistics.binned, _statistic, _fill), _SECONDS)


def find_operator(text: str) -> Operator | None:
    """Names match by prefix, as the appliance's do."""
    name = max((name for name in OPERATORS if text.startswith(name)), key=len, default=None)
    if name is None:
        return None
    function, defaults = OPERATORS[name]
    given = [_argument(text, *pair) for pair in zip(text.split("_")[1:], defaults, strict=False)]
    arguments = (*given, *defaults[len(given) :])
    return lambda history, start, end: function(history, start, end, *arguments)


def _argument(operator: str, text: str, default: float) -> float:
    whole = isinstance(default, int)
    try:
        number = int(text) if whole else float(text)
    except ValueError:
        expected = "a whole number" if whole else "a number"
        raise NotFound(f"operator {operator[:60]!r}: expected {expected}, found {text[:40]!r}") from None
    if not (1 <= number <= _MAX_ARGUMENT if whole else 0 <= number < math.inf):
        expected = f"from 1 to {_MAX_ARGUMENT}" if whole else "finite and not negative"
        raise BadRequest(f"operator {operator[:60]!r}: its argument must be {expected}")
    return number


def apply(operator: Operator, history: History, start: int, end: int) -> Result:
    """Of the operator's points at or before `start`, only the last is kept."""
    result = operator(history, start, end)
    return result._replace(parts=_from_prior(result.parts, start))


def _from_prior(parts: Iterable[Series], start: int) -> Iterator[Series]:
    prior: Series | None = None
    for part in parts:
        if len(part) and part.first <= start:
            cut = int(part.time.searchsorted(start, "right"))
            prior, part = part[cut - 1 : cut], part[cut:]
        if len(part):
            if prior:
                yield prior
                prior = None
            yield part
    if prior:
        yield prior
