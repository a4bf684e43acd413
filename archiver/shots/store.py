"""The shot store's file: appending in bulk, and scanning."""

import logging
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from importlib import resources
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from archiver.errors import StoreError
from archiver.shots.blocks import COLUMNS, Block, rows_of
from archiver.store.database import Database
from archiver.times import END_OF_TIME
from drivers.shotring.protocol import MAX_EVENT, OFF, SIGNALS, Layout, ShotRecords

log = logging.getLogger("archiver")

FILE_NAME: Final = "shots.sqlite"
OVERWRITTEN: Final = "overwritten in the ring"
NOT_ACQUIRED: Final = "not acquired, or lost with the BPM IOC"
_APPLICATION: Final = int.from_bytes(b"SHOT")
_VERSION: Final = 1
_BLOCK_SHOTS: Final = 2048
_MOST_EXPIRED: Final = 16  # blocks deleted in one commit

_NEXT_BLOCK: Final = """
    SELECT last_event, sealed, layout, first_event FROM blocks
    WHERE last_event >= :first_event AND latest_ns >= :start_ns AND earliest_ns <= :end_ns
        AND peak_charge >= :least_charge
    ORDER BY last_event LIMIT 1
"""


@dataclass(frozen=True)
class Span:
    """The shots within both ranges, ends included. Times are POSIX nanoseconds."""

    start_ns: int = 0
    end_ns: int = END_OF_TIME
    first_event: int = 0
    last_event: int = MAX_EVENT


class Gap(NamedTuple):
    """Event numbers without a shot, and the times of the stored shots on either side."""

    first_event: int
    last_event: int
    start_ns: int
    end_ns: int
    reason: str


class Summary(NamedTuple):
    """The number of stored shots and gaps, and the range of their events and times."""

    shots: int
    first_event: int
    last_event: int
    start_ns: int
    end_ns: int
    gaps: int


Signal = tuple[str, str]  # a BPM, and one of SIGNALS


def all_signals(layout: Layout) -> list[Signal]:
    return [(bpm, signal) for bpm in layout.bpms for signal in SIGNALS]


@dataclass(frozen=True)
class Batch:
    """Consecutive shots of one BPM layout, as a scan yields them."""

    layout: Layout
    events: NDArray[np.int64]
    times_ns: NDArray[np.int64]
    destinations: NDArray[np.int32]
    values: NDArray[np.float32]  # by shot and signal, with the flags; OFF for a BPM that the layout lacks


class ShotStore:
    """The SQLite file of shots.

    One process may append while any number read. Everything here raises StoreError.
    """

    def __init__(self, path: Path, *, writable: bool, block_shots: int = _BLOCK_SHOTS) -> None:
        schema = resources.files(__package__).joinpath("schema.sql").read_text("utf-8")
        self._database = Database(path, _APPLICATION, _VERSION, schema, writable)
        self._block_shots = block_shots
        self._keep_from_event = MAX_EVENT  # no event from here on expires
        self._layouts: dict[int, Layout] = {}

    def close(self) -> None:
        self._database.close()

    def last_event(self) -> int:
        with self._database.reading() as connection:
            return int(connection.execute("SELECT ifnull(max(last_event), 0) FROM blocks").fetchone()[0])

    def summary(self) -> Summary:
        with self._database.reading() as connection:
            row = connection.execute(
                "SELECT sum(shots), min(first_event), max(last_event), min(earliest_ns), max(latest_ns), "
                "(SELECT count(*) FROM gaps) FROM blocks"
            ).fetchone()
        return Summary(*(value or 0 for value in row))

    def layouts(self) -> list[Layout]:
        """The newest first."""
        with self._database.reading() as connection:
            numbers = connection.execute("SELECT id FROM layouts ORDER BY id DESC").fetchall()
            return [self._layout(connection, number) for (number,) in numbers]

    def gaps(self, span: Span) -> list[Gap]:
        query = """SELECT * FROM gaps WHERE last_event >= :first_event AND first_event <= :last_event
            AND end_ns >= :start_ns AND start_ns <= :end_ns ORDER BY first_event"""
        with self._database.reading() as connection:
            return [Gap(*row) for row in connection.execute(query, asdict(span))]

    def first_event_near(self, time_ns: int) -> int | None:
        """Where the last block that starts by this time starts."""
        with self._database.reading() as connection:
            query = "SELECT first_event FROM blocks WHERE earliest_ns <= ? ORDER BY last_event DESC LIMIT 1"
            row = connection.execute(query, (time_ns,)).fetchone()
        return None if row is None else int(row[0])

    def scan(
        self, span: Span, signals: Callable[[Layout], Sequence[Signal]], least_charge: float = 0.0
    ) -> Iterator[Batch]:
        """The shots that are stored now, in order. Blocks with no BPM at `least_charge` are skipped."""
        wanted: dict[str, Any] = asdict(span) | {"least_charge": least_charge}
        last = min(span.last_event, self.last_event())
        while wanted["first_event"] <= last:
            # A snapshot for each block: a slow reader must not hold up the log, and blocks merge meanwhile.
            with self._database.reading() as connection:
                row = connection.execute(_NEXT_BLOCK, wanted).fetchone()
                if row is None or row[3] > last:
                    return
                block = Block(connection, row[0], row[1], self._layout(connection, row[2]))
                batch = _read(block, Span(span.start_ns, span.end_ns, wanted["first_event"], last), signals)
            if len(batch.events):
                yield batch
            wanted["first_event"] = row[0] + 1

    def append(
        self, layout: Layout, shots: ShotRecords, overwritten: int = 0, keep_ns: int | None = None
    ) -> None:
        """Commit shots that are newer than all stored, with the gaps before and among them."""
        with self._database.writing() as connection:
            query = "SELECT last_event, latest_ns, layout FROM blocks ORDER BY last_event DESC LIMIT 1"
            newest = connection.execute(query).fetchone()
            if newest is not None and shots["event"][0] <= newest[0]:
                raise StoreError(f"event {shots['event'][0]} is not after the last one stored, {newest[0]}")
            _note_gaps(connection, shots, newest, overwritten)
            connection.execute("INSERT OR IGNORE INTO layouts (json) VALUES (?)", (layout.to_json(),))
            [number] = connection.execute(
                "SELECT id FROM layouts WHERE json = ?", (layout.to_json(),)
            ).fetchone()
            if newest is not None and newest[2] != number:
                self._seal(connection, newest[2], self._layout(connection, newest[2]), [])
            [waiting] = connection.execute("SELECT total(shots) FROM blocks WHERE NOT sealed").fetchone()
            if waiting + len(shots) < self._block_shots:
                _insert(connection, number, layout, shots, sealed=False)
                return
            self._seal(connection, number, layout, [shots])
            if keep_ns is not None:
                spared = min(int(shots["event"][-1]), self._keep_from_event)
                _expire(connection, int(shots["time_ns"][-1]) - keep_ns, spared)

    def _seal(
        self, connection: sqlite3.Connection, number: int, layout: Layout, fresh: list[ShotRecords]
    ) -> None:
        parts = []
        for (last_event,) in connection.execute("SELECT last_event FROM blocks WHERE NOT sealed").fetchall():
            try:
                records = Block(connection, last_event, False, layout).records
            except StoreError as error:  # or no shot could ever be stored again
                log.error("%s; its shots are given up", error)
                lost = "SELECT first_event, last_event, earliest_ns, latest_ns, 'damaged' FROM blocks"
                connection.execute(f"INSERT OR REPLACE INTO gaps {lost} WHERE last_event = ?", (last_event,))
            else:
                assert records is not None
                parts.append(records)
            _delete(connection, last_event)
        if parts or fresh:
            _insert(connection, number, layout, np.concatenate(parts + fresh), sealed=True)

    def _layout(self, connection: sqlite3.Connection, number: int) -> Layout:
        if number not in self._layouts:
            [text] = connection.execute("SELECT json FROM layouts WHERE id = ?", (number,)).fetchone()
            self._layouts[number] = Layout.from_json(text)
        return self._layouts[number]


