"""The SQLite store's list of PVs, with their aliases, outages and counts of dropped samples."""

import dataclasses
import json
import sqlite3
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Final

from archiver.samples import Kind
from archiver.store.database import Database
from archiver.store.model import EVERY_PV, Batch, Description, Outage, Pv, Reduction, Settings

_PVS: Final = "SELECT id, name, settings, description, revision FROM pv"
_NEXT: Final = "(SELECT coalesce(max(revision), 0) + 1 FROM pv)"


class SqliteCatalog:
    """The `Catalog` of the embedded store, kept in the same file as its samples."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def pvs(self, after: int = 0) -> list[Pv]:
        with self._database.reading() as db:
            return [pv_from(*row) for row in db.execute(f"{_PVS} WHERE revision > ?", (after,))]

    def add(self, settings: Mapping[str, Settings]) -> list[Pv]:
        with self._database.writing() as db:
            # INSERT OR IGNORE would use up an id for each name that exists.
            db.executemany(
                f"INSERT INTO pv (name, settings, revision) SELECT :name, :settings, {_NEXT}"
                " WHERE NOT EXISTS (SELECT 1 FROM pv WHERE name = :name)",
                [{"name": name, "settings": to_json(each)} for name, each in settings.items()],
            )
            return [pv_from(*db.execute(f"{_PVS} WHERE name = ?", (name,)).fetchone()) for name in settings]

    def configure(self, settings: Mapping[int, Settings]) -> None:
        with self._database.writing() as db:
            rows = [(to_json(each), pv) for pv, each in settings.items()]
            db.executemany(f"UPDATE pv SET settings = ?, revision = {_NEXT} WHERE id = ?", rows)

    def describe(self, pv: int, description: Description) -> None:
        with self._database.writing() as db:
            query = f"UPDATE pv SET description = ?, revision = {_NEXT} WHERE id = ?"
            db.execute(query, (to_json(description), pv))

    def aliases(self) -> dict[str, int]:
        with self._database.reading() as db:
            return dict(db.execute("SELECT name, pv FROM alias").fetchall())

    def set_aliases(self, aliases: Mapping[str, int | None]) -> None:
        with self._database.writing() as db:
            db.executemany("DELETE FROM alias WHERE name = ?", [(name,) for name in aliases])
            db.executemany("INSERT INTO alias VALUES (?, ?)", [row for row in aliases.items() if row[1]])

    def outages(self, pv: int | None, start: int, end: int, limit: int) -> list[Outage]:
        whose = "" if pv is None else f"pv IN (:pv, {EVERY_PV}) AND"
        with self._database.reading() as db:
            rows = db.execute(
                f"SELECT * FROM outage WHERE {whose} start <= :end AND (end IS NULL OR end >= :start)"
                " ORDER BY start DESC LIMIT :limit",
                {"pv": pv, "start": start, "end": end, "limit": limit},
            )
            return [Outage(*row) for row in rows]

    def open_outages(self) -> list[Outage]:
        with self._database.reading() as db:
            return [Outage(*row) for row in db.execute("SELECT * FROM outage WHERE end IS NULL")]

    def drops(self) -> Counter[tuple[int, str]]:
        with self._database.reading() as db:
            return Counter({(pv, reason): count for pv, reason, count in db.execute("SELECT * FROM dropped")})

    def reductions(self, pvs: Sequence[int]) -> dict[int, Reduction]:
        with self._database.reading() as db:
            query = "SELECT reduced_by, reduced_until FROM pv WHERE id = ? AND reduced_by IS NOT NULL"
            return {pv: Reduction(*row) for pv in pvs for row in db.execute(query, (pv,)).fetchall()}

    def alive(self) -> int:
        with self._database.reading() as db:
            return int(db.execute("SELECT time FROM heartbeat").fetchone()[0])


def record(db: sqlite3.Connection, batch: Batch) -> None:
    """Write everything in a batch except its samples."""
    descriptions = [(to_json(each), pv) for pv, each in batch.descriptions.items()]
    db.executemany("UPDATE pv SET description = ? WHERE id = ?", descriptions)
    db.executemany("INSERT OR REPLACE INTO outage VALUES (?, ?, ?, ?)", batch.outages.values())
    db.executemany(
        "INSERT INTO dropped VALUES (?, ?, ?)"
        " ON CONFLICT (pv, reason) DO UPDATE SET samples = samples + excluded.samples",
        [(pv, reason, count) for (pv, reason), count in batch.drops.items()],
    )
    db.execute("UPDATE heartbeat SET time = ?", (batch.time,))


def to_json(content: Settings | Description) -> str:
    members = {field.name: getattr(content, field.name) for field in dataclasses.fields(content)}
    return json.dumps(members, separators=(",", ":"))


def pv_from(number: int, name: str, settings: str, description: str, revision: int) -> Pv:
    try:
        described = json.loads(description)
        if described.get("kind") is not None:
            described["kind"] = Kind(described["kind"])
        return Pv(number, name, Settings(**json.loads(settings)), Description(**described), revision)
    except (ValueError, TypeError, AttributeError):
        raise sqlite3.DatabaseError(f"the entry of the PV {name} is damaged") from None
