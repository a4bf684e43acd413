"""Turning what arrives from IOCs into batches for the store. No I/O, and time is passed in.

Nearly all samples are numbers with good timestamps that need no mark. They are recognised in bulk.
A PV with anything else about it has its samples offered one by one to its PvRecorder, which has the rules.
"""

import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from typing import Final, NamedTuple

import numpy as np

from archiver.engine.pv_recorder import MAX_SKEW, PvRecorder, RecorderOutput
from archiver.samples import Array, Kind, Sample, Series, merge, objects, runs
from archiver.store.model import SCALARS, Batch, Description, Outage, Settings, scalar_series
from archiver.text import decode
from records.ca import Burst, ValueType

# `last` is the time of the last sample taken, and `bulk_until` is the PvRecorder's.
_STATE: Final = np.dtype([("last", "i8"), ("bulk_until", "i8"), ("samples", "i8")])
_KINDS: Final = tuple(Kind)

Action = Callable[[PvRecorder, RecorderOutput], object]
Step = tuple[int, Action]  # with its place in the inbox
Steps = defaultdict[int, list[Step]]


class _Events(NamedTuple):
    """Numeric scalars by PV, each with its place in the inbox and its time of arrival."""

    rows: Array
    places: Array
    arrivals: Array

    def chosen(self, mask: Array) -> "_Events":
        which = np.flatnonzero(mask)
        return self if len(which) == len(mask) else _Events(*(column.take(which) for column in self))


