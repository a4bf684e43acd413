"""Reading and changing the samples on one shard."""

import time
from collections.abc import Iterator, Sequence
from typing import Final

import numpy as np

from archiver.samples import Series, split
from archiver.store.clickhouse import cuts, native, rows
from archiver.store.clickhouse.cuts import Cut
from archiver.store.clickhouse.server import Server, listed
from archiver.store.model import Reduction
from archiver.times import DAY, END_OF_TIME, SECOND

PAGE_BYTES: Final = 16 << 20  # fetched or sent in one query
_ROW_BYTES: Final = 32
_ERA: Final = 64 * 30 * DAY
_BINS: Final = 1024
_PIECE_SAMPLES: Final = 65_536
_PVS_AT_ONCE: Final = 10_000


class Shard:
    def __init__(self, server: Server) -> None:
        self.server = server

    def scan(self, pv: int, start: int, end: int) -> Iterator[Series]:
        known = self._cuts(pv)
        for number, page in enumerate(self._pages(pv, start, end, known)):
            for series in self._page(pv, *page, self._cuts(pv) if number else known):
                yield from split(series, _PIECE_SAMPLES, 2 << 20)

    def latest(self, pv: int, end: int) -> Series | None:
        known = self._cuts(pv)
        for start in (
            min(end, time.time_ns()) - DAY,
            0,
        ):  # most PVs need not be searched from their beginning
            [(count, last)] = self.server.rows(f"SELECT count(), max(time) {_from(pv, start, end, known)}")
            if count:
                found = self._page(pv, last, last, known)
                return found[0] if found else self.latest(pv, last - 1)
        return None

    def last_times(self, pvs: Sequence[int]) -> dict[int, int]:
        times: dict[int, int] = {}
        for since in (time.time_ns() - 600 * SECOND, 0):
            missing = [pv for pv in pvs if pv not in times]
            for at in range(0, len(missing), _PVS_AT_ONCE):
                where = f"pv IN ({listed(missing[at : at + _PVS_AT_ONCE])}) AND time >= {since}"
                times.update(self.server.rows(f"SELECT pv, max(time) FROM samples WHERE {where} GROUP BY pv"))
        for cut in cuts.find(self.server, "1"):
            if cut.start_ns <= times.get(cut.pv, -1) <= cut.end_ns:
                del times[cut.pv]
                if latest := self.latest(cut.pv, END_OF_TIME):
                    times[cut.pv] = latest.last
        return times

    def append(self, columns: native.Columns) -> None:
        """Rows of any PVs. Each gets a generation that the cuts made so far do not hide."""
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
        for piece in split(series, PAGE_BYTES // _ROW_BYTES, PAGE_BYTES):
            new = np.ones(len(piece), bool)
            for stored in self.scan(pv, piece.first, piece.last):
                new &= ~np.isin(piece.time, stored.time)
            if fresh := piece[new]:
                if (done := self.reduction(pv)) and fresh.first < done.until:
                    self.note_reduction(pv, done._replace(until=fresh.first))
                self.append(rows.of_series(pv, fresh))
                added += len(fresh)
        return added

    def replace(self, pv: int, start: int, end: int, parts: Sequence[Series] = ()) -> int:
        """All at once. Returns how many samples went."""
        known = self._cuts(pv)
        [(count, first, last, newest)] = self.server.rows(
            f"SELECT uniqExact(time), min(time), max(time), max(generation) {_from(pv, start, end, known)}"
        )
        if not count and not parts:
            return 0
        generation = max(time.time_ns(), newest + 1, *(cut.generation + 1 for cut in known))
        cut = Cut(pv, generation, start if parts else first, end if parts else last, done=0)
        if parts:
            cuts.write(self.server, cut)
            columns = native.joined(rows.of_series(pv, part) for part in parts)
            generations = np.full(len(columns["time"]), generation, np.uint64)
            self._write(columns | {"generation": generations})
        cuts.write(self.server, cut._replace(done=1))
        return int(count)

    def reduction(self, pv: int) -> Reduction | None:
        query = f"SELECT operator, until_ns FROM reductions WHERE pv = {pv:d} ORDER BY version DESC LIMIT 1"
        return next((Reduction(*row) for row in self.server.rows(query)), None)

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

    def _write(self, columns: native.Columns) -> None:
        """A server refuses an insert that reaches more than 100 partitions."""
        eras = columns["time"] // _ERA
        if eras.min() == eras.max():
            self.server.insert("samples", columns)
            return
        for era in np.unique(eras):
            self.server.insert("samples", {name: column[eras == era] for name, column in columns.items()})

    def _cuts(self, pv: int) -> list[Cut]:
        return cuts.find(self.server, f"pv = {pv:d}")

    def _pages(self, pv: int, start: int, end: int, known: list[Cut]) -> Iterator[tuple[int, int]]:
        """Ranges that each fit a query. With LIMIT instead, an old server would sort the rest every time."""
        width = min(DAY, (end - start) // _BINS + 1)
        bins = self.server.rows(
            f"SELECT min(time) AS earliest, max(time), count() * {_ROW_BYTES} + sum(length(data))"
            f" {_from(pv, start, end, known)} GROUP BY intDiv(time, {width}) ORDER BY earliest"
        )
        filled = 0
        for first, last, size in bins:
            if filled and filled + size > PAGE_BYTES:
                yield start, first - 1
                start, filled = first, 0
            if size > PAGE_BYTES and first < last:
                yield from self._pages(pv, first, last, known)
                start = last + 1
            else:
                filled += size
        if filled:
            yield start, end

    def _page(self, pv: int, start: int, end: int, known: list[Cut]) -> list[Series]:
        while True:
            found = self.server.columns(f"SELECT {rows.NAMES} {_from(pv, start, end, known)}")
            # A generation that no known cut accounts for may be that of a replacement begun meanwhile.
            newest = max((cut.generation for cut in known), default=0)
            if not found or int(found["generation"].max()) <= newest or (current := self._cuts(pv)) == known:
                return list(rows.to_series(found))
            known = current


def _from(pv: int, start: int, end: int, known: Sequence[Cut]) -> str:
    relevant = [cut for cut in known if cut.start_ns <= end and start <= cut.end_ns]
    span = f"time >= {max(start, 0):d} AND time <= {min(end, END_OF_TIME):d}"
    return f"FROM samples WHERE pv = {pv:d} AND {span} AND {cuts.visible(relevant)}"
