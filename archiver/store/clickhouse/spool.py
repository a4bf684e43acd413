"""An archiver's local file. Every live sample passes through it, and stays until ClickHouse has it."""

import json
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Final

from archiver.errors import StoreError
from archiver.store import codec
from archiver.store.catalog import to_json
from archiver.store.clickhouse import native, rows
from archiver.store.database import Database
from archiver.store.model import Batch, Outage
from archiver.store.sqlite import lock_folder
from archiver.times import SECOND

SPOOL_FOLDER: Final = "spool"  # in the archive's folder
NOTES: Final = -1  # the lane of descriptions, outages and drop counts; the other lanes are the shards
HEARTBEAT: Final = 5 * SECOND
_APPLICATION_ID: Final = int.from_bytes(b"iocS")
_LOAD_BYTES: Final = 16 << 20
_LOAD_PARCELS: Final = 3600

Entry = tuple[int, int, str, str]  # of the catalog: revision, PV, topic and content


class Spool:
    """The SQLite queue of data that ClickHouse has not yet confirmed, with a copy of the catalog."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._folder_lock = lock_folder(folder)
        except OSError as error:
            raise StoreError(f"cannot use {folder}: {error.strerror}") from None
        schema = resources.files(__package__).joinpath("spool.sql").read_text()
        try:
            self._database = Database(folder / "spool.sqlite", _APPLICATION_ID, 1, schema, True)
        except StoreError:
            self._folder_lock.close()
            raise
        with self._database.reading() as db:
            state: tuple[int, int, int, int] = db.execute("SELECT * FROM state").fetchone()
        self.archive, self.shards, self.identity, self.alive = state

    def close(self) -> None:
        self._database.close()
        self._folder_lock.close()

    def bind(self, archive: int, shards: int) -> None:
        """PV ids and lanes mean something in only one archive."""
        with self._database.writing() as db:
            db.execute("UPDATE state SET archive = ?, shards = ?", (archive, shards))
        self.archive, self.shards = archive, shards

    def put(self, batches: Sequence[Batch]) -> None:
        parcels, notes = list(self._by_shard(batches)), Batch(batches[-1].time)
        for batch in batches:
            notes.adopt_notes(batch)
        with self._database.writing() as db:
            beat = notes.time // HEARTBEAT != self.alive // HEARTBEAT
            if beat or notes.descriptions or notes.outages or notes.drops:
                parcels.append((NOTES, _record(db, notes)))
            sealed = [(lane, codec.checksummed(data)) for lane, data in parcels]
            db.executemany("INSERT INTO parcel VALUES (NULL, ?, ?)", sealed)
            db.execute("UPDATE state SET alive = ?", (batches[-1].time,))
        self.alive = batches[-1].time

    def oldest(self, lane: int) -> dict[int, bytes]:
        """As many parcels as should be sent together, by id."""
        load, size = {}, 0
        with self._database.reading() as db:
            found = db.execute("SELECT id, data FROM parcel WHERE lane = ? ORDER BY id", (lane,))
            for number, data in found:
                load[number] = data
                if (size := size + len(data)) > _LOAD_BYTES or len(load) == _LOAD_PARCELS:
                    break
            found.close()
        return load

    def remove(self, lane: int, through: int) -> None:
        with self._database.writing() as db:
            db.execute("DELETE FROM parcel WHERE lane = ? AND id <= ?", (lane, through))
            # Free the disk space that a long outage took, but keep the pages that each second needs.
            spare = db.execute("PRAGMA freelist_count").fetchone()[0] - 16_384
            for _ in range(min(spare, 16_384)):
                db.execute("PRAGMA incremental_vacuum(1)").fetchall()

    def entries(self) -> list[Entry]:
        with self._database.reading() as db:
            return db.execute("SELECT * FROM catalog ORDER BY rowid").fetchall()

    def remember(self, entries: Iterable[Entry]) -> None:
        with self._database.writing() as db:
            db.executemany("INSERT INTO catalog VALUES (?, ?, ?, ?)", entries)

    def open_outages(self) -> list[Outage]:
        with self._database.reading() as db:
            return [Outage(*row) for row in db.execute("SELECT pv, start, NULL, reason FROM open_outage")]

    def drops(self) -> Counter[tuple[int, str]]:
        with self._database.reading() as db:
            return Counter({(pv, reason): count for pv, reason, count in db.execute("SELECT * FROM dropped")})

    def _by_shard(self, batches: Sequence[Batch]) -> Iterator[tuple[int, bytes]]:
        if columns := native.joined(block for batch in batches for block in rows.of_batch(batch)):
            lanes = columns["pv"] % self.shards
            for lane in range(self.shards):
                if (own := lanes == lane).any():
                    yield lane, native.encode({name: column[own] for name, column in columns.items()})


def _record(db: sqlite3.Connection, notes: Batch) -> bytes:
    """Drops are sent as totals, which do no harm if they arrive twice."""
    count = (
        "INSERT INTO dropped VALUES (?, ?, ?)"
        " ON CONFLICT (pv, reason) DO UPDATE SET samples = samples + excluded.samples RETURNING *"
    )
    outages = list(notes.outages.values())
    db.executemany("DELETE FROM open_outage WHERE pv = ? AND start = ?", notes.outages)
    still_open = [(each.pv, each.start, each.reason) for each in outages if each.end is None]
    db.executemany("INSERT INTO open_outage VALUES (?, ?, ?)", still_open)
    content = {
        "descriptions": [(pv, to_json(each)) for pv, each in notes.descriptions.items()],
        "alive": notes.time,
        "outages": outages,
        "drops": [db.execute(count, (*key, more)).fetchall()[0] for key, more in notes.drops.items()],
    }
    return json.dumps(content).encode()
