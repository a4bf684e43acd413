"""From what a request names to what a format writes."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from archiver import names
from archiver.errors import BadRequest, NotFound
from archiver.retrieval import selection
from archiver.retrieval.history import History, Result
from archiver.retrieval.operators import Operator, apply, find_operator
from archiver.samples import STORED_FIELDS, Kind, Series, common_kind
from archiver.store.model import Pv
from archiver.times import END_OF_TIME

Range = tuple[int, int]


class Target(NamedTuple):
    """What one `pv` parameter asks for."""

    name: str
    pv: Pv
    operator: Operator | None
    ignored: str = ""  # an operator that does not exist


@dataclass(frozen=True)
class Reply:
    """One PV's answer to a query, ready for a format to encode."""

    name: str
    kind: Kind
    count: int
    meta: Mapping[str, str]
    parts: Iterator[Series]
    start: int  # `from`


def resolve(expression: str, find: Callable[[str], Pv | None], default_operator: str = "") -> Target:
    """Read `NAME`, `NAME.FIELD`, `op(NAME)`, `op_ARG(NAME)` or `op(NAME,ARG)`."""
    operator, name = default_operator, expression.strip()
    if "(" in name:
        if not name.endswith(")"):
            raise BadRequest(f"{name[:300]!r} has an opening parenthesis but does not end with a closing one")
        operator, _, inner = name[:-1].partition("(")
        name, *arguments = inner.split(",")
        operator = "_".join(part.strip() for part in (operator, *arguments))
    name = names.normalize(name).replace(" ", "+")  # a plus sign that the client did not escape
    if pv := find(name):
        found = find_operator(operator)
        return Target(name, pv, found, "" if found else operator)
    record, _, field = name.rpartition(".")
    if field in STORED_FIELDS and (pv := find(record)):
        return Target(name, pv, functools.partial(selection.field_history, field))
    raise NotFound(f"the PV {name[:300]!r} is not in the archive")


def answer(
    target: Target, history: History, ranges: Sequence[Range], meta: Mapping[str, str], reduce_before: int = 0
) -> Reply:
    """Decides the reply's kind, and leaves the samples to be read as the reply is written.

    Without an operator, times before `reduce_before` are thinned by firstSample_900.
    """
    results = []
    for start, end in ranges:
        if target.operator is None and start < reduce_before:
            results.append(_reduced(history, start, min(end, reduce_before)))
            if end <= reduce_before:
                continue
            start = reduce_before
        results.append(apply(target.operator or selection.raw, history, start, end))
    kind = common_kind([result.kind for result in results])
    count = results[0].elements or (target.pv.description.count if kind.is_waveform else 1)
    return Reply(target.name, kind, count, meta, _joined(results, kind), ranges[0][0])


def _reduced(history: History, start: int, end: int) -> Result:
    result = apply(functools.partial(selection.sampled, False, seconds=900), history, start, end)
    return result._replace(parts=(part.between(0, end) for part in result.parts))


def _joined(results: Sequence[Result], kind: Kind) -> Iterator[Series]:
    """Each range begins with the sample before it, which an earlier range may have given already."""
    reached = -END_OF_TIME
    for result in results:
        floor = reached + 1
        for part in result.parts:
            if len(part := part.between(floor, 2 * END_OF_TIME - 1)):
                reached = part.last
                yield part.widened(kind)
