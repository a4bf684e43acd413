"""Shots in ClickHouse, a row for each. They get there through a local shot store, which is their spool."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Final

import numpy as np

from archiver.errors import StoreError
from archiver.samples import runs
from archiver.shots.store import FILE_NAME, Batch, Gap, ShotStore, Signal, Span, Summary, all_signals
from archiver.store.clickhouse import native
from archiver.store.clickhouse.cluster import Cluster
from archiver.store.clickhouse.spool_sender import SpoolSender
from archiver.times import DAY, END_OF_TIME
from drivers.shotring.protocol import MAX_EVENT, OFF, SIGNALS, Layout, ShotRecords

_PAGE_SHOTS: Final = 4096

log = logging.getLogger("archiver")


class ClickHouseShots:
    """The shot tables in ClickHouse, read as a ShotStore is. Methods raise StoreError."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._layouts: dict[int, Layout] = {}

    def close(self) -> None:
        """No connection is kept."""

    def last_event(self) -> int:
        # A layout's row names one of its recent shots, which saves reading all that came before.
        [(hint,)] = self._rows("SELECT max(event) FROM shot_layouts")
        [(last,)] = self._rows(f"SELECT max(event) FROM shots WHERE event >= {hint}")
        return int(last or self._rows("SELECT max(event) FROM shots")[0][0])

    def summary(self) -> Summary:
        [row] = self._rows("SELECT count(), min(event), max(event), min(time), max(time) FROM shots FINAL")
        return Summary._make([*row, len(self.gaps(Span()))])

    def layouts(self) -> list[Layout]:
        """The newest first."""
        query = "SELECT layout, any(json) FROM shot_layouts GROUP BY layout ORDER BY max(event) DESC"
        self._layouts = {key: Layout.from_json(text) for key, text in self._cluster.head.rows(query)}
        return list(self._layouts.values())

    def gaps(self, span: Span) -> list[Gap]:
        first, last, start, end = _bounds(span)
        query = (
            f"SELECT {', '.join(Gap._fields)} FROM shot_gaps FINAL WHERE last_event >= {first}"
            f" AND first_event <= {last} AND end_ns >= {start} AND start_ns <= {end} ORDER BY first_event"
        )
        return [Gap(*row) for row in self._cluster.head.rows(query)]

    def first_event_near(self, time_ns: int) -> int | None:
        for start in (time_ns - DAY, 0):
            [(count, event)] = self._rows(f"SELECT count(), max(event) {_from(Span(start, time_ns))}")
            if count:
                return event
        return None

    def scan(
        self, span: Span, signals: Callable[[Layout], Sequence[Signal]], least_charge: float = 0.0
    ) -> Iterator[Batch]:
        """The shots that are stored now, in order. Those with no BPM near `least_charge` are skipped."""
        where = f"{_from(span)} AND peak_charge >= {min(least_charge, 1e38) * 0.999:e}"
        pages = f"GROUP BY layout, intDiv(event, {_PAGE_SHOTS}) ORDER BY earliest"
        plan = self._rows(f"SELECT layout, min(event) AS earliest, max(event) {where} {pages}")
        for page in runs(np.array([first // _PAGE_SHOTS for _, first, _ in plan])):
            # A layout may come back after another, so the runs of a page's layouts are put in order.
            shared = page.stop - page.start > 1
            parts = [part for each in plan[page] for part in self._page(where, signals, each, shared)]
            yield from sorted(parts, key=lambda part: int(part.events[0]))

    def add(self, batch: Batch, gaps: Sequence[Gap]) -> None:
        """Shots with all their signals, and the gaps before and among them. Adding them twice does no harm."""
        server, layout, count = self._cluster.head, batch.layout, len(batch.events)
        key = int.from_bytes(hashlib.sha256(layout.to_json().encode()).digest()[:7])
        if self._layouts.get(key) is None or batch.events[-1] % _PAGE_SHOTS < count:
            row = {"layout": np.array([key], np.uint64), "json": native.strings([layout.to_json()])}
            server.insert("shot_layouts", row | {"event": batch.events[:1]})
            self._layouts = {key: layout}
        if gaps:
            *numbers, reasons = zip(*gaps, strict=True)
            columns = [*(np.array(each, np.int64) for each in numbers), native.strings(reasons)]
            server.insert("shot_gaps", dict(zip(Gap._fields, columns, strict=True)))
        charges = layout.charge(batch.values[:, SIGNALS.index("AVG") :: len(SIGNALS)])
        rows = {
            "event": batch.events,
            "time": batch.times_ns,
            "layout": np.full(count, key, np.uint64),
            "destination": batch.destinations,
            "peak_charge": np.nanmax(charges, axis=1, initial=0),
            "signals": batch.values,
        }
        for day in runs(batch.times_ns // DAY):  # only an insert into one partition is all or nothing
            server.insert("shots", {name: column[day] for name, column in rows.items()})

    def copy_from(self, source: ShotStore, first_event: int) -> Iterator[Batch]:
        """Yields each batch once ClickHouse has it."""
        for batch in source.scan(Span(first_event=first_event), all_signals):
            last = int(batch.events[-1])
            self.add(batch, source.gaps(Span(first_event=first_event, last_event=last)))
            first_event = last + 1
            yield batch

    def expire(self, before_ns: int) -> None:
        """Delete the whole days before a time."""
        server, today = self._cluster.head, before_ns // DAY
        days = self._rows(f"SELECT DISTINCT intDiv(time, {DAY}) FROM shots WHERE time < {today * DAY}")
        for (day,) in days:
            server.run(f"ALTER TABLE shots DROP PARTITION {day}")
        if days:
            server.run(f"ALTER TABLE shot_gaps DELETE WHERE end_ns < {today * DAY}")

    def _rows(self, query: str) -> list[tuple[int, ...]]:
        return self._cluster.head.rows(query)

    def _page(
        self, where: str, signals: Callable[[Layout], Sequence[Signal]], page: tuple[int, ...], shared: bool
    ) -> Iterator[Batch]:
        """If other layouts share the page, there is a batch for each run of consecutive events."""
        key, first, last = page
        if key not in self._layouts:
            self.layouts()
        layout = self._layouts[key]
        places = {signal: place for place, signal in enumerate(all_signals(layout), 1)}
        wanted = [places.get(signal) for signal in signals(layout)]
        chosen = "".join(f", signals[{place}] AS s{place}" for place in set(wanted) if place)
        found = self._cluster.head.columns(
            f"SELECT event, time, destination{chosen} {where}"
            f" AND layout = {key} AND event >= {first} AND event <= {last}"
        )
        if not found:
            return
        events, order = np.unique(found["event"], return_index=True)
        values = np.full((len(events), len(wanted)), OFF, np.float32)
        for column, place in enumerate(wanted):
            if place:
                values[:, column] = found[f"s{place}"][order]
        for run in runs(events - np.arange(len(events))) if shared else [slice(None)]:
            rows = order[run]
            yield Batch(layout, events[run], found["time"][rows], found["destination"][rows], values[run])


class SpooledShotStore(ShotStore):
    """A local shot store that keeps each appended shot until ClickHouse has it."""

    def __init__(self, folder: Path, cluster: Cluster, block_shots: int = 512) -> None:
        super().__init__(folder / FILE_NAME, writable=True, block_shots=block_shots)
        self._remote = ClickHouseShots(cluster)
        self._delivered: int | None = None  # the last event that ClickHouse is known to have
        self._keep_ns: int | None = None
        self._expired_day = 0
        try:
            self._resume()
        except StoreError as error:
            log.warning("%s; shots go on from the spool's last", error)
        self.sender = SpoolSender("shots", self._send)

    def close(self) -> None:
        try:
            self.sender.flush()
        except StoreError as error:
            log.warning("%s; the spool is kept for the next start", error)
        self.sender.stop()
        super().close()

    def append(
        self, layout: Layout, shots: ShotRecords, overwritten: int = 0, keep_ns: int | None = None
    ) -> None:
        self._keep_ns = keep_ns
        self._keep_from_event = (self._delivered or 0) + 1
        super().append(layout, shots, overwritten, keep_ns=0)
        self.sender.wake()

    def _resume(self) -> None:
        """A new spool starts with ClickHouse's last shot, so that only a true gap is noted after that."""
        if (last := self._remote.last_event()) and not self.last_event():
            for batch in self._remote.scan(Span(first_event=last, last_event=last), all_signals):
                shots = np.zeros(1, batch.layout.dtype)
                shots["event"], shots["time_ns"], shots["destination"] = (
                    last,
                    batch.times_ns,
                    batch.destinations,
                )
                shots["signals"] = batch.values.reshape(shots["signals"].shape)
                super().append(batch.layout, shots)

    def _send(self) -> bool:
        if self._delivered is None:
            self._delivered = self._remote.last_event()
        batch = next(self._remote.copy_from(self, self._delivered + 1), None)
        if batch is None:
            return False
        self._delivered = int(batch.events[-1])
        if self._keep_ns is not None:
            limit = int(batch.times_ns[-1]) - self._keep_ns
            if limit // DAY > self._expired_day:
                self._remote.expire(limit)
                self._expired_day = limit // DAY
        return True


def _bounds(span: Span) -> tuple[int, int, int, int]:
    events = (min(max(each, 0), MAX_EVENT) for each in (span.first_event, span.last_event))
    first, last, start, end = *events, max(span.start_ns, 0), min(span.end_ns, END_OF_TIME)
    return first, last, start, end


def _from(span: Span) -> str:
    return "FROM shots WHERE event >= {:d} AND event <= {:d} AND time >= {:d} AND time <= {:d}".format(
        *_bounds(span)
    )
