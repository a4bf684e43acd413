"""Sealed samples: compressed columns of one PV, each with a summary."""

import math
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Final, NamedTuple

from archiver.moments import Summary
from archiver.samples import Series, merge, split, within
from archiver.store import codec
from archiver.store.model import Damage
from archiver.times import END_OF_TIME

# Longer chunks compress hardly better, and fewer of them would lie wholly inside one bin of a plot.
CHUNK_SAMPLES: Final = 4096
_CHUNK_BYTES: Final = 2 << 20  # before compression
_REOPEN_BYTES: Final = 64 << 10  # a chunk that is larger, compressed, is not rewritten to make it longer

_COLUMNS: Final = f"pv, size, content, {', '.join(Summary._fields)}"
_PRECEDING: Final = "FROM chunk WHERE pv = :pv AND first <= :start ORDER BY first DESC LIMIT 1"


class Chunk(NamedTuple):
    """A row of the table `chunk`: the summary of sealed samples, and the id of their data."""

    pv: int
    size: int
    content: int
    summary: Summary

    def damage(self, problem: object) -> Damage:
        return Damage(self.pv, self.summary.first, self.summary.last, str(problem))


def _chunk(row: tuple[Any, ...]) -> Chunk:
    summary = row[3:] if None not in row else [math.nan if each is None else each for each in row[3:]]
    return Chunk(row[0], row[1], row[2], Summary(*summary))


def preceding(db: sqlite3.Connection, pv: int, time: int) -> Chunk | None:
    """The last chunk that begins at or before `time`."""
    row = db.execute(f"SELECT {_COLUMNS} {_PRECEDING}", {"pv": pv, "start": time}).fetchone()
    return None if row is None else _chunk(row)


def touching(db: sqlite3.Connection, pv: int, start: int, end: int, limit: int) -> list[Chunk]:
    """The first chunks whose ranges overlap this one."""
    rows = db.execute(
        f"SELECT {_COLUMNS} FROM chunk WHERE pv = :pv AND last >= :start"
        f" AND first BETWEEN coalesce((SELECT first {_PRECEDING}), :start) AND :end"
        " ORDER BY first LIMIT :limit",
        {"pv": pv, "start": start, "end": end, "limit": limit},
    )
    return [_chunk(row) for row in rows.fetchall()]


def newest(db: sqlite3.Connection) -> list[Chunk]:
    """The last chunk of each PV."""
    rows = db.execute(
        f"SELECT {_COLUMNS} FROM pv AS owner CROSS JOIN chunk"
        " ON pv = owner.id AND first = (SELECT max(first) FROM chunk WHERE pv = owner.id)"
    )
    return [_chunk(row) for row in rows]


def load(db: sqlite3.Connection, chunk: Chunk) -> Series:
    """Raises codec.Damaged."""
    series = codec.decode(_data(db, chunk))
    if (series.first, series.last, len(series)) != chunk.summary[:3]:
        raise codec.Damaged("the samples are not those that the index lists")
    return series


def _data(db: sqlite3.Connection, chunk: Chunk) -> object:
    try:
        row = db.execute("SELECT data FROM content WHERE id = ?", (chunk.content,)).fetchone()
    except sqlite3.DatabaseError as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF != sqlite3.SQLITE_CORRUPT:
            raise
        raise codec.Damaged("a page of the file is malformed") from None
    return row and row[0]


def quarantine(db: sqlite3.Connection, damage: Damage, data: object) -> None:
    db.execute("INSERT INTO quarantine VALUES (?, ?, ?, ?, ?)", (*damage, data))


class ChunkEditor:
    """Changes one PV's chunks inside a transaction, and keeps them from overlapping."""

    def __init__(self, db: sqlite3.Connection, pv: int, report: Callable[[Damage], object]) -> None:
        self._db = db
        self._pv = pv
        self._report = report

    def add(self, parts: list[Series]) -> int:
        """Merge in samples that are in order. Returns how many were new."""
        added = 0
        while parts:
            query = "SELECT min(first) - 1 FROM chunk WHERE pv = ? AND first > ?"
            (end,) = self._db.execute(query, (self._pv, parts[0].first)).fetchone()
            end = END_OF_TIME if end is None else end
            added += self._extend(preceding(self._db, self._pv, parts[0].first), within(parts, 0, end))
            parts = within(parts, end + 1, END_OF_TIME)
        return added

    def delete(self, chunk: Chunk, start: int, end: int) -> int:
        """Remove a chunk's samples in a range. Returns how many were removed."""
        if start <= chunk.summary.first and chunk.summary.last <= end:
            self._remove(chunk)
            return chunk.summary.samples
        series = self._open(chunk, in_the_way=True)
        if series is None:
            return 0
        rest = merge([series.between(0, start - 1), series.between(end + 1, END_OF_TIME)])
        if removed := len(series) - sum(map(len, rest)):
            self._remove(chunk)
            self._write(rest)
        return removed

    def _extend(self, chunk: Chunk | None, parts: list[Series]) -> int:
        """Add samples that begin in or after `chunk` and end before the next one."""
        old = None
        if chunk is not None:
            summary = chunk.summary
            overlaps = summary.last >= parts[0].first
            has_room = summary.samples < CHUNK_SAMPLES and chunk.size < _REOPEN_BYTES
            if overlaps or (has_room and summary.kind == parts[0].kind):
                old = self._open(chunk, in_the_way=overlaps)
        if chunk is None or old is None:
            self._write(parts)
            return sum(map(len, parts))
        merged = merge([old, *parts])
        if added := sum(map(len, merged)) - len(old):
            self._remove(chunk)
            self._write(merged)
        return added

    def _open(self, chunk: Chunk, in_the_way: bool) -> Series | None:
        try:
            return load(self._db, chunk)
        except codec.Damaged as error:
            self._report(chunk.damage(error))
            if in_the_way:
                self._set_aside(chunk, chunk.damage(error))
            return None

    def _set_aside(self, chunk: Chunk, damage: Damage) -> None:
        try:
            data = _data(self._db, chunk)
        except codec.Damaged as error:
            raise sqlite3.DatabaseError(f"{error}: restore the archive from a backup") from None
        quarantine(self._db, damage, data)
        self._remove(chunk)

    def _remove(self, chunk: Chunk) -> None:
        self._db.execute("DELETE FROM chunk WHERE pv = ? AND first = ?", (self._pv, chunk.summary.first))
        self._db.execute("DELETE FROM content WHERE id = ?", (chunk.content,))

    def _write(self, parts: Iterable[Series]) -> None:
        for piece in _pieces(parts):
            data = codec.encode(piece)
            content = self._db.execute("INSERT INTO content VALUES (NULL, ?)", (data,)).lastrowid
            row = (self._pv, len(data), content, *Summary.of(piece))
            self._db.execute(f"INSERT INTO chunk ({_COLUMNS}) VALUES ({', '.join('?' * len(row))})", row)


def _pieces(parts: Iterable[Series]) -> Iterator[Series]:
    for part in parts:
        yield from split(part, CHUNK_SAMPLES, _CHUNK_BYTES)
