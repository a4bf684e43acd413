"""The recording rules for one PV, a sample at a time. No I/O, and time is passed in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final

from archiver.engine.reasons import THINNED
from archiver.samples import LOST, REGAINED, STORED_FIELDS, Extra, Kind, Sample
from archiver.store.model import Outage, Settings
from archiver.times import DAY, SECOND

EARLIEST: Final = 662_688_000 * SECOND  # 1991; a record that has never processed says 1990
MAX_SKEW: Final = 1800 * SECOND


@dataclass(slots=True)
class RecorderOutput:
    """The samples to store, the reasons for those dropped, and the outages of one PV."""

    samples: list[tuple[Kind, Sample]] = field(default_factory=list)
    drops: list[str] = field(default_factory=list)
    outages: list[Outage] = field(default_factory=list)


@dataclass(slots=True)
class PvRecorder:
    """Decides which of one PV's samples are stored, and tracks its outages and field changes."""

    pv: int
    last: int = 0  # the time of the last sample taken
    outage: Outage | None = None  # one that is still open
    lost_at: int = 0
    _scan_period: int = 0
    _scan_due: int = 0
    _held: tuple[Kind, Sample] | None = None
    _started: bool = False
    _just_connected: bool = False
    _mark: dict[str, str] | None = None
    _fields: Mapping[str, str] = field(default_factory=dict)
    _unwritten: dict[str, str] | None = None
    _changed: bool = False
    _repeat_at: int = 0

    @property
    def bulk_until(self) -> int:
        """Until then, samples with good timestamps may be stored as they are, without a call to `offer`."""
        return (
            0
            if self._just_connected or self._mark or self._unwritten or self._scan_period
            else self._repeat_at
        )

    @property
    def holding(self) -> bool:
        return self._held is not None

    def configure(self, settings: Settings, now: int, out: RecorderOutput) -> None:
        self.release(now, out, force=True)
        self._scan_period = int(settings.period * SECOND) if settings.method == "SCAN" else 0
        self._scan_due = 0

    def connect(self, now: int, out: RecorderOutput) -> None:
        if self.outage is not None:
            out.outages.append(self.outage._replace(end=now))
            self.outage = None
        mark = {LOST: str(self.lost_at // SECOND), REGAINED: str(now // SECOND)}
        if not self._started:
            self._mark = mark | {"startup": "true"}
        elif self._mark:  # nothing has been stored since an earlier loss
            self._mark[REGAINED] = mark[REGAINED]
        elif mark[LOST] != mark[REGAINED]:
            self._mark = mark
        self._started = self._just_connected = True
        self._scan_due = 0

    def lose(self, reason: str, now: int, out: RecorderOutput) -> None:
        self.release(now, out, force=True)
        if self.outage is None:
            self.outage = Outage(self.pv, now, None, reason)
            out.outages.append(self.outage)
            if self._started:
                self.lost_at = now

    def describe(self, meta: Mapping[str, str]) -> None:
        """Store the fields that are new or have changed with the next sample."""
        updates = {
            name: meta[name]
            for name in STORED_FIELDS
            if name in meta and meta[name] != self._fields.get(name)
        }
        if updates:
            self._changed |= any(name in self._fields for name in updates)
            self._unwritten = (self._unwritten or {}) | updates
        self._fields = meta

    def offer(self, kind: Kind, sample: Sample, now: int, out: RecorderOutput) -> None:
        self.release(now, out)
        just_connected, self._just_connected = self._just_connected, False
        if (
            just_connected and sample.time == self.last
        ):  # the value that is stored already, so nothing was missed
            if self._mark and "startup" not in self._mark:
                self._mark = None
        elif reason := self._drop_reason(sample.time, now, just_connected):
            out.drops.append(reason)
        else:
            self.last = sample.time
            if self._held is not None:
                out.drops.append(THINNED)
            if now < self._scan_due:
                self._held = kind, sample
            else:
                self._scan_due = self._scan_period and now + self._scan_period
                self._store(kind, sample, now, out)

    def release(self, now: int, out: RecorderOutput, force: bool = False) -> None:
        """SCAN keeps the latest value of each period, so that the one a PV settles on is never lost."""
        if self._held is not None and (force or now >= self._scan_due):
            (kind, sample), self._held = self._held, None
            self._scan_due += self._scan_period
            self._store(kind, sample, now, out)

    def _drop_reason(self, time: int, now: int, just_connected: bool) -> str:
        if time < EARLIEST:
            return "before_1991"
        if time > now + MAX_SKEW:
            return "in_the_future"
        if time < now - MAX_SKEW and not just_connected:
            return "in_the_past"
        if time <= self.last:
            return "same_timestamp" if time == self.last else "out_of_order"
        return ""

    def _store(self, kind: Kind, sample: Sample, now: int, out: RecorderOutput) -> None:
        fields = (self._unwritten or {}) | (self._mark or {})
        if now >= self._repeat_at:
            fields |= {name: self._fields[name] for name in STORED_FIELDS if name in self._fields}
            # Each PV has its own time of day, or all would need this slow path in the same second.
            self._repeat_at = now + DAY - (now + self.pv * 7919 * SECOND) % DAY
        out.samples.append((kind, sample._replace(extra=Extra(fields, self._changed)) if fields else sample))
        self._mark = self._unwritten = None
        self._changed = False
