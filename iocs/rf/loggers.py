"""One unit's part in INTL_LOG, FAST_LOG, FULL_LOG and the record of its runs."""

import math
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from drivers.camac.wiring import CAVITIES, FAST_SIGNALS, MV_PER_PULSE, SIGNALS, Signal, interlock_names
from iocs.rf.config import Logs
from iocs.rf.crate import Scan, UnitCrate
from iocs.rf.logfiles import FAST_LOG, FULL_LOG, INTL_LOG, RUN_LOG, Cell, Kind, bit_cells
from iocs.rf.terms import AT_REST, Memory, Reading, State
from iocs.rf.writer import Writer
from records.core import clock


def _analog(scan: Scan | None) -> list[Cell]:
    if scan is None:
        return [None] * (2 + CAVITIES)
    return [scan.reading.power, scan.reading.reference * MV_PER_PULSE, *scan.pressures]


class UnitLog:
    """Writes one unit's rows to the log files."""

    def __init__(self, unit: str, crate: UnitCrate, writer: Writer, settings: Logs) -> None:
        self._unit = unit
        self._crate = crate
        self._writer = writer
        self._settings = settings
        self._ring: deque[str] = deque(maxlen=settings.fast_records)
        self._traced = Memory()
        self._trace_due = -math.inf

    def interlock(
        self, bits: int, reading: Reading, tripped: bool, state: State, before: Scan | None
    ) -> None:
        """INTL_LOG. The analog values are those of the cycle `before`, since by now the RF is off."""
        event = "trip" if tripped else "interlock"
        cells = [
            event,
            interlock_names(reading.first),
            interlock_names(bits),
            bits,
            state.label,
            *_analog(before),
        ]
        now = clock.time()
        self._writer.add(INTL_LOG.monthly(now), INTL_LOG.header, INTL_LOG.line(now, self._unit, cells))

    def restored(self, memory: Memory) -> None:
        self._traced = memory

    def trace(self, scan: Scan | None, memory: Memory, now: float) -> None:
        """Call this each cycle. A run gets a line at its interval, at each trip and at each change of state."""
        last, self._traced = self._traced, memory
        if memory.state in AT_REST and last.state in AT_REST:
            return
        if now >= self._trace_due or (memory.state, memory.trips) != (last.state, last.trips):
            paused = memory.state is State.PAUSED  # which may last for days
            interval = self._settings.fast_interval if paused else self._settings.run_interval
            self._trace_due = (now // interval + 1) * interval
            line = RUN_LOG.line(clock.time(), self._unit, [memory.state.label, memory.trips, *_analog(scan)])
            self._writer.add(RUN_LOG.of_unit(self._unit, memory.started), RUN_LOG.header, line)

    async def _record(self, kind: Kind, signals: Sequence[Signal]) -> str:
        memory, sample = self._traced, await self._crate.sample(signals)
        cells = [memory.state.label, memory.trips, *bit_cells(sample.status, sample.latched), *sample.values]
        return kind.line(clock.time(), self._unit, cells)

    async def fast(self) -> None:
        self._ring.append(await self._record(FAST_LOG, FAST_SIGNALS))

    async def full(self) -> None:
        line = await self._record(FULL_LOG, SIGNALS)
        self._writer.add(FULL_LOG.monthly(clock.time()), FULL_LOG.header, line)

    async def dump(self, *, trip: bool) -> Path:
        """Write FAST_LOG's ring, ending in a record of this moment. Raises OSError."""
        latest = await self._record(FAST_LOG, FAST_SIGNALS)
        lines = [*self._ring, latest][-self._settings.fast_records :]
        path = FAST_LOG.of_unit(self._unit, clock.time(), "_trip" if trip else "_command")
        keep = (f"{self._unit}_*_trip.csv", self._settings.trip_dumps) if trip else None
        await self._writer.create(path, FAST_LOG.header + "".join(lines), keep=keep)
        return path
