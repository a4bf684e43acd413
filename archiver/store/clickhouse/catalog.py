"""The ClickHouse store's list of PVs, with their aliases, outages and counts of dropped samples."""

import contextlib
import itertools
import json
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Final

import numpy as np

from archiver.errors import StoreError
from archiver.store.catalog import pv_from, to_json
from archiver.store.clickhouse import native
from archiver.store.clickhouse.catalog_log import CatalogLog, Change
from archiver.store.clickhouse.cluster import Cluster
from archiver.store.clickhouse.server import ServerUnreachable
from archiver.store.clickhouse.shard import Shard
from archiver.store.clickhouse.spool import Spool
from archiver.store.location import Part
from archiver.store.model import EVERY_PV, Description, Outage, Pv, Reduction, Settings
from archiver.times import END_OF_TIME

_OPEN: Final = -1  # in place of an outage's end


class ClickHouseCatalog:
    """The `Catalog` in ClickHouse. While that is unreachable, an archiver starts from the copy in its spool."""

    def __init__(self, cluster: Cluster, spool: Spool | None, part: Part, flush: Callable[[], None]) -> None:
        """`flush` waits until the spooled notes have arrived."""
        self._cluster, self._spool, self._part, self._flush = cluster, spool, part, flush
        self._log = CatalogLog(cluster, spool)

    def pvs(self, after: int = 0) -> list[Pv]:
        with self._current().lock:
            rows = self._log.pvs
            changed = itertools.takewhile(lambda pv: rows[pv].revision > after, reversed(rows))
            return [self._pv(pv) for pv in sorted(changed)]

    def with_ids(self, ids: Iterable[int]) -> list[Pv]:
        with self._log.lock:
            return [self._pv(pv) for pv in ids if pv in self._log.pvs]

    def ids(self) -> list[int]:
        with self._current().lock:
            return sorted(self._log.pvs)

    def add(self, settings: Mapping[str, Settings]) -> list[Pv]:
        def missing_changes(names: Sequence[str]) -> Iterator[Change]:
            new = (name for name in names if name not in self._log.ids)
            for pv, name in enumerate(new, len(self._log.pvs) + 1):
                yield from ((pv, "name", name), (pv, "settings", to_json(settings[name])))

        self._log.change(list(settings), missing_changes)
        with self._log.lock:
            return [self._pv(self._log.ids[name]) for name in settings]

    def configure(self, settings: Mapping[int, Settings]) -> None:
        self._set("settings", {pv: to_json(each) for pv, each in settings.items()})

    def describe(self, pv: int, description: Description) -> None:
        self._set("description", {pv: to_json(description)})

    def aliases(self) -> dict[str, int]:
        with self._current().lock:
            return dict(self._log.aliases)

    def set_aliases(self, aliases: Mapping[str, int | None]) -> None:
        def missing_changes(names: Sequence[str]) -> Iterator[Change]:
            for name in names:
                old, new = self._log.aliases.get(name), aliases[name]
                if old != new:
                    yield (new, "alias", name) if new else (old or 0, "unalias", name)

        self._log.change(list(aliases), missing_changes)

    def outages(self, pv: int | None, start: int, end: int, limit: int) -> list[Outage]:
        whose = "1" if pv is None else f"(pv = {pv:d} OR pv = {EVERY_PV} AND {pv:d} % parts = part - 1)"
        tail = f"ended = {_OPEN} OR ended >= {start:d} ORDER BY start_ns DESC"
        where = f"{whose} AND start_ns <= {min(end, END_OF_TIME):d}"
        return self._outages(where, tail + (f" LIMIT {limit:d}" if limit >= 0 else ""))

    def open_outages(self) -> list[Outage]:
        try:
            return self._outages("1", f"ended = {_OPEN}")
        except StoreError:
            if self._spool is None:
                raise
            return self._spool.open_outages()

    def drops(self) -> Counter[tuple[int, str]]:
        """Those of this archiver's part."""
        own = self._spool.drops() if self._spool else Counter()
        try:
            totals = self._cluster.head.rows(
                f"SELECT pv, reason, spool, max(total) FROM dropped"
                f" WHERE pv % {self._part.of} = {self._part.number - 1} GROUP BY pv, reason, spool"
            )
        except ServerUnreachable:
            if self._spool is None:
                raise
            totals = []
        for pv, reason, spool, total in totals:
            if self._spool is None or spool != self._spool.identity:
                own[pv, reason] += total
        return Counter({key: count for key, count in own.items() if self._part.has(key[0])})

    def reductions(self, pvs: Sequence[int]) -> dict[int, Reduction]:
        return Shard(self._cluster.shard(pvs[0] % len(self._cluster))).reductions(pvs)

    def alive(self) -> int:
        if self._spool is not None and self._spool.alive:
            return self._spool.alive
        with contextlib.suppress(ServerUnreachable):
            return self.heartbeats().get(self._part.number) or self.heartbeats(1).get(1, 0)
        return 0

    def heartbeats(self, parts: int = 0) -> dict[int, int]:
        """The time of each archiver's latest notes, by the number of its part."""
        query = f"SELECT part, max(time) FROM heartbeats WHERE parts = {parts or self._part.of} GROUP BY part"
        return dict(self._cluster.head.rows(query))

    def record(self, parcels: Iterable[bytes], spool: int) -> None:
        """Write spooled notes. Doing so again changes nothing."""
        notes = [json.loads(parcel) for parcel in parcels]
        self._set("description", {pv: text for each in notes for pv, text in each["descriptions"]})
        if outages := [row for each in notes for row in each["outages"]]:
            pvs, starts, ends, reasons = zip(*outages, strict=True)
            ended = np.array([_OPEN if end is None else end for end in ends], np.int64)
            columns: native.Columns = {
                "pv": np.array(pvs, np.uint32),
                "start_ns": np.array(starts, np.int64),
                **self._parts(len(pvs)),
                "end_ns": ended,
                "reason": native.strings(reasons),
                "version": (ended + 1).astype(np.uint64),  # an outage only ever ends, or grows longer
            }
            self._cluster.head.insert("outages", columns)
        if drops := [row for each in notes for row in each["drops"]]:
            pvs, reasons, totals = zip(*drops, strict=True)
            columns = {
                "pv": np.array(pvs, np.uint32),
                "reason": native.strings(reasons),
                "spool": np.full(len(pvs), spool, np.uint64),
                "total": np.array(totals, np.uint64),
            }
            self._cluster.head.insert("dropped", columns)
        alive = np.array([max((each["alive"] for each in notes), default=0)], np.int64)
        self._cluster.head.insert("heartbeats", self._parts(1) | {"time": alive})

    def _parts(self, count: int) -> native.Columns:
        return {
            "part": np.full(count, self._part.number, np.uint16),
            "parts": np.full(count, self._part.of, np.uint16),
        }

    def _outages(self, where: str, having: str) -> list[Outage]:
        self._flush()
        found = self._cluster.head.rows(
            f"SELECT pv, start_ns, max(end_ns) AS ended, any(reason) FROM outages WHERE {where}"
            f" GROUP BY pv, start_ns HAVING {having}"
        )
        return [Outage(pv, start, None if end == _OPEN else end, why) for pv, start, end, why in found]

    def _current(self) -> CatalogLog:
        try:
            self._log.catch_up()
        except ServerUnreachable:
            if self._spool is None:
                raise
        return self._log

    def _set(self, topic: str, contents: Mapping[int, str]) -> None:
        def missing_changes(pvs: Sequence[int]) -> Iterator[Change]:
            for pv in pvs:
                if pv in self._log.pvs and getattr(self._log.pvs[pv], topic) != contents[pv]:
                    yield pv, topic, contents[pv]

        self._log.change(list(contents), missing_changes)

    def _pv(self, number: int) -> Pv:
        row = self._log.pvs[number]
        try:
            return pv_from(number, row.name, row.settings, row.description, row.revision)
        except sqlite3.DatabaseError as error:
            raise StoreError(str(error)) from None
