"""Reading one PV: its samples, or what the server can make of them so that fewer have to travel."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Final, NamedTuple

import numpy as np

from archiver.moments import Piece, Summary
from archiver.samples import REGAINED, Kind, Series, runs, split
from archiver.store.clickhouse import native, rows, tombstones
from archiver.store.clickhouse.server import Server, listed
from archiver.store.interface import RangeContents, ReadResolution
from archiver.times import DAY, END_OF_TIME

PAGE_BYTES: Final = 16 << 20  # fetched or sent in one query
ROW_BYTES: Final = 32
_SIZE: Final = f"count() * {ROW_BYTES} + sum(length(data))"
_CELLS: Final = 1024  # at least so many steps in which a range is measured
_PIECE_SAMPLES: Final = 65_536
_CONDENSED_PAGES: Final = 4  # so many pages' samples are condensed in one query
_DENSE: Final = 16  # with fewer samples in a bin, it is cheaper to fetch them all

# The members of Summary. It is used for its moments alone, so its kind is any and it may always have fields.
# A row that was sent twice is there twice until the server merges. Finding that out costs less than FINAL.
_SUMMARY: Final = (
    "min(time) AS first, max(time) AS last, count() AS samples, any(kind), 1, max(severity),"
    f""" max(fields LIKE '%"{REGAINED}":%'), countIf(value = value) AS n, sumIf(value, value = value),"""
    " varPopStableIf(value, value = value) * n AS m2, minIf(value, value = value) AS least,"
    " maxIf(value, value = value) AS greatest, argMaxIf(value, time, value = value) AS latest,"
    " arrayUniq(groupArray(time)) = samples AS no_duplicates"
)


class _Page(NamedTuple):
    start: int
    end: int
    size: int
    span: int  # from its first sample to its last


class Reader:
    """Queries one PV's samples in bounded pages, leaving out the rows that tombstones hide."""

    def __init__(self, server: Server, pv: int) -> None:
        self._server, self._pv = server, pv
        self.tombstones = self._find_tombstones()

    def source(self, start: int, end: int, condition: str = "1", prewhere: str = "") -> str:
        """The clauses that choose the visible rows. Where `prewhere` leaves no row, no other column is read."""
        relevant = [each for each in self.tombstones if each.start_ns <= end and start <= each.end_ns]
        own = (
            f"PREWHERE pv = {self._pv:d} AND {prewhere} WHERE" if prewhere else f"WHERE pv = {self._pv:d} AND"
        )
        span = f"time >= {max(start, 0):d} AND time <= {min(end, END_OF_TIME):d}"
        return f"FROM samples {own} {span} AND {tombstones.visible(relevant)} AND {condition}"

    def scan(self, start: int, end: int, need: ReadResolution | None) -> Iterator[Piece]:
        if need and start < need.before and (need.width or need.what == "fields"):
            yield from self._condensed(start, min(end, need.before - 1), need)
            start = need.before
        if start <= end:
            yield from self.samples(start, end)

    def samples(self, start: int, end: int, prewhere: str = "") -> Iterator[Series]:
        for number, page in enumerate(self._pages(start, end, PAGE_BYTES, _SIZE, prewhere)):
            if number:
                self.tombstones = self._find_tombstones()
            yield from _pieces(self._rows(page.start, page.end, prewhere))

    def survey(self, start: int, end: int, enough: int) -> RangeContents:
        """Nearly always, the last day's kind is the only one, and no time of an earlier day need be read."""
        recent = max(start, min(end, time.time_ns()) - DAY)
        query = "SELECT kind, max(time) {} GROUP BY kind"
        lasts = dict(self._server.rows(query.format(self.source(recent, end))))
        if start < recent:
            others = f"kind NOT IN ({listed(lasts)})" if lasts else ""
            lasts.update(self._server.rows(query.format(self.source(start, recent - 1, prewhere=others))))
        count = 0
        if lasts and enough:
            times = f"SELECT DISTINCT time {self.source(start, end)} LIMIT {enough:d}"
            [(count,)] = self._server.rows(f"SELECT count() FROM ({times})")
        return RangeContents(frozenset(map(Kind, lasts)), max(lasts.values(), default=0), count)

    def latest(self, end: int) -> Series | None:
        # Most PVs need not be searched from their beginning.
        for start in (min(end, time.time_ns()) - DAY, 0):
            [(count, last)] = self._server.rows(f"SELECT count(), max(time) {self.source(start, end)}")
            if count:
                return next(rows.to_series(self._rows(last, last)), None) or self.latest(last - 1)
        return None

    def _condensed(self, start: int, end: int, need: ReadResolution) -> Iterator[Piece]:
        if need.what == "fields":
            yield from self.samples(start, end, "notEmpty(fields)")
            return
        size = _SIZE if need.what == "ends" else f"count() * {ROW_BYTES}"
        for page in self._pages(start, end, _CONDENSED_PAGES * PAGE_BYTES, size):
            if page.size < _DENSE * ROW_BYTES * (page.span // need.width + 1):
                yield from self.samples(page.start, page.end)
            elif need.what == "ends":
                yield from self._ends(page.start, page.end, need.width)
            else:
                yield from self._summaries(page.start, page.end, need.width)

    def _ends(self, start: int, end: int, width: int) -> Iterator[Series]:
        def query() -> str:
            times = f"SELECT arrayJoin([min(time), max(time)]) {self.source(start, end)} {_by_bin(width)}"
            return f"SELECT {rows.NAMES} {self.source(start, end, f'time IN ({times})')}"

        return _pieces(self._consistent(query))

    def _summaries(self, start: int, end: int, width: int) -> Iterator[Piece]:
        """Bins with a row that is there twice come as samples."""
        found = self._consistent(
            lambda: f"SELECT {_SUMMARY} {self.source(start, end)} {_by_bin(width)} ORDER BY first"
        )
        if not found:
            return
        no_duplicates = found.pop("no_duplicates")
        for name in ("m2", "least", "greatest", "latest"):
            found[name] = np.where(found["n"] > 0, found[name], 0 if name == "m2" else np.nan)
        for run in runs(no_duplicates):
            if no_duplicates[run.start]:
                columns = (column[run].tolist() for column in found.values())
                yield from itertools.starmap(Summary, zip(*columns, strict=True))
            else:
                yield from self.samples(int(found["first"][run.start]), int(found["last"][run.stop - 1]))

    def _pages(self, start: int, end: int, limit: int, size: str, prewhere: str = "") -> Iterator[_Page]:
        """Ranges that each fit a query. With LIMIT instead, an old server would sort the rest every time."""
        cells = self._server.rows(
            f"SELECT min(time) AS earliest, max(time), {size} {self.source(start, end, prewhere=prewhere)}"
            f" {_by_bin(min(DAY, (end - start) // _CELLS + 1))} ORDER BY earliest"
        )
        # Pages leave no gaps, since a reduction may meanwhile put its samples at other times.
        filled = earliest = reached = 0
        for first, last, more in cells:
            if filled and filled + more > limit:
                yield _Page(start, first - 1, filled, reached - earliest)
                start, filled = first, 0
            if more > limit and first < last:
                yield from self._pages(first, last, limit, size, prewhere)
                start = last + 1
            else:
                earliest, reached = earliest if filled else first, last
                filled += more
        if filled:
            yield _Page(start, end, filled, reached - earliest)

    def _rows(self, start: int, end: int, prewhere: str = "") -> native.Columns:
        while True:
            found = self._server.columns(f"SELECT {rows.NAMES} {self.source(start, end, prewhere=prewhere)}")
            # A generation that no known tombstone accounts for may be that of a replacement begun meanwhile.
            newest = max((each.generation for each in self.tombstones), default=0)
            if not found or int(found["generation"].max()) <= newest or not self._tombstones_changed():
                return found

    def _consistent(self, query: Callable[[], str]) -> native.Columns:
        """The answer to a query, asked again if the tombstones that it was made from have changed."""
        while True:
            found = self._server.columns(query())
            if not self._tombstones_changed():
                return found

    def _tombstones_changed(self) -> bool:
        known, self.tombstones = self.tombstones, self._find_tombstones()
        return known != self.tombstones

    def _find_tombstones(self) -> list[tombstones.Tombstone]:
        return tombstones.find(self._server, f"pv = {self._pv:d}")


def _by_bin(width: int) -> str:
    return f"GROUP BY intDiv(time, {width:d})"


def _pieces(found: native.Columns) -> Iterator[Series]:
    for series in rows.to_series(found):
        yield from split(series, _PIECE_SAMPLES, 2 << 20)
