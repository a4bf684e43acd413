"""Deleting and replacing samples, where rows can only be added cheaply.

A cut that is done hides a PV's rows of earlier generations in a range. Until then it hides only the rows of
its own generation, which are to replace them. So one small insert switches from the old samples to the new.
The hidden rows are purged later, many cuts at a time, since that rewrites whole parts of the table.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

import numpy as np

from archiver.store.clickhouse.server import Server, listed, looked_up

AT_ONCE: Final = 2000  # PVs or cuts in one statement
_IDS_AT_ONCE: Final = 20_000  # the span of PVs whose cuts are in memory during a purge
_TYPES: Final = (np.uint32, np.uint64, np.int64, np.int64, np.uint8)


class Cut(NamedTuple):
    pv: int
    generation: int  # about the time at which it was made
    start_ns: int
    end_ns: int
    done: int


def find(server: Server, condition: str) -> list[Cut]:
    query = (
        f"SELECT pv, generation, min(start_ns), max(end_ns), max(done) FROM cuts WHERE {condition}"
        " GROUP BY pv, generation ORDER BY pv, generation"
    )
    return [Cut(*row) for row in server.rows(query)]


def write(server: Server, *cuts: Cut) -> None:
    columns = zip(Cut._fields, zip(*cuts, strict=True), _TYPES, strict=True)
    server.insert("cuts", {name: np.array(values, kind) for name, values, kind in columns})


def visible(cuts: Sequence[Cut]) -> str:
    """The condition for the rows that cuts leave. These are in the order of `find`."""
    return f"NOT ({_hidden(_effective(cuts))})" if cuts else "1"


def purge(server: Server, before: int) -> Iterator[None]:
    """Remove the cuts made before a time, and the rows that they hide. It yields while the server works."""
    [(highest,)] = server.rows("SELECT max(pv) FROM cuts")
    cuts: list[Cut] = []
    for low in range(0, highest + 1, _IDS_AT_ONCE):
        cuts += _effective(
            find(server, f"pv >= {low} AND pv < {low + _IDS_AT_ONCE} AND generation < {before}")
        )
    groups = [cuts[at : at + AT_ONCE] for at in range(0, len(cuts), AT_ONCE)]
    newest = ({cut.pv: cut.generation for cut in group} for group in groups)
    spent = [f"pv IN ({listed(each)}) AND toInt64(generation) <= {looked_up(each)}" for each in newest]
    # A cut's first row must go before its second, or the cut would seem abandoned and hide the new samples.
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


def _effective(cuts: Sequence[Cut]) -> list[Cut]:
    """Without those whose range the PV's next cuts hide anyway."""
    kept: list[Cut] = []
    for cut in cuts:
        while cut.done and kept and kept[-1].pv == cut.pv and _covers(cut, kept[-1]):
            kept.pop()
        kept.append(cut)
    return kept


def _covers(cut: Cut, other: Cut) -> bool:
    return cut.start_ns <= other.start_ns and other.end_ns <= cut.end_ns


def _hidden(cuts: Sequence[Cut]) -> str:
    """A term for each PV's first cut, one for each PV's second, and so on."""
    by_pv = [list(own) for _, own in itertools.groupby(cuts, lambda cut: cut.pv)]
    terms = []
    for layer in itertools.zip_longest(*by_pv):
        present = [cut for cut in layer if cut]
        bounds = {
            "time >=": {cut.pv: cut.start_ns for cut in present},
            "time <=": {cut.pv: cut.end_ns for cut in present},
            "toInt64(generation) >=": {cut.pv: 0 if cut.done else cut.generation for cut in present},
            "toInt64(generation) <=": {cut.pv: cut.generation - cut.done for cut in present},
        }
        tests = " AND ".join(f"{test} {looked_up(numbers)}" for test, numbers in bounds.items())
        terms.append(f"(pv IN ({listed(cut.pv for cut in present)}) AND {tests})")
    return " OR ".join(terms)
