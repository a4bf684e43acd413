"""Deleting and replacing samples, where rows can only be added cheaply.

A tombstone is a row of the table `cuts`. Once it is done, it hides a PV's rows of earlier generations in a
range. Until then it hides only the rows of its own generation, which are to replace them. So one small
insert switches from the old samples to the new.
The hidden rows are purged later, many tombstones at a time, since that rewrites whole parts of the table.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

import numpy as np

from archiver.store.clickhouse.server import Server, listed, looked_up

AT_ONCE: Final = 2000  # PVs or tombstones in one statement
_IDS_AT_ONCE: Final = 20_000  # the span of PVs whose tombstones are in memory during a purge
_TYPES: Final = (np.uint32, np.uint64, np.int64, np.int64, np.uint8)


class Tombstone(NamedTuple):
    """Marks a time range of one PV as deleted or replaced, until the rows are purged."""

    pv: int
    generation: int  # about the time at which it was made
    start_ns: int
    end_ns: int
    done: int


def find(server: Server, condition: str) -> list[Tombstone]:
    query = (
        f"SELECT pv, generation, min(start_ns), max(end_ns), max(done) FROM cuts WHERE {condition}"
        " GROUP BY pv, generation ORDER BY pv, generation"
    )
    return [Tombstone(*row) for row in server.rows(query)]


def write(server: Server, *tombstones: Tombstone) -> None:
    columns = zip(Tombstone._fields, zip(*tombstones, strict=True), _TYPES, strict=True)
    server.insert("cuts", {name: np.array(values, kind) for name, values, kind in columns})


def visible(tombstones: Sequence[Tombstone]) -> str:
    """The condition for the rows that tombstones leave. These are in the order of `find`."""
    return f"NOT ({_hidden(_effective(tombstones))})" if tombstones else "1"


def purge(server: Server, before: int) -> Iterator[None]:
    """Remove the tombstones made before a time, and the rows that they hide. It yields while the server works."""
    [(highest,)] = server.rows("SELECT max(pv) FROM cuts")
    tombstones: list[Tombstone] = []
    for low in range(0, highest + 1, _IDS_AT_ONCE):
        tombstones += _effective(
            find(server, f"pv >= {low} AND pv < {low + _IDS_AT_ONCE} AND generation < {before}")
        )
    groups = [tombstones[at : at + AT_ONCE] for at in range(0, len(tombstones), AT_ONCE)]
    newest = ({each.pv: each.generation for each in group} for group in groups)
    spent = [f"pv IN ({listed(each)}) AND toInt64(generation) <= {looked_up(each)}" for each in newest]
    # A tombstone's first row must go before its second, or it would seem abandoned and hide the new samples.
    for table, conditions in (
        ("samples", [_hidden(group) for group in groups]),
        ("cuts", [f"done = 0 AND {each}" for each in spent]),
        ("cuts", spent),
    ):
        for condition in conditions:
            server.run(f"ALTER TABLE {table} DELETE WHERE {condition}")
        busy = f"SELECT 1 FROM system.mutations WHERE database = '{server.database}' AND is_done = 0"
        while conditions and server.rows(busy):
            yield


def _effective(tombstones: Sequence[Tombstone]) -> list[Tombstone]:
    """Leave out the tombstones whose range a later one of the same PV covers."""
    kept: list[Tombstone] = []
    for each in tombstones:
        while each.done and kept and kept[-1].pv == each.pv and _covers(each, kept[-1]):
            kept.pop()
        kept.append(each)
    return kept


def _covers(one: Tombstone, other: Tombstone) -> bool:
    return one.start_ns <= other.start_ns and other.end_ns <= one.end_ns


def _hidden(tombstones: Sequence[Tombstone]) -> str:
    """A term for each PV's first tombstone, one for each PV's second, and so on."""
    by_pv = [list(own) for _, own in itertools.groupby(tombstones, lambda each: each.pv)]
    terms = []
    for layer in itertools.zip_longest(*by_pv):
        present = [each for each in layer if each]
        bounds = {
            "time >=": {each.pv: each.start_ns for each in present},
            "time <=": {each.pv: each.end_ns for each in present},
            "toInt64(generation) >=": {each.pv: 0 if each.done else each.generation for each in present},
            "toInt64(generation) <=": {each.pv: each.generation - each.done for each in present},
        }
        tests = " AND ".join(f"{test} {looked_up(numbers)}" for test, numbers in bounds.items())
        terms.append(f"(pv IN ({listed(each.pv for each in present)}) AND {tests})")
    return " OR ".join(terms)
