"""The embedded store: a journal and sealed chunks in one SQLite file."""

import fcntl
import functools
import logging
import os
import shutil
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import IO, Final

from archiver.errors import StoreError
from archiver.moments import Piece
from archiver.samples import Series, merge
from archiver.store import catalog, chunks, codec, journal, verify
from archiver.store.database import Database
from archiver.store.interface import Progress, ReadResolution, Store, newest, overlay
from archiver.store.model import Batch, Damage, Reduction
from archiver.times import END_OF_TIME, SECOND, iso

FILE_NAME: Final = "archive.sqlite"
FORMAT_VERSION: Final = 1
_APPLICATION_ID: Final = int.from_bytes(b"iocA")

# A lane is sealed when it reaches any of these. They bound what a query must search in the journal.
_SEAL_BYTES: Final = 1 << 20
_SEAL_ROWS: Final = 1000
_SEAL_AGE: Final = 900 * SECOND

_PAGE_CHUNKS: Final = 256  # looked at in one transaction
_PAGE_BYTES: Final = 2 << 20  # decoded in one transaction
_VACUUM_PAGES: Final = 256

log = logging.getLogger("archiver")


@dataclass(slots=True)
class _Lane:
    due: int
    rows: int = 0
    size: int = 0


class SqliteStore(Store):
    """The default `Store`, which needs no database server."""

    def __init__(self, folder: Path, mode: str) -> None:
        path = folder / FILE_NAME
        self.damaged = set()
        self._folder_lock: IO[str] | None = None
        self._lanes: dict[int, _Lane] = {}
        self._lanes_lock = threading.Lock()
        self._vacuum_due = False
        try:
            if mode != "read":
                folder.mkdir(parents=True, exist_ok=True)
            elif not path.is_file():
                raise StoreError(f"there is no archive in {folder.parent}")
            if mode == "serve":
                self._folder_lock = lock_folder(folder)
        except OSError as error:
            raise StoreError(f"cannot use {folder}: {error.strerror}") from None
        schema = resources.files(__package__).joinpath("schema.sql").read_text("utf-8")
        try:
            self._database = Database(path, _APPLICATION_ID, FORMAT_VERSION, schema, mode != "read")
        except StoreError:
            self._release()
            raise
        self.catalog = catalog.SqliteCatalog(self._database)
        if mode == "serve":
            due = self.catalog.alive() + _SEAL_AGE
            with self._database.reading() as db:
                self._lanes = {lane: _Lane(due, rows, size) for lane, rows, size in journal.usage(db)}

    def append(self, batches: Sequence[Batch]) -> None:
        rows = [row for batch in batches for row in journal.rows_of(batch)]
        with self._database.writing() as db:
            journal.write(db, rows)
            for batch in batches:
                catalog.record(db, batch)
        with self._lanes_lock:
            for row in rows:
                lane = self._lanes.setdefault(row.lane, _Lane(batches[0].time + _SEAL_AGE))
                lane.rows += 1
                lane.size += len(row.data)
                if lane.rows >= _SEAL_ROWS or lane.size >= _SEAL_BYTES:
                    lane.due = min(lane.due, batches[0].time)

    def maintain(self, now: int) -> bool:
        with self._lanes_lock:
            number = min(self._lanes, key=lambda each: self._lanes[each].due, default=None)
            if number is None or self._lanes[number].due > now:
                number = None
            else:
                lane = self._lanes.pop(number)
        if number is None:
            self._vacuum_due = self._vacuum_due or now == END_OF_TIME
            return self._vacuum_due and self._vacuum()
        try:
            with self._database.writing() as db:
                self._seal(db, number)
        except StoreError:
            with self._lanes_lock:
                lane.due = now  # behind the others that are due, so that one bad lane does not block them
                self._lanes[number] = lane
            raise
        return True

    def insert(self, pv: int, series: Series) -> int:
        parts = merge([series])
        if not parts:
            return 0
        with self._database.writing() as db:
            self._seal_range(db, pv, parts[0].first, parts[0].last)
            if added := self._editor(db, pv).add(parts):
                query = "UPDATE pv SET reduced_until = min(reduced_until, ?) WHERE id = ?"
                db.execute(query, (parts[0].first, pv))
            return added

    def delete(self, pv: int, start: int, end: int) -> int:
        removed, at = 0, start
        while at <= end:
            with self._database.writing() as db:
                self._seal_range(db, pv, at, end)
                count, at = self._delete_page(db, pv, at, end)
            removed += count
        self._vacuum_due = self._vacuum_due or removed > 0
        return removed

    def reduce(self, pv: int, start: int, done: Reduction, produce: Callable[[], list[Series]]) -> None:
        end = done.until - 1
        with self._database.writing() as db:
            parts = produce()  # nobody else can write now, so it sees exactly what it replaces
            self._seal_range(db, pv, start, end)
            while start <= end:
                _, start = self._delete_page(db, pv, start, end, keep_damaged=True)
            self._editor(db, pv).add(merge(parts))
            db.execute("UPDATE pv SET reduced_by = ?, reduced_until = ? WHERE id = ?", (*done, pv))
        self._vacuum_due = True

    def scan(self, pv: int, start: int, end: int, need: ReadResolution | None = None) -> Iterator[Piece]:
        with self._database.reading() as db:
            unsealed = journal.read(db, pv, start, end, self._report)
        yield from overlay(functools.partial(self._scan_chunks, pv, start, end), unsealed, need)

    def latest(self, pv: int, end: int) -> Series | None:
        with self._database.reading() as db:
            unsealed = journal.latest(db, pv, end, self._report)
            before = end
            while chunk := chunks.preceding(db, pv, before):
                if unsealed and unsealed.last > chunk.summary.last:
                    break
                if series := self._load(db, chunk):
                    return newest([series.between(0, end), unsealed])
                before = chunk.summary.first - 1
            return unsealed

    def last_times(self) -> dict[int, int]:
        with self._database.reading() as db:
            times = {chunk.pv: chunk.summary.last for chunk in chunks.newest(db)}
            for lane, _, _ in journal.usage(db):
                for pv, parts in journal.whole_lane(db, lane, self._report).items():
                    times[pv] = max(times.get(pv, 0), parts[-1].last)
        return times

    def sample_sizes(self, only: int | None = None) -> dict[int, float]:
        with self._database.reading() as db:
            found = chunks.newest(db) if only is None else [chunks.preceding(db, only, END_OF_TIME)]
            return {chunk.pv: chunk.size / chunk.summary.samples for chunk in found if chunk}

    def space(self) -> tuple[int, int]:
        path = self._database.path
        try:
            used = sum(each.stat().st_size for each in path.parent.glob(f"{path.name}*"))
            return used, shutil.disk_usage(path.parent).free
        except OSError as error:
            raise StoreError(f"cannot measure {path}: {error.strerror}") from None

    def check(self, progress: Progress) -> Iterator[Damage]:
        return verify.check(self._database, progress)

    def close(self) -> None:
        self._database.close()
        self._release()

    def _release(self) -> None:
        if self._folder_lock is not None:
            self._folder_lock.close()

    def _scan_chunks(self, pv: int, start: int, end: int, need: ReadResolution | None) -> Iterator[Piece]:
        # Each page has its own snapshot and continues from a time, so chunks may be rewritten in between.
        while start <= end:
            pieces: list[Piece] = []
            with self._database.reading() as db:
                page, size = chunks.touching(db, pv, start, end, _PAGE_CHUNKS), 0
                for chunk in page:
                    summary = chunk.summary
                    if need and start <= summary.first and summary.last <= end and need.accepts(summary):
                        pieces.append(summary)
                    elif (series := self._load(db, chunk)) and (series := series.between(start, end)):
                        pieces.append(series)
                        size += series.nbytes
                    start = max(start, summary.last) + 1
                    if size > _PAGE_BYTES:
                        break
            yield from pieces
            if len(page) < _PAGE_CHUNKS and size <= _PAGE_BYTES:
                return

    def _load(self, db: sqlite3.Connection, chunk: chunks.Chunk) -> Series | None:
        try:
            return chunks.load(db, chunk)
        except codec.Damaged as error:
            self._report(chunk.damage(error))
            return None

    def _report(self, damage: Damage, _data: object = None) -> None:
        if damage not in self.damaged:
            self.damaged.add(damage)
            span = f"{iso(damage.first)} to {iso(damage.last)}"
            log.error("skipping damaged data from %s (%s): run iocsuite archiver check", span, damage.problem)

    def _editor(self, db: sqlite3.Connection, pv: int) -> chunks.ChunkEditor:
        return chunks.ChunkEditor(db, pv, self._report)

    def _seal(self, db: sqlite3.Connection, lane: int) -> None:
        def set_aside(damage: Damage, data: object) -> None:
            self._report(damage)
            chunks.quarantine(db, damage, data)

        for pv, parts in journal.whole_lane(db, lane, set_aside).items():
            self._editor(db, pv).add(parts)
        journal.clear(db, lane)

    def _seal_range(self, db: sqlite3.Connection, pv: int, start: int, end: int) -> None:
        """Make sure that the PV's samples in this range are all in chunks."""
        if journal.read(db, pv, start, end, self._report):
            for lane in journal.lanes_of(pv):
                self._seal(db, lane)

    def _delete_page(
        self, db: sqlite3.Connection, pv: int, start: int, end: int, keep_damaged: bool = False
    ) -> tuple[int, int]:
        """Remove the first samples of a range. Returns how many, and the time from which to go on."""
        editor, removed, size = self._editor(db, pv), 0, 0
        page = chunks.touching(db, pv, start, end, _PAGE_CHUNKS)
        for number, chunk in enumerate(page, 1):
            if not keep_damaged or self._load(db, chunk):
                removed += editor.delete(chunk, start, end)
            size += chunk.size
            if size > 8 * _PAGE_BYTES or number == _PAGE_CHUNKS:
                return removed, chunk.summary.last + 1
        return removed, end + 1

    def _vacuum(self) -> bool:
        """Give some free pages back to the file system."""
        with self._database.writing() as db:
            (free,) = db.execute("PRAGMA freelist_count").fetchone()
            for _ in range(min(free, _VACUUM_PAGES)):
                db.execute("PRAGMA incremental_vacuum(1)").fetchall()
            left: int = db.execute("PRAGMA freelist_count").fetchone()[0]
        self._vacuum_due = 0 < left < free
        return self._vacuum_due


def lock_folder(folder: Path) -> IO[str]:
    """A lock that the system releases however the process ends."""
    file = (folder / "archiver.lock").open("a+")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.seek(0)
        owner = file.read(20).strip()
        file.close()
        raise StoreError(f"the archive in {folder} is in use by another archiver (process {owner})") from None
    file.truncate(0)
    print(os.getpid(), file=file, flush=True)
    return file
