"""Samples between the recorder and the store, in a buffer that is bounded when the store fails."""

import logging
import threading
from collections import Counter, deque
from typing import Final

import numpy as np

from archiver.engine.reasons import BUFFER_FULL
from archiver.engine.recorder import Recorder, joined
from archiver.errors import StoreError
from archiver.store import Store
from archiver.store.model import EVERY_PV, Batch, Outage

_TRANSACTION_BYTES: Final = 8 << 20

log = logging.getLogger("archiver")


class WriteBuffer:
    """Holds batches in memory until the store has them, and drops the oldest when full.

    Any thread may call its methods. They block, but only `write` waits for the disk.
    """

    def __init__(self, store: Store, limit: int, now: int) -> None:
        self._store, self._limit = store, limit
        stopped = store.catalog.alive()
        self.recorder = Recorder(store.last_times(), store.catalog.open_outages(), stopped)
        self.fault = ""  # why the last write failed
        self.written_at = now
        self.written = 0  # samples
        self.buffered = 0  # bytes
        self._drops = store.catalog.drops()
        self._drop_totals: Counter[str] = Counter()
        for (_, reason), count in self._drops.items():
            self._drop_totals[reason] += count
        self._lock = threading.Lock()
        self._write_lock = threading.Lock()
        self._open = [Batch(now)]  # what queries have had processed since the last batch ended
        self._waiting: deque[Batch] = deque()
        self._writing: list[Batch] = []
        self._overflow: Outage | None = None
        if stopped:
            self._open[0].note(Outage(EVERY_PV, stopped, max(stopped, now), "archiver stopped"))

    def unwritten(self, now: int) -> list[Batch]:
        """All that has arrived and may not be in the store yet. Call it before reading the store."""
        with self._lock:
            batch = self.recorder.process(now)
            if batch.samples or batch.descriptions or batch.outages or batch.drops:
                self._open.append(batch)
            return [*self._writing, *self._waiting, *self._open]

    def drops(self) -> Counter[tuple[int, str]]:
        with self._lock:
            return self._drops.copy()

    def drop_totals(self) -> dict[str, int]:
        return dict(self._drop_totals)

    def end_batch(self, now: int, final: bool = False) -> None:
        """End the present batch."""
        with self._lock:
            batch, self._open = joined([*self._open, self.recorder.process(now, final)]), []
            self._count(batch.drops)
            self._waiting.append(batch)
            self.buffered += _cost(batch)
            while self.buffered > self._limit and len(self._waiting) > 1:
                self._drop_oldest()

    def write(self) -> bool:
        """Store the batches that have ended. Returns whether that worked."""
        with self._write_lock:
            while batches := self._next():
                try:
                    self._store.append(batches)
                except Exception as error:
                    self._put_back(error)
                    return False
                with self._lock:
                    self._writing, self._overflow = [], None
                    self.buffered -= sum(map(_cost, batches))
                self.written += sum(batch.samples for batch in batches)
                self.written_at = batches[-1].time
            if self.fault:
                log.warning("the archive can be written again")
                self.fault = ""
            return True

    def _next(self) -> list[Batch]:
        with self._lock:
            size = 0
            while self._waiting and size < min(_TRANSACTION_BYTES, self._limit / 2):
                self._writing.append(self._waiting.popleft())
                size += _cost(self._writing[-1])
            return list(self._writing)

    def _put_back(self, error: Exception) -> None:
        with self._lock:
            self._waiting.extendleft(reversed(self._writing))
            self._writing = []
        if not self.fault:
            unexpected = not isinstance(error, StoreError)
            log.error(
                "%s; samples wait in memory, up to %.3g MB", error, self._limit / 1e6, exc_info=unexpected
            )
        self.fault = str(error) or repr(error)

    def _drop_oldest(self) -> None:
        """Drop the oldest batch's samples, and record the loss as drop counts and an outage."""
        oldest, following = self._waiting.popleft(), self._waiting.popleft()
        pvs, counts = np.unique(oldest.scalars["pv"], return_counts=True)
        lost = Counter(dict(zip(pvs.tolist(), counts.tolist(), strict=True)))
        lost.update({pv: sum(map(len, parts)) for pv, parts in oldest.series.items()})
        drops = Counter({(pv, BUFFER_FULL): count for pv, count in lost.items()})
        self._count(drops)
        merged = Batch(following.time, following.scalars, following.series, drops=drops)
        merged.adopt_notes(oldest)
        merged.adopt_notes(following)
        if lost:
            start = self._overflow.start if self._overflow else self.written_at + 1
            self._overflow = Outage(EVERY_PV, start, max(start, oldest.time), "buffer full")
            merged.note(self._overflow)
        self._waiting.appendleft(merged)
        self.buffered -= _cost(oldest)

    def _count(self, drops: Counter[tuple[int, str]]) -> None:
        self._drops.update(drops)
        for (_, reason), count in drops.items():
            self._drop_totals[reason] += count


def _cost(batch: Batch) -> int:
    return batch.nbytes + 1000  # even empty batches must not pile up without limit
