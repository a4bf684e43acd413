"""Changing the samples on one shard, and asking about many of its PVs at once."""

import time
from collections.abc import Mapping, Sequence
from typing import Final

import numpy as np

from archiver.samples import Series, split
from archiver.store.clickhouse import native, reader, rows, tombstones
from archiver.store.clickhouse.reader import Reader
from archiver.store.clickhouse.server import Server, listed, looked_up
from archiver.store.clickhouse.tombstones import Tombstone
from archiver.store.model import Reduction
from archiver.times import DAY, END_OF_TIME, SECOND

_INSERT_SPAN: Final = 64 * 30 * DAY
_PVS_AT_ONCE: Final = 10_000


class Shard:
    """Inserts, replaces and trims the samples of the PVs that one server holds."""

    def __init__(self, server: Server) -> None:
        self.server = server

    def reader(self, pv: int) -> Reader:
        return Reader(self.server, pv)

    def last_times(self, pvs: Sequence[int]) -> dict[int, int]:
        times: dict[int, int] = {}
        for at in range(0, len(pvs), _PVS_AT_ONCE):
            times |= self._last_times(pvs[at : at + _PVS_AT_ONCE])
        return times

    def occupied(self, starts: Mapping[int, int], end: int) -> list[int]:
        earliest, pvs = min(starts.values()), f"pv IN ({listed(starts)})"
        known = tombstones.find(self.server, f"{pvs} AND end_ns >= {earliest:d} AND start_ns <= {end:d}")
        visible = tombstones.visible([each for each in known if each.end_ns >= starts[each.pv]])
        found = self.server.rows(
            f"SELECT DISTINCT pv FROM samples WHERE {pvs} AND time >= {earliest:d} AND time <= {end:d}"
            f" AND time >= {looked_up(starts)} AND {visible}"
        )
        return sorted(pv for (pv,) in found)

    def trim(self, pvs: Sequence[int], limit: int) -> None:
        """The tombstones begin at zero, so that each supersedes the one before it."""
        known = tombstones.find(self.server, f"pv IN ({listed(pvs)})")
        visible = tombstones.visible([each for each in known if each.start_ns <= limit])
        found = self.server.rows(
            f"SELECT pv, max(time), max(generation) FROM samples WHERE pv IN ({listed(pvs)})"
            f" AND time <= {limit:d} AND {visible} GROUP BY pv HAVING min(time) < max(time)"
        )
        if found:
            generation = _next_generation(max(newest for *_, newest in found), known)
            tombstones.write(
                self.server, *(Tombstone(pv, generation, 0, last - 1, done=1) for pv, last, _ in found)
            )

    def append(self, columns: native.Columns) -> None:
        """Rows of any PVs. Each gets a generation that the tombstones made so far do not hide."""
        found = self.server.rows(
            f"SELECT pv, max(generation) FROM cuts WHERE done = 1 AND end_ns >= {columns['time'].min()}"
            " GROUP BY pv"
        )
        generations = np.zeros(max([int(columns["pv"].max()), *(pv for pv, _ in found)]) + 1, np.uint64)
        for pv, generation in found:
            generations[pv] = generation
        self._write(columns | {"generation": generations[columns["pv"]]})

    def insert(self, pv: int, series: Series) -> int:
        """The series is in order."""
        added = 0
        for piece in split(series, reader.PAGE_BYTES // reader.ROW_BYTES, reader.PAGE_BYTES):
            new = np.ones(len(piece), bool)
            for stored in self.reader(pv).samples(piece.first, piece.last):
                new &= ~np.isin(piece.time, stored.time)
            if fresh := piece[new]:
                if (done := self.reductions([pv]).get(pv)) and fresh.first < done.until:
                    self.note_reduction(pv, done._replace(until=fresh.first))
                self.append(rows.of_series(pv, fresh))
                added += len(fresh)
        return added

    def replace(self, pv: int, start: int, end: int, parts: Sequence[Series] = ()) -> int:
        """Replace a range atomically. Returns how many samples were removed."""
        own = self.reader(pv)
        [(count, first, last, newest)] = self.server.rows(
            f"SELECT uniqExact(time), min(time), max(time), max(generation) {own.source(start, end)}"
        )
        if not count and not parts:
            return 0
        generation = _next_generation(newest, own.tombstones)
        tombstone = Tombstone(pv, generation, start if parts else first, end if parts else last, done=0)
        if parts:
            tombstones.write(self.server, tombstone)
            columns = native.joined(rows.of_series(pv, part) for part in parts)
            generations = np.full(len(columns["time"]), generation, np.uint64)
            self._write(columns | {"generation": generations})
        tombstones.write(self.server, tombstone._replace(done=1))
        return int(count)

    def reductions(self, pvs: Sequence[int]) -> dict[int, Reduction]:
        found = self.server.rows(
            "SELECT pv, argMax(operator, version), argMax(until_ns, version) FROM reductions"
            f" WHERE pv IN ({listed(pvs)}) GROUP BY pv"
        )
        return {pv: Reduction(operator, until) for pv, operator, until in found}

    def note_reduction(self, pv: int, done: Reduction) -> None:
        [(version,)] = self.server.rows(f"SELECT max(version) FROM reductions WHERE pv = {pv:d}")
        columns = {
            "pv": np.array([pv], np.uint32),
            "operator": native.strings([done.operator]),
            "until_ns": np.array([done.until], np.int64),
            "version": np.array([version + 1], np.uint64),
        }
        self.server.insert("reductions", columns)

    def usage(self) -> tuple[int, float]:
        """Bytes in all, and bytes for each row of samples."""
        tables = self.server.rows(
            "SELECT table, sum(bytes_on_disk), sum(rows) FROM system.parts"
            f" WHERE database = '{self.server.database}' AND active GROUP BY table"
        )
        each = (size / count for table, size, count in tables if table == "samples" and count)
        return sum(size for _, size, _ in tables), next(each, 0.0)

    def _last_times(self, pvs: Sequence[int]) -> dict[int, int]:
        times: dict[int, int] = {}
        for since in (time.time_ns() - 600 * SECOND, 0):
            if missing := [pv for pv in pvs if pv not in times]:
                where = f"pv IN ({listed(missing)}) AND time >= {since}"
                times.update(self.server.rows(f"SELECT pv, max(time) FROM samples WHERE {where} GROUP BY pv"))
        if not times:
            return times
        for each in tombstones.find(self.server, f"pv IN ({listed(times)}) AND end_ns >= {looked_up(times)}"):
            if each.start_ns <= times.get(each.pv, -1) <= each.end_ns:
                del times[each.pv]
                if latest := self.reader(each.pv).latest(END_OF_TIME):
                    times[each.pv] = latest.last
        return times

    def _write(self, columns: native.Columns) -> None:
        """A server refuses an insert that reaches more than 100 partitions."""
        spans = columns["time"] // _INSERT_SPAN
        if spans.min() == spans.max():
            self.server.insert("samples", columns)
            return
        for span in np.unique(spans):
            self.server.insert("samples", {name: column[spans == span] for name, column in columns.items()})


def _next_generation(newest: int, known: Sequence[Tombstone]) -> int:
    return max(time.time_ns(), newest + 1, *(each.generation + 1 for each in known))