class Recorder:
    """Queues the events of all PVs, and turns them into batches for the store.

    The methods that note what has happened only queue it, and may be called while `process` runs.
    """

    def __init__(self, last_times: Mapping[int, int], outages: Iterable[Outage], stopped: int) -> None:
        """`stopped` is when the archiver last ran."""
        self._inbox: deque[tuple[Burst, int] | tuple[int, Action, bool]] = deque()
        self._state = np.zeros(max(last_times, default=0) + 1, _STATE)
        self._state["last"][list(last_times)] = list(last_times.values())
        self._pv_recorders = {pv: PvRecorder(pv, lost_at=stopped) for pv in last_times}
        for outage in outages:
            self._pv_recorders[outage.pv] = PvRecorder(outage.pv, outage=outage, lost_at=outage.start)
        self._holding: set[int] = set()
        self._descriptions: dict[int, Description] = {}

    def take(self, burst: Burst, now: int) -> None:
        self._inbox.append((burst, now))

    def configured(self, pv: int, settings: Settings, now: int) -> None:
        self._inbox.append((pv, lambda recorder, out: recorder.configure(settings, now, out), False))

    def connected(self, pv: int, now: int) -> None:
        self._inbox.append((pv, lambda recorder, out: recorder.connect(now, out), False))

    def lost(self, pv: int, reason: str, now: int) -> None:
        self._inbox.append((pv, lambda recorder, out: recorder.lose(reason, now, out), False))

    def described(self, pv: int, description: Description, initial: bool) -> None:
        """What a PV says as it connects is `initial`, and applies to samples that came just before it."""

        def action(recorder: PvRecorder, _: RecorderOutput) -> None:
            recorder.describe(description.meta)
            self._descriptions[pv] = description

        self._inbox.append((pv, action, initial))

    def erased(self, pv: int, start: int, end: int, latest: int) -> None:
        """Stored samples were deleted, so a wrong timestamp among them no longer bars newer ones."""

        def action(recorder: PvRecorder, _: RecorderOutput) -> None:
            if start <= recorder.last <= end and not recorder.holding:
                recorder.last = latest

        self._inbox.append((pv, action, False))

    def last_time(self, pv: int) -> int:
        return int(self._state["last"][pv]) if pv < len(self._state) else 0

    def samples(self, pv: int) -> int:
        """How many have been taken since the start."""
        return int(self._state["samples"][pv]) if pv < len(self._state) else 0

    def process(self, now: int, final: bool = False) -> Batch:
        """Apply the rules to all that is queued. Only one thread at a time may do so."""
        steps: Steps = defaultdict(list)
        events = self._sort_inbox(steps)
        self._make_room(max(max(steps, default=0), int(events.rows["pv"].max(initial=0))))
        # A PV that has just connected needs its PvRecorder for one sample, and the rest can go in bulk again.
        early = self._early(events, steps, now)
        batches = []
        if steps or early.any():
            batches.append(self._apply(events.chosen(early), steps, now, lambda *_: None))
            events = events.chosen(~early)
        steps = defaultdict(list, {pv: [] for pv in self._holding})
        batches.append(
            self._apply(events, steps, now, lambda recorder, out: recorder.release(now, out, final))
        )
        batches[-1].descriptions, self._descriptions = self._descriptions, {}
        return joined(batches)

    def _early(self, events: _Events, steps: Steps, now: int) -> Array:
        """Of each PV that has steps or awaits a mark, the rows up to the first after its last step."""
        pvs = events.rows["pv"]
        until = np.where(self._state["bulk_until"] <= now, 0, -1)
        until[list(steps)] = [own[-1][0] for own in steps.values()]
        previous = np.zeros(len(pvs), np.int64)
        np.copyto(previous[1:], events.places[:-1], where=pvs[1:] == pvs[:-1])
        return previous <= until.take(pvs)

    def _apply(self, events: _Events, steps: Steps, now: int, finish: Action) -> Batch:
        special = self._special(events, steps, now)
        columns = (column.tolist() for column in events.chosen(special))
        for (time, value, pv, severity, status, kind), place, arrival in zip(*columns, strict=True):
            steps[pv].append((place, _offer(_KINDS[kind], Sample(time, value, severity, status), arrival)))
        batch = Batch(now, events.rows[~special] if special.any() else events.rows)
        pvs = batch.scalars["pv"]
        np.maximum.at(self._state["last"], pvs, batch.scalars["time"])
        self._state["samples"] += np.bincount(pvs, minlength=len(self._state))
        plain = [row for pv, own in steps.items() for row in self._follow(pv, own, finish, batch)]
        if plain:
            batch.scalars = _by_pv(np.concatenate((batch.scalars, np.array(plain, SCALARS))))
        return batch

    def _sort_inbox(self, steps: Steps) -> _Events:
        """All that is not a number becomes steps."""
        numeric: list[tuple[Burst, int, int]] = []
        for place in range(1, len(self._inbox) + 1):
            entry = self._inbox.popleft()
            if len(entry) == 3:
                pv, action, initial = entry
                own = steps[pv]
                own.append(((own[-1][0] if own else 0) if initial else place, action))
            elif entry[0].values.ndim == 1 and entry[0].type != ValueType.STRING:
                numeric.append((entry[0], place, entry[1]))
            else:
                for pv, kind, sample in _samples(entry[0]):
                    steps[pv].append((place, _offer(kind, sample, entry[1])))
        if not numeric:
            return _Events(np.empty(0, SCALARS), np.empty(0, np.int64), np.empty(0, np.int64))
        bursts, places, arrivals = zip(*numeric, strict=True)
        return _columns(bursts, places, arrivals)

    def _special(self, events: _Events, steps: Steps, now: int) -> Array:
        """Which rows belong to PVs that need their PvRecorder."""
        pvs, times = events.rows["pv"], events.rows["time"]
        previous = self._state["last"].take(pvs)
        np.copyto(previous[1:], times[:-1], where=pvs[1:] == pvs[:-1])
        slow = self._state["bulk_until"] <= now
        slow[pvs[(times <= previous) | (np.abs(times - events.arrivals) > MAX_SKEW)]] = True
        slow[list(steps)] = True
        return slow.take(pvs)

    def _follow(self, pv: int, steps: list[Step], finish: Action, batch: Batch) -> list[tuple[float, ...]]:
        """Run one PV's steps. Returns its samples as rows if they are plain, or else adds them as series."""
        recorder = self._pv_recorders.get(pv) or self._pv_recorders.setdefault(pv, PvRecorder(pv))
        (recorder.last, _, taken), out = self._state[pv].item(), RecorderOutput()
        for _, action in sorted(steps, key=lambda step: step[0]):
            action(recorder, out)
        finish(recorder, out)
        self._state[pv] = recorder.last, recorder.bulk_until, taken + len(out.samples)
        (self._holding.add if recorder.holding else self._holding.discard)(pv)
        for reason in out.drops:
            batch.drops[pv, reason] += 1
        for outage in out.outages:
            batch.note(outage)
        if all(kind.is_number and sample.extra is None for kind, sample in out.samples):
            return [
                (each.time, each.value, pv, each.severity, each.status, kind) for kind, each in out.samples
            ]
        by_kind = itertools.groupby(out.samples, lambda pair: pair[0])
        batch.series[pv] = [Series.of(kind, [sample for _, sample in run]) for kind, run in by_kind]
        return []

    def _make_room(self, pv: int) -> None:
        if pv >= len(self._state):
            self._state = np.concatenate((self._state, np.zeros(pv + 1, _STATE)))


