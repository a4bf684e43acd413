"""A running archiver without its HTTP: the store, the engine, and the threads that join them."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Final, ParamSpec, TypeVar

from archiver.config import ArchiverConfig
from archiver.engine.channels import Channels
from archiver.engine.write_buffer import WriteBuffer
from archiver.errors import ArchiverError, StoreError
from archiver.registry import Registry
from archiver.retention import Retention
from archiver.retrieval.history import History
from archiver.store import Store
from archiver.store.model import Pv
from archiver.times import SECOND
from records.ca import Client
from records.core.repeats import RepeatFilter

P = ParamSpec("P")
T = TypeVar("T")

COMMIT_PERIOD: Final = 1.0
_QUERY_THREADS: Final = 16
_RATE_SECONDS: Final = 10

log = logging.getLogger("archiver")


class Archiver:
    """Records PVs into a store, and runs the queries on it.

    The event loop only queues what IOCs send. Rules, commits, upkeep and queries run in threads.
    """

    def __init__(self, config: ArchiverConfig, store: Store, client: Client) -> None:
        self.config, self.store, self.client = config, store, client
        self.started = time.time_ns()
        self.registry = Registry(store.catalog, store.part)
        self.remote_pvs: set[int] = set()  # the active PVs that other archivers record
        self.buffer = WriteBuffer(store, int(config.buffer_mb * 1e6), self.started)
        self._many_changes = threading.Event()
        self.channels = Channels(client, self.buffer.recorder, self._many_changes.set)
        self.retention = Retention(store, config.retention)
        self.space = store.space()
        self._written = deque([(time.monotonic(), 0)], _RATE_SECONDS + 1)
        self._queries = ThreadPoolExecutor(_QUERY_THREADS, "query")
        self._stop = threading.Event()
        self._batch_ended = threading.Event()
        self._faults = RepeatFilter()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Archiver]:
        self.registry.on_change = self._follow
        for pv in self.registry.pvs():
            self._follow(pv)
        jobs = [(self._end_batch, COMMIT_PERIOD), (self._end_batch_early, 0), (self._commit, 0)]
        jobs.append((self._maintain, COMMIT_PERIOD))
        if self.config.retention:
            jobs.append((self._retain, self.retention.period))
        threads = [threading.Thread(target=self._repeat, args=job, name=job[0].__name__) for job in jobs]
        for thread in threads:
            thread.start()
        watcher = asyncio.create_task(self._watch_imports())
        try:
            yield self
        finally:
            watcher.cancel()
            self.channels.close()
            await asyncio.to_thread(self._finish, threads)

    async def query(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run something that reads the store, without holding up the event loop."""
        return await asyncio.wrap_future(self._queries.submit(function, *args, **kwargs))

    def histories(self, pvs: Iterable[Pv]) -> list[History]:
        """The PVs' samples, including those not yet committed. This blocks: see `query`."""
        unwritten = self.buffer.unwritten(time.time_ns())
        return [History(self.store, pv, unwritten) for pv in pvs]

    def flush(self) -> None:
        """Commit now. This blocks."""
        self.buffer.end_batch(time.time_ns())
        if not self.buffer.write():
            raise StoreError(self.buffer.fault)

    def erase(self, pvs: Iterable[Pv], start: int, end: int) -> list[int]:
        """Delete samples, and say how many of each PV's. This blocks."""
        self.flush()
        counts = []
        for pv in pvs:
            counts.append(self.store.delete(pv.id, start, end))
            latest = self.store.latest(pv.id, start - 1)
            self.buffer.recorder.erased(pv.id, start, end, latest.first if latest else 0)
        return counts

    @property
    def rate(self) -> float:
        """Samples stored per second, over the last ten seconds."""
        (began, before), (ended, after) = self._written[0], self._written[-1]
        return (after - before) / max(ended - began, COMMIT_PERIOD)

    def event_rate(self, pv: Pv) -> float:
        """A PV's samples in a second, since this archiver first connected to it."""
        channel = self.channels.get(pv)
        if channel is None or not channel.first_connected:
            return 0.0
        return self.buffer.recorder.samples(pv.id) / max(
            (time.time_ns() - channel.first_connected) / SECOND, 1
        )

    @property
    def paused(self) -> int:
        return len(self.registry) - len(self.channels.wanted) - len(self.remote_pvs)

    @property
    def fault(self) -> str:
        """Why samples do not reach the store, or an empty string."""
        return self.buffer.fault or self.store.fault

    def _follow(self, pv: Pv) -> None:
        if self.store.part.has(pv.id):
            self.channels.update(pv)
        else:
            (self.remote_pvs.add if pv.settings.state == "active" else self.remote_pvs.discard)(pv.id)

    def _repeat(self, job: Callable[[], object], period: float) -> None:
        due = time.monotonic()
        while not self._stop.wait(max(0, due - time.monotonic())):
            due = max(due + period, time.monotonic())
            with self._logging_failure(job.__name__.strip("_")):
                job()

    @contextlib.contextmanager
    def _logging_failure(self, topic: str) -> Iterator[None]:
        """Log a failure, once for as long as it stays the same, and carry on."""
        try:
            yield
            self._faults.clear(topic)
        except Exception as error:
            if self._faults.is_new(repr(error), topic):
                log.error("%s: %s", topic, error, exc_info=not isinstance(error, ArchiverError))

    def _end_batch(self) -> None:
        self.buffer.end_batch(time.time_ns())
        self._batch_ended.set()
        self._written.append((time.monotonic(), self.buffer.written))

    def _end_batch_early(self) -> None:
        # A connection costs as much as fifty samples, so thousands must not wait to be done in one batch.
        self._many_changes.wait()
        self._many_changes.clear()
        self.buffer.end_batch(time.time_ns())
        self._batch_ended.set()

    def _commit(self) -> None:
        # In a thread of its own, so that the buffer stays bounded even while the disk hangs.
        self._batch_ended.wait()
        self._batch_ended.clear()
        self.buffer.write()

    def _maintain(self) -> None:
        self.space = self.store.space()
        deadline = time.monotonic() + COMMIT_PERIOD
        while time.monotonic() < deadline and not self._stop.is_set() and self.store.maintain(time.time_ns()):
            pass

    def _retain(self) -> None:
        own = {pv.id: pv for pv in self.registry.pvs() if self.store.part.has(pv.id)}
        for rule, pvs in self.retention.groups(own.values()):
            whose = own[pvs[0]].name + (" and others" if pvs[1:] else "")
            with self._logging_failure(f"retention of {whose}"):
                for _ in self.retention.apply(rule, pvs, time.time_ns()):
                    if self._stop.is_set():
                        return
            if self._stop.is_set():
                return

    async def _watch_imports(self) -> None:
        while True:
            await asyncio.sleep(COMMIT_PERIOD)
            with self._logging_failure("imports"):
                async with self.registry.lock:
                    await self.registry.refresh()

    def _finish(self, threads: list[threading.Thread]) -> None:
        self._stop.set()
        self._many_changes.set()
        for batcher in threads[:2]:
            batcher.join()
        self.buffer.end_batch(time.time_ns(), final=True)
        self._batch_ended.set()
        if not self.buffer.write():
            lost = sum(batch.samples for batch in self.buffer.unwritten(time.time_ns()))
            log.error("stopping with %d samples that could not be written: %s", lost, self.buffer.fault)
        for thread in threads:
            thread.join()
        self._queries.shutdown(cancel_futures=True)
