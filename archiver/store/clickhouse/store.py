"""The store in ClickHouse: a row for each sample, on the shard of its PV."""

import contextlib
import functools
import logging
import shutil
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Final

from archiver.errors import StoreError
from archiver.moments import Piece
from archiver.samples import Series, merge
from archiver.store import codec
from archiver.store.clickhouse import native, tombstones
from archiver.store.clickhouse.catalog import ClickHouseCatalog
from archiver.store.clickhouse.cluster import Cluster
from archiver.store.clickhouse.server import ServerUnreachable
from archiver.store.clickhouse.shard import Shard
from archiver.store.clickhouse.spool import HEARTBEAT, NOTES, SPOOL_FOLDER, Spool
from archiver.store.clickhouse.spool_sender import SpoolSender
from archiver.store.interface import Progress, RangeContents, ReadResolution, Store
from archiver.store.location import Location, Part
from archiver.store.model import Batch, Damage, Reduction, RemotePvStatus
from archiver.times import DAY, END_OF_TIME, SECOND

_PURGE_AGE: Final = 3600 * SECOND  # far longer than a replacement or a query takes
_USAGE_SECONDS: Final = 30.0

log = logging.getLogger("archiver")


class ClickHouseStore(Store):
    """The `Store` that several archivers can share. Live samples reach it through a local spool."""

    catalog: ClickHouseCatalog

    def __init__(self, location: Location, folder: Path, mode: str, part: Part) -> None:
        """Only a store that serves has a spool, and only it can append."""
        self.damaged, self.part = set(), part
        self._senders: dict[int, SpoolSender] = {}
        self._editing = threading.RLock()
        self._purges: dict[int, Iterator[None]] = {}
        self._purged_at = 0
        self._usage: dict[int, tuple[int, float]] = {}
        self._usage_due = 0.0
        self._spool = Spool(folder / SPOOL_FOLDER) if mode == "serve" else None
        try:
            self.cluster = self._connect(location, mode)
            self.catalog = ClickHouseCatalog(self.cluster, self._spool, part, lambda: self._flush(NOTES))
        except BaseException:
            self.close()
            raise
        if self._spool is not None:
            for lane in (NOTES, *range(len(self.cluster))):
                what = "notes on PVs" if lane == NOTES else f"samples for shard {lane + 1}"
                self._senders[lane] = SpoolSender(what, functools.partial(self._send, self._spool, lane))

    @property
    def fault(self) -> str:
        return next((each.fault for each in self._senders.values() if each.fault), "")

    def append(self, batches: Sequence[Batch]) -> None:
        if self._spool is None:
            raise StoreError("only an archiver that serves can append")
        self._spool.put(batches)
        for sender in self._senders.values():
            sender.wake()

    def flush(self) -> None:
        """Wait until all that was appended is in ClickHouse, or raise StoreError."""
        for lane in self._senders:
            self._flush(lane)

    def maintain(self, now: int) -> bool:
        """Once a day, the first archiver tells the servers to purge the deleted samples."""
        if self.part.number == 1 and not self._purges and now - self._purged_at >= DAY:
            self._purged_at = min(now, time.time_ns())
            for number in range(len(self.cluster)):
                self._purges[number] = self._purge(number, now - _PURGE_AGE)
        for number, steps in list(self._purges.items()):
            if next(steps, "finished"):
                del self._purges[number]
        if self._purges and now == END_OF_TIME:
            time.sleep(0.05)
            return True
        return False

    def insert(self, pv: int, series: Series) -> int:
        with self._editing:
            return sum(self._shard_of(pv).insert(pv, part) for part in merge([series]))

    def delete(self, pv: int, start: int, end: int) -> int:
        with self._editing:
            return self._shard_of(pv).replace(pv, start, end)

    def reduce(self, pv: int, start: int, done: Reduction, produce: Callable[[], list[Series]]) -> None:
        # If the process dies between the two, the range is reduced again, to the same samples.
        with self._editing:
            shard = self._shard_of(pv)
            shard.replace(pv, start, done.until - 1, merge(produce()))
            shard.note_reduction(pv, done)

    def groups(self, pvs: Iterable[int]) -> Iterator[list[int]]:
        for own in self._by_shard(sorted(pvs)).values():
            yield from (own[at : at + tombstones.AT_ONCE] for at in range(0, len(own), tombstones.AT_ONCE))

    def trim(self, pvs: Sequence[int], limit: int) -> None:
        with self._editing:
            self._shard_of(pvs[0]).trim(pvs, limit)

    def occupied(self, starts: Mapping[int, int], end: int) -> list[int]:
        starts = {pv: starts[pv] for pv in super().occupied(starts, end)}
        return self._shard_of(min(starts)).occupied(starts, end) if starts else []

    def scan(self, pv: int, start: int, end: int, need: ReadResolution | None = None) -> Iterator[Piece]:
        if start <= end:
            yield from self._shard_of(pv).reader(pv).scan(start, end, need)

    def survey(self, pv: int, start: int, end: int, enough: int = 0) -> RangeContents:
        return self._shard_of(pv).reader(pv).survey(start, end, enough) if start <= end else RangeContents()

    def latest(self, pv: int, end: int) -> Series | None:
        return self._shard_of(pv).reader(pv).latest(end)

    def last_times(self) -> dict[int, int]:
        """Those of this archiver's part. So that it can start, they are zero where a shard is unreachable."""
        times: dict[int, int] = {}
        for number, pvs in self._by_shard(filter(self.part.has, self.catalog.ids())).items():
            try:
                times |= self._shard(number).last_times(pvs)
            except StoreError:
                if self._spool is None:
                    raise
                times |= dict.fromkeys(pvs, 0)
        return times

    def elsewhere(self, pvs: Sequence[int]) -> dict[int, RemotePvStatus]:
        if not (others := [pv for pv in pvs if not self.part.has(pv)]):
            return {}
        times: dict[int, int] = {}
        for number, own in self._by_shard(others).items():
            times |= self._shard(number).last_times(own)
        lost, beats = {outage.pv for outage in self.catalog.open_outages()}, self.catalog.heartbeats()
        since, statuses = time.time_ns() - 4 * HEARTBEAT, {}
        for pv in others:
            number = pv % self.part.of + 1
            connected = pv not in lost and beats.get(number, 0) > since
            statuses[pv] = RemotePvStatus(f"{number}/{self.part.of}", connected, times.get(pv, 0))
        return statuses

    def sample_sizes(self, only: int | None = None) -> dict[int, float]:
        """ClickHouse knows only the mean of a shard's rows, which is given for the PVs of single numbers."""
        self.space()
        pvs = self.catalog.pvs() if only is None else self.catalog.with_ids([only])
        numeric = (pv.id for pv in pvs if pv.description.kind and pv.description.kind.is_number)
        return {pv: size for pv in numeric if (size := self._usage.get(pv % len(self.cluster), (0, 0))[1])}

    def space(self) -> tuple[int, int]:
        """What the shards hold, as last heard, and what is free for the spool."""
        if time.monotonic() >= self._usage_due:
            for number in range(len(self.cluster)):
                with contextlib.suppress(ServerUnreachable):
                    self._usage[number] = Shard(self.cluster.shard(number)).usage()
            self._usage_due = time.monotonic() + _USAGE_SECONDS
        try:
            free = shutil.disk_usage(self._spool.folder).free if self._spool else 0
        except OSError as error:
            raise StoreError(f"cannot measure {error.filename}: {error.strerror}") from None
        return sum(size for size, _ in self._usage.values()), free

    def check(self, progress: Progress) -> Iterator[Damage]:
        """ClickHouse verifies its checksums as it reads."""
        pvs = self.catalog.ids()
        for done, pv in enumerate(pvs, 1):
            shard, reached = self._shard_of(pv), 0
            try:
                for series in shard.reader(pv).samples(0, END_OF_TIME):
                    reached = series.last
            except ServerUnreachable:
                raise
            except (StoreError, ValueError, TypeError) as error:
                yield Damage(pv, reached, time.time_ns(), str(error))
            progress(done, len(pvs))

    def close(self) -> None:
        try:
            self.flush()
        except StoreError as error:
            log.warning("%s; the spool is kept for the next start", error)
        for sender in self._senders.values():
            sender.stop()
        self._senders = {}
        if self._spool is not None:
            self._spool.close()

    def _connect(self, location: Location, mode: str) -> Cluster:
        spool = self._spool
        known = spool.archive if spool else 0
        cluster = Cluster(location, known)
        if spool and known and spool.shards != len(cluster):
            raise StoreError(f"the spool in {spool.folder} is for {spool.shards} shards, not {len(cluster)}")
        if mode != "read" and not known:
            cluster.create()
        for number in range(len(cluster)):
            try:
                cluster.shard(number)
            except ServerUnreachable as error:
                if not known:
                    raise
                log.warning("%s; starting with what the spool knows", error)
        if spool and not known:
            spool.bind(cluster.identity, len(cluster))
        return cluster

    def _send(self, spool: Spool, lane: int) -> bool:
        if not (load := spool.oldest(lane)):
            return False
        parcels = []
        for data in load.values():
            try:
                parcels.append(bytes(codec.verified(data)))
            except codec.Damaged as error:  # or nothing behind it could ever be delivered
                log.error("giving up a damaged parcel of the spool: %s", error)
                self.damaged.add(Damage(None, 0, time.time_ns(), f"spooled samples: {error}"))
        if lane == NOTES:
            self.catalog.record(parcels, spool.identity)
        elif parcels:
            Shard(self.cluster.shard(lane)).append(native.decode(b"".join(parcels)))
        spool.remove(lane, max(load))
        return True

    def _purge(self, number: int, before: int) -> Iterator[None]:
        try:
            yield from tombstones.purge(self.cluster.shard(number), before)
        except StoreError as error:
            log.warning("%s; deleted samples keep their space for another day", error)

    def _flush(self, lane: int) -> None:
        if sender := self._senders.get(lane):
            sender.flush()

    def _by_shard(self, pvs: Iterable[int]) -> dict[int, list[int]]:
        groups: dict[int, list[int]] = {}
        for pv in pvs:
            groups.setdefault(pv % len(self.cluster), []).append(pv)
        return groups

    def _shard(self, number: int) -> Shard:
        self._flush(number)
        return Shard(self.cluster.shard(number))

    def _shard_of(self, pv: int) -> Shard:
        return self._shard(pv % len(self.cluster))
