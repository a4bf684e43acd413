"""The questions that can be put to the shot store."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Final, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from archiver.errors import BadRequest, NotFound
from archiver.shots.clickhouse import ClickHouseShots
from archiver.shots.store import FILE_NAME, Batch, Gap, ShotStore, Signal, Span, Summary, all_signals
from archiver.store import archive_folder
from archiver.store.choice import chosen
from archiver.store.clickhouse.cluster import Cluster
from archiver.store.location import Location
from archiver.times import MILLISECOND, iso
from drivers.shotring.protocol import FAIL, MAX_EVENT, OFF, SIGNALS, without_flags

EVERYTHING: Final = Span()
BURST_CHARGE: Final = 3.0  # nC: the linac's usual shots have up to 2.8, and its bursts nearly 10
_CHARGE: Final = "Q"
_AVG: Final = "AVG"

Values = NDArray[np.float32]


@dataclass(frozen=True)
class Shot:
    """All BPM signals of one shot.

    `signals` has V1 to V4, X, Y, ERR, AVG and Q, each with a value for each BPM: NaN if it failed or was off.
    """

    event: int
    time_ns: int
    destination: str
    bpms: tuple[str, ...]
    distances: tuple[float, ...]
    signals: dict[str, Values]
    failed: tuple[str, ...]
    off: tuple[str, ...]


@dataclass(frozen=True)
class Series:
    """Chosen signals over a run of shots, with each shot's event number, time and destination."""

    names: tuple[str, ...]
    events: NDArray[np.int64]
    times_ns: NDArray[np.int64]
    destinations: NDArray[np.object_]
    values: Values  # a row for each shot, and a column for each name


class Histogram(NamedTuple):
    """The distribution of the time between shots.

    Only the bins that are not empty. Each is centred on its interval.
    """

    bin_ns: int
    intervals_ns: list[int]
    counts: list[int]


class Burst(NamedTuple):
    """A shot with unusually high charge, and how much of it reached the end of its line."""

    event: int
    time_ns: int
    charge: float  # nC, the most that any BPM saw
    destination: str
    delivered: float  # nC at the last BPM of the destination's line, or NaN
    last_bpm: str


