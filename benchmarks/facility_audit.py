"""The soak's checks on what was kept: samples, shots and memory."""

import contextlib
import csv
import io
import subprocess
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final

import numpy as np
import psutil
from numpy.typing import NDArray

from archiver.shots import ShotArchive
from benchmarks.facility_checks import CheckResults
from benchmarks.facility_common import MEMORY_LIMIT_MB, SHOT_RATE, archived_pvs, heartbeat, processes
from benchmarks.facility_faults import Round
from benchmarks.harness import memory_mb, print_table
from iocsuite.testing import PrivateFacility
from records.ca import DBE_ALARM, DBE_LOG, ChannelError, Client, Reading

_UNCOMMITTED: Final = 2.0  # seconds before a kill whose samples and shots may die with the process
_GROWTH_MB: Final = 8.0
_ONE_FOR_EACH_NODE: Final = ("H0_1:X", "H1_3:X", "M1_1:X", "M8_1:X", "L3BT_1:X", "L4BT_3:X")

Times = NDArray[np.int64]


def _during(times_ns: Times, rounds: Sequence[Round], chosen: Callable[[Round], bool]) -> NDArray[np.bool_]:
    inside = np.zeros(len(times_ns), bool)
    for each in filter(chosen, rounds):
        inside |= (times_ns >= (each.began - _UNCOMMITTED) * 1e9) & (times_ns <= each.ended * 1e9)
    return inside