def _read(block: Block, span: Span, signals: Callable[[Layout], Sequence[Signal]]) -> Batch:
    events, times = block.head("event"), block.head("time_ns")
    inside = (span.first_event <= events) & (events <= span.last_event)
    inside &= (span.start_ns <= times) & (times <= span.end_ns)
    wanted, bpms = signals(block.layout), {name: index for index, name in enumerate(block.layout.bpms)}
    values = np.full((len(wanted), np.count_nonzero(inside)), OFF, np.float32)
    for row, (bpm, signal) in enumerate(wanted):
        if bpm in bpms:
            values[row] = block.signal(bpms[bpm], SIGNALS.index(signal))[inside]
    return Batch(block.layout, events[inside], times[inside], block.head("destination")[inside], values.T)


def _insert(
    connection: sqlite3.Connection, number: int, layout: Layout, shots: ShotRecords, *, sealed: bool
) -> None:
    events, times = shots["event"], shots["time_ns"]
    peak = np.nanmax(layout.charge(shots["signals"][..., SIGNALS.index("AVG")]), initial=0)
    ends = [int(value) for value in (events[-1], events[0], times.min(), times.max())]
    connection.execute(
        "INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*ends, len(shots), number, float(peak), sealed)
    )
    connection.executemany("INSERT INTO columns VALUES (?, ?)", rows_of(shots, sealed))


def _delete(connection: sqlite3.Connection, last_event: int) -> None:
    connection.execute("DELETE FROM blocks WHERE last_event = ?", (last_event,))
    first_id = last_event * COLUMNS
    connection.execute("DELETE FROM columns WHERE id >= ? AND id < ?", (first_id, first_id + COLUMNS))


def _expire(connection: sqlite3.Connection, before_ns: int, newest: int) -> None:
    oldest = connection.execute(
        "SELECT last_event, latest_ns FROM blocks ORDER BY 1 LIMIT ?", (_MOST_EXPIRED,)
    )
    for last_event, latest_ns in oldest.fetchall():
        if latest_ns < before_ns and last_event < newest:
            _delete(connection, last_event)
            connection.execute("DELETE FROM gaps WHERE last_event < ?", (last_event,))


def _note_gaps(
    connection: sqlite3.Connection, shots: ShotRecords, newest: tuple[int, int, int] | None, overwritten: int
) -> None:
    """A store's first shot follows a gap only if the ring has already lost some."""
    events, times = shots["event"], shots["time_ns"]
    last_event, last_ns = newest[:2] if newest else (0 if overwritten else events[0] - 1, times[0])
    events, times = np.append(last_event, events), np.append(last_ns, times)
    for at in np.flatnonzero(np.diff(events) > 1).tolist():
        first, last = int(events[at]) + 1, int(events[at + 1]) - 1
        reason = OVERWRITTEN if first <= overwritten else NOT_ACQUIRED
        log.warning("shots %d to %d are missing: %s", first, last, reason)
        connection.execute(
            "INSERT INTO gaps VALUES (?, ?, ?, ?, ?)", (first, last, *times[at : at + 2].tolist(), reason)
        )