def joined(batches: list[Batch]) -> Batch:
    """Consecutive batches as one."""
    if len(batches) == 1:
        return batches[0]
    whole = Batch(batches[-1].time, _by_pv(np.concatenate([batch.scalars for batch in batches])))
    for batch in batches:
        whole.adopt_notes(batch)
        for pv, parts in batch.series.items():
            whole.series.setdefault(pv, []).extend(parts)
    if whole.series and len(whole.scalars):  # scalars from before a PV's last series must join its series
        pvs = whole.scalars["pv"]
        until = np.zeros(max(*whole.series, int(pvs[-1])) + 1, np.int64)
        until[list(whole.series)] = [parts[-1].last for parts in whole.series.values()]
        early = whole.scalars["time"] < until.take(pvs)
        moved, whole.scalars = whole.scalars[early], whole.scalars[~early]
        for run in runs(moved["pv"]):
            pv = int(moved["pv"][run.start])
            whole.series[pv] = merge([*whole.series[pv], *scalar_series(moved[run])])
    return whole


def _offer(kind: Kind, sample: Sample, arrival: int) -> Action:
    return lambda recorder, out: recorder.offer(kind, sample, arrival, out)


def _by_pv(rows: Array) -> Array:
    return rows.take(rows["pv"].argsort(kind="stable"))


def _signed(burst: Burst) -> Array:
    """The appliance holds Channel Access's characters as Java's signed bytes."""
    return burst.values.view(np.int8) if burst.type == ValueType.CHAR else burst.values


def _columns(bursts: tuple[Burst, ...], places: tuple[int, ...], arrivals: tuple[int, ...]) -> _Events:
    pvs = np.concatenate([burst.tags for burst in bursts])
    order = pvs.argsort(kind="stable")
    source = np.repeat(np.arange(len(bursts)), [len(burst) for burst in bursts]).take(order)
    rows = np.empty(len(pvs), SCALARS)
    rows["pv"] = pvs.take(order)
    rows["time"] = np.concatenate([burst.time_ns for burst in bursts]).take(order)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        rows["value"] = np.concatenate([_signed(burst) for burst in bursts], dtype=np.float64).take(order)
    rows["severity"] = np.concatenate([burst.severity for burst in bursts]).take(order)
    rows["status"] = np.concatenate([burst.status for burst in bursts]).take(order)
    rows["kind"] = np.array([burst.type for burst in bursts], np.uint8).take(source)
    return _Events(rows, np.array(places).take(source), np.array(arrivals).take(source))


def _samples(burst: Burst) -> Iterable[tuple[int, Kind, Sample]]:
    """Those of a burst of strings or of a waveform."""
    values = _signed(burst)
    if burst.type == ValueType.STRING:
        values = objects([decode(text) for text in values.ravel().tolist()]).reshape(values.shape)
    kind = Kind(burst.type + 7 * (values.ndim > 1))
    samples = map(Sample, burst.time_ns.tolist(), values, burst.severity.tolist(), burst.status.tolist())
    return zip(burst.tags.tolist(), itertools.repeat(kind), samples)
