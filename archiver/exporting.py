"""Samples from a store's files as CSV or Parquet, whether or not the archiver runs."""

import re
from collections.abc import Iterator, Sequence

from archiver import names
from archiver.errors import BadRequest, NotFound
from archiver.formats import parquet, text
from archiver.retrieval.history import History
from archiver.retrieval.query import Target, answer, resolve
from archiver.store import Store
from archiver.times import END_OF_TIME, iso


def export(
    store: Store, expressions: Sequence[str], start: int, end: int, as_parquet: bool
) -> Iterator[bytes]:
    """`expressions` are what getData takes as `pv`, and may hold globs. A bad one raises at once."""
    if end < start:
        raise BadRequest(f"the end ({iso(end)}) is before the start ({iso(start)})")
    replies = []
    for target in _targets(store, expressions):
        history, last = History(store, target.pv), end
        if end == END_OF_TIME and target.operator:  # or empty bins would be filled for a century
            newest = history.latest(end)
            last = max(start, newest.first if newest else 0)
        replies.append(answer(target, history, [(start, last)], target.pv.description.meta))
    return parquet.encode(replies) if as_parquet else text.as_table(replies)


def _targets(store: Store, expressions: Sequence[str]) -> Iterator[Target]:
    pvs = {pv.id: pv for pv in store.catalog.pvs() if pv.settings.state != "deleted"}
    by_name = {pv.name: pv for pv in pvs.values()}
    known = {name: pvs[pv] for name, pv in store.catalog.aliases().items()} | by_name
    for expression in expressions:
        spellings = [expression]
        if match := re.fullmatch(r"([^(]*\()?([^(),]*[*?][^(),]*)(.*)", expression):
            found = sorted(filter(re.compile(names.glob_pattern(match[2])).match, by_name))
            if not found:
                raise NotFound(f"no PV in the archive matches {match[2]!r}")
            spellings = [f"{match[1] or ''}{name}{match[3]}" for name in found]
        for spelling in spellings:
            target = resolve(spelling, known.get)
            if target.ignored:
                raise BadRequest(f"there is no operator {target.ignored!r}")
            yield target._replace(name=spelling) if "(" in spelling else target
