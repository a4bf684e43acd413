"""Deleting and replacing samples, where rows can only be added cheaply.

A cut that is done hides a PV's rows of earlier generations in a range. Until then it hides only the rows of
its own generation, which are to replace them. So one small insert switches from the old samples to the new.
The hidden rows are purged later, many cuts at a time, since that rewrites whole parts of the table.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

import numpy as np

from archiver.store.clickhouse.server import Server, listed

_AT_ONCE: Final = 2000  # cuts in one statement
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


def write(server: Server, cut: Cut) -> None:
    columns = zip(Cut._fields, cut, _TYPES, strict=True)
    server.insert("cuts", {name: np.array([value], kind) for name, value, kind in columns})


def visible(cuts: Sequence[Cut]) -> str:
    """The condition for the rows that one PV's cuts leave."""
    hidden = (
        f"time >= {cut.start_ns} AND time <= {cut.end_ns} AND generation {'<' if cut.done else '='} {cut.generation}"
        for cut in cuts
    )
    return " AND ".join(["1", *(f"NOT ({each})" for each in hidden)])


def purge(server: Server, before: int) -> Iterator[None]:
    """Remove the cuts made before a time, and the rows that they hide. It yields while the server works."""
    cuts = find(server, f"generation < {before}")
    groups = [cuts[at : at + _AT_ONCE] for at in range(0, len(cuts), _AT_ONCE)]
    keys = [",".join(f"({cut.pv},{cut.generation})" for cut in group) for group in groups]
    # A cut's first row must go before its second, or the cut would seem abandoned and hide the new samples.
    for table, conditions in (
        ("samples", [_hidden(group) for group in groups]),
        ("cuts", [f"done = 0 AND (pv, generation) IN ({each},(0,0))" for each in keys]),
        ("cuts", [f"(pv, generation) IN ({each},(0,0))" for each in keys]),
    ):
        for condition in conditions:
            server.run(f"ALTER TABLE {table} DELETE WHERE {condition}")
        busy = f"SELECT 1 FROM system.mutations WHERE database = '{server.database}' AND is_done = 0"
        while conditions and server.rows(busy):
            yield


def _hidden(cuts: Sequence[Cut]) -> str:
    """A term for each PV's first cut, one for each PV's second, and so on."""
    by_pv = [list(own) for _, own in itertools.groupby(cuts, lambda cut: cut.pv)]
    terms = []
    for layer in itertools.zip_longest(*by_pv):
        present = [cut for cut in layer if cut]
        pvs = listed(cut.pv for cut in present)
        bounds = {
            "time >=": [cut.start_ns for cut in present],
            "time <=": [cut.end_ns for cut in present],
            "toInt64(generation) >=": [0 if cut.done else cut.generation for cut in present],
            "toInt64(generation) <=": [cut.generation - cut.done for cut in present],
        }
        tests = (
            f"{test} transform(pv, [{pvs}], CAST([{listed(values)}] AS Array(Int64)), toInt64(0))"
            for test, values in bounds.items()
        )
        terms.append(f"(pv IN ({pvs}) AND {' AND '.join(tests)})")
    return " OR ".join(terms)