class SampleAudit:
    """Monitors every archived PV as a second client, and checks the store against what it received."""

    def __init__(self, facility: PrivateFacility, client: Client) -> None:
        self._facility = facility
        self._client = client
        self._pvs = [client.pv(name) for name in archived_pvs(facility)]
        self._servers: dict[str, str] = {}
        self._received: dict[str, list[int]] = defaultdict(list)
        self._committed: set[tuple[str, ...]] = set()

    async def listen(self) -> None:
        for pv in self._pvs:
            await pv.wait_connected(60)
        names = {}
        for name in self._facility.status():
            with self._client.pv(heartbeat(name)) as pv, contextlib.suppress(ChannelError):
                await pv.wait_connected()
                names[pv.server] = name
        for pv in self._pvs:
            self._servers[pv.name] = names[pv.server]
            pv.subscribe(partial(self._on_event, pv.name), DBE_LOG | DBE_ALARM)

    def _on_event(self, name: str, reading: Reading) -> None:
        self._received[name].append(reading.time_ns)

    def _archiver(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        command = [
            sys.executable,
            "-m",
            "iocsuite",
            "archiver",
            *arguments,
            "--data",
            str(self._facility.data),
        ]
        return subprocess.run(command, capture_output=True, text=True)

    def _export(self) -> set[tuple[str, ...]]:
        result = self._archiver("export", "*", "--from", "2000-01-01")
        result.check_returncode()
        return set(map(tuple, list(csv.reader(io.StringIO(result.stdout)))[1:]))

    def remember_committed(self) -> None:
        self._committed |= self._export()

    def audit(self, rounds: Sequence[Round], end: float, results: CheckResults) -> None:
        rows = self._export()
        gone = self._committed - rows
        failure = f"{len(gone)} are gone, such as {min(gone)}" if gone else None
        results.note("committed samples", failure, len(self._committed))
        stored = defaultdict(list)
        for name, when, *_ in rows:
            stored[name].append(when.removesuffix("Z"))
        lost: dict[str, Times] = {}
        for name, heard in self._received.items():
            # Channel Access keeps nothing for a client that is not connected.
            killed = partial(_kills, ("archiver", self._servers[name]))
            times = np.array(heard, np.int64)
            times = times[(times > rounds[0].began * 1e9) & (times < end * 1e9)]
            times = times[~_during(times, rounds, killed)]
            results.note("heard samples", None, len(times))
            if len(absent := np.setdiff1d(times, np.array(stored[name], "datetime64[ns]").astype(np.int64))):
                lost[name] = absent
        if lost:
            times = np.concatenate(list(lost.values()))
            failure = (
                f"{len(times)} of {len(lost)} PVs, such as {list(lost)[:8]}, in {_rounds_at(times, rounds)}"
            )
            results.note("heard samples", failure, 0)
        check = self._archiver("check")
        results.note("archiver check", check.stdout + check.stderr if check.returncode else None)


def _kills(names: Sequence[str], during: Round) -> bool:
    return during.has("kill", *names)


def _rounds_at(times_ns: Times, rounds: Sequence[Round]) -> str:
    places = np.searchsorted([each.began * 1e9 for each in rounds], times_ns)
    return "; ".join(f"round {n} ({rounds[n - 1]})" if n else "the start" for n in np.unique(places)[:8])


def _stops_the_gun(during: Round) -> bool:
    """The gun is part of the simulator, and does not fire without it."""
    return during.has("kill", "simulator") or during.has("suspend", "simulator")


def _cuts_off_a_bpm(during: Round) -> bool:
    return _kills(["simulator"], during) or any(":BPM:" in fault.target for fault in during.faults)


def audit_shots(
    facility: PrivateFacility, rounds: Sequence[Round], end: float, results: CheckResults
) -> None:
    """The gun fires on a grid of time, so the store's own times and numbers show every shot that it lacks."""
    with ShotArchive(facility.data) as archive:
        shots, gaps = archive.series(_ONE_FOR_EACH_NODE), archive.gaps()
    wanted = (shots.times_ns >= rounds[0].began * 1e9) & (shots.times_ns <= end * 1e9)
    events, times, values = shots.events[wanted], shots.times_ns[wanted], shots.values[wanted]
    edges = np.concatenate([[int(rounds[0].began * 1e9)], times, [int(end * 1e9)]])
    breaks = np.diff(edges) > 1.5e9 / SHOT_RATE
    breaks[1:-1] |= np.diff(events) != 1
    excused = _during(edges[:-1], rounds, _stops_the_gun) & _during(edges[1:], rounds, _stops_the_gun)
    lost = edges[1:][breaks & ~excused]
    results.note("shots", f"missing in {_rounds_at(lost, rounds)}" if len(lost) else None, len(events))
    spoilt = times[np.isnan(values).any(axis=1) & ~_during(times, rounds, _cuts_off_a_bpm)]
    failure = f"{len(spoilt)} lack a node, in {_rounds_at(spoilt, rounds)}" if len(spoilt) else None
    results.note("whole shots", failure, len(events))
    for place in np.flatnonzero(np.diff(events) != 1):  # a count that starts again skips numbers, not shots
        if not _during(times[place : place + 1], rounds, partial(_kills, ["simulator"])).all():
            results.note("shots", f"the gun fired event {events[place] + 1}, which is not stored", 0)
    recorded = {(gap.first_event, gap.last_event) for gap in gaps}
    for place in np.flatnonzero(np.diff(events) != 1):
        hole = int(events[place]) + 1, int(events[place + 1]) - 1
        results.note("recorded gaps", None if hole in recorded else f"events {hole} are not accounted for")
    _print_gaps(np.array([[gap.start_ns, gap.end_ns] for gap in gaps], np.int64).reshape(-1, 2), rounds)


def _print_gaps(gaps: Times, rounds: Sequence[Round]) -> None:
    rows = [{"Gap in": _rounds_at(gap[1:], rounds), "Seconds": float(gap[1] - gap[0]) / 1e9} for gap in gaps]
    if rows:
        print_table("Gaps in the shot store", rows)


class MemoryAudit:
    """Samples each process's memory and open files, and checks that they do not grow."""

    def __init__(self, facility: PrivateFacility) -> None:
        self._facility = facility
        self._history: dict[str, list[tuple[float, float, int]]] = defaultdict(list)
        self._peak = 0.0

    def sample(self) -> None:
        total: Counter[str] = Counter()
        for name, process in processes(self._facility).items():
            try:
                self._history[name].append((time.time(), size := memory_mb(process), process.num_fds()))
                total[name] = round(size)
            except psutil.Error:
                continue
        self._peak = max(self._peak, total.total())

    def audit(self, since: float, results: CheckResults) -> None:
        """Compares the second and last fifths of the time after `since`, in which nothing was killed."""
        rows = []
        for name, history in self._history.items():
            fifths = np.array_split(np.array([row for row in history if row[0] > since]), 5)
            (_, early, early_files), (_, late, late_files) = (np.median(fifths[n], axis=0) for n in (1, 4))
            grew = late - early > _GROWTH_MB
            results.note("memory", f"{name} grew from {early:.0f} to {late:.0f} MB" if grew else None)
            results.note("open files", f"{name} has {late_files:g}" if late_files > early_files + 5 else None)
            rows.append({"Process": name, "Early (MB)": early, "Late (MB)": late, "Growth": late - early})
        print_table(f"Resident memory; the most in all was {self._peak:.0f} MB", rows)
        results.note("memory", f"{self._peak:.0f} MB in all" if self._peak > MEMORY_LIMIT_MB else None)