class ShotArchive:
    """The shots in a facility's data folder, whether or not it runs. Raises archiver.errors.ArchiverError."""

    def __init__(self, data: str | os.PathLike[str], store: str = "") -> None:
        """`store` is a clickhouse:// address or "sqlite"; by default, what the folder's archiver last used."""
        self._store: ShotStore | ClickHouseShots
        if store := chosen(Path(data), store):
            self._store = ClickHouseShots(Cluster(Location.parse(store)))
            return
        path = archive_folder(Path(data)) / FILE_NAME
        if not path.is_file():
            raise NotFound(f"{data} has no shots; they are stored while `bpm` and `archiver` run together")
        self._store = ShotStore(path, writable=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._store.close()

    def summary(self) -> Summary:
        return self._store.summary()

    def gaps(self, span: Span = EVERYTHING) -> list[Gap]:
        return self._store.gaps(span)

    def event_at(self, time_ns: int) -> int:
        """The last shot at or before this time."""
        if (first := self._store.first_event_near(time_ns)) is None:
            raise NotFound(f"no shot is stored from before {iso(time_ns)}")
        batches = self._store.scan(Span(end_ns=time_ns, first_event=first), lambda _: ())
        return max((int(batch.events[-1]) for batch in batches), default=first)

    def shot(self, event: int | None = None) -> Shot:
        """By default the newest."""
        event = self._store.last_event() if event is None else event
        span = Span(first_event=event, last_event=event)
        batch = next(self._store.scan(span, all_signals), None) if 0 <= event < MAX_EVENT else None
        if batch is None:
            raise NotFound(self._why_missing(event))
        layout, flagged = batch.layout, batch.values.reshape(-1, len(SIGNALS))
        signals = dict(zip(SIGNALS, without_flags(flagged.T), strict=True))
        failed, off = (flagged == FAIL).any(axis=1), (flagged == OFF).all(axis=1)
        return Shot(
            event, int(batch.times_ns[0]), layout.destination(int(batch.destinations[0])), layout.bpms,
            layout.distances, signals | {_CHARGE: layout.charge(signals[_AVG])},
            *(tuple(np.array(layout.bpms)[which].tolist()) for which in (failed, off)),
        )  # fmt: skip

    def difference(self, event: int | None, reference: int) -> Shot:
        """A shot with the reference shot's signals taken from its own."""
        shot, base = self.shot(event), self.shot(reference)
        signals = {
            name: values - _values_in(base, [(bpm, name) for bpm in shot.bpms])
            for name, values in shot.signals.items()
        }
        return replace(shot, signals=signals)

    def names(self, patterns: Sequence[str] = ("*",)) -> list[str]:
        """Signals, as BPM:SIGNAL, that match patterns such as "LSBT_1:X" or "*:Y". Case does not matter."""
        bpms = dict.fromkeys(bpm for layout in self._store.layouts() for bpm in layout.bpms)
        known, found = [f"{bpm}:{signal}" for bpm in bpms for signal in (*SIGNALS, _CHARGE)], []
        for pattern in patterns:
            wanted = pattern[:100].upper().removeprefix("LI:BPM:")
            if not (matches := [name for name in known if fnmatchcase(name.upper(), wanted)]):
                example = f"expected a name such as {known[4]}" if known else "no shot is stored yet"
                raise NotFound(f"no signal matches {pattern[:60]!r}; {example}")
            found += matches
        return list(dict.fromkeys(found))

    def batches(
        self, patterns: Sequence[str], span: Span = EVERYTHING, reference: int | None = None
    ) -> Iterator[Series]:
        """Like `series`, a few thousand shots at a time."""
        names = self.names(patterns)
        signals = [(bpm, signal) for bpm, signal in (name.split(":") for name in names)]
        base = np.float32(0) if reference is None else _values_in(self.shot(reference), signals)
        stored = [(bpm, _AVG if signal == _CHARGE else signal) for bpm, signal in signals]
        charges = [index for index, (_, signal) in enumerate(signals) if signal == _CHARGE]

        def series_of(batch: Batch) -> Series:
            values = without_flags(batch.values)
            values[:, charges] = batch.layout.charge(values[:, charges])
            numbers, which = np.unique(batch.destinations, return_inverse=True)
            destinations = np.array([batch.layout.destination(number) for number in numbers], object)[which]
            return Series(tuple(names), batch.events, batch.times_ns, destinations, values - base)

        return map(series_of, self._store.scan(span, lambda _: stored))

    def series(
        self, patterns: str | Sequence[str], span: Span = EVERYTHING, reference: int | None = None, *,
        most_values: int = 100_000_000,
    ) -> Series:  # fmt: skip
        """Signals over time, less their values in the `reference` shot if there is one."""
        patterns = [patterns] if isinstance(patterns, str) else patterns
        names, none, count = tuple(self.names(patterns)), np.zeros(0, np.int64), 0
        parts = [Series(names, none, none, np.zeros(0, object), np.zeros((0, len(names)), np.float32))]
        for part in self.batches(patterns, span, reference):
            if (count := count + part.values.size) > most_values:
                raise BadRequest(f"that is more than {most_values:,} values: narrow the range, or export it")
            parts.append(part)
        fields = ("events", "times_ns", "destinations", "values")
        return Series(names, *(np.concatenate([getattr(part, field) for part in parts]) for field in fields))

    def intervals(
        self, span: Span = EVERYTHING, bpm: str | None = None, bin_ns: int = MILLISECOND
    ) -> Histogram:
        """Of the time from each stored shot to the next; with `bpm`, of the shots in which it was read."""
        if not 0 < bin_ns < 2**62:
            raise BadRequest("expected a bin width above zero")
        name = None if bpm is None else self.names([f"{bpm}:{_AVG}"])[0].split(":")[0]
        counts, last = Counter[int](), np.zeros(0, np.int64)
        for batch in self._store.scan(span, lambda _: [(name, _AVG)] if name else []):
            times = np.append(last, batch.times_ns[(np.abs(batch.values) < FAIL).all(axis=1)])
            bins, found = np.unique((np.diff(times) + bin_ns // 2) // bin_ns, return_counts=True)
            counts.update(dict(zip(bins.tolist(), found.tolist(), strict=True)))
            last = times[-1:]
        return Histogram(
            bin_ns, [each * bin_ns for each in sorted(counts)], [counts[each] for each in sorted(counts)]
        )

    def bursts(self, span: Span = EVERYTHING, threshold: float = BURST_CHARGE) -> Iterator[Burst]:
        """The shots in which some BPM saw at least `threshold` nC."""
        if not threshold > 0:
            raise BadRequest("expected a threshold above zero")
        for batch in self._store.scan(span, lambda layout: [(bpm, _AVG) for bpm in layout.bpms], threshold):
            layout, charges = batch.layout, batch.layout.charge(batch.values)
            for row in np.flatnonzero((charges >= threshold).any(axis=1)).tolist():
                destination = layout.destination(int(batch.destinations[row]))
                last_bpm = dict(zip(layout.destinations, layout.last_bpms, strict=True)).get(destination, "")
                seen = dict(zip(layout.bpms, charges[row].tolist(), strict=True))
                yield Burst(
                    int(batch.events[row]), int(batch.times_ns[row]), float(np.nanmax(charges[row])), destination,
                    seen.get(last_bpm, np.nan), last_bpm,
                )  # fmt: skip

    def _why_missing(self, event: int) -> str:
        summary = self.summary()
        if not summary.shots:
            return "no shot is stored yet"
        if 0 <= event < MAX_EVENT and (gaps := self.gaps(Span(first_event=event, last_event=event))):
            return f"shot {event} is in a gap from {gaps[0].first_event} to {gaps[0].last_event}: {gaps[0].reason}"
        return f"there is no shot {event}; the store has {summary.first_event} to {summary.last_event}"


def _values_in(shot: Shot, signals: Sequence[Signal]) -> Values:
    columns = {bpm: index for index, bpm in enumerate(shot.bpms)}
    values = [shot.signals[signal][columns[bpm]] if bpm in columns else np.nan for bpm, signal in signals]
    return np.array(values, np.float32)
