"""What the undisturbed built-in facility costs: time to start, CPU, memory and disk.

python -m benchmarks.facility_idle [--seconds 20]
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np

from archiver.samples import merge
from archiver.shots import ShotArchive, Span
from archiver.shots.blocks import rows_of
from archiver.store import codec, open_store
from archiver.times import DAY, SECOND
from benchmarks.facility_common import MEMORY_LIMIT_MB, SHOT_RATE, data_folder, processes
from benchmarks.harness import cpu_seconds, memory_mb, print_table, report_targets
from drivers.shotring.protocol import SIGNALS
from iocsuite.testing import PrivateFacility

_SETTLE_SECONDS: Final = 4.0


class Phase(NamedTuple):
    """The CPU and memory that the facility used during one measured period."""

    start_ns: int
    end_ns: int
    cores: dict[str, float]  # by process
    memory: dict[str, float]


def _cpu(facility: PrivateFacility) -> dict[str, float]:
    return {name: cpu_seconds(process) for name, process in processes(facility).items()}


def measure(facility: PrivateFacility, seconds: float) -> Phase:
    time.sleep(_SETTLE_SECONDS)
    start, before = time.time_ns(), _cpu(facility)
    time.sleep(seconds)
    end, after = time.time_ns(), _cpu(facility)
    cores = {name: (after[name] - before[name]) * SECOND / (end - start) for name in before}
    return Phase(start, end, cores, {name: memory_mb(each) for name, each in processes(facility).items()})


def shot_bytes(data: Path) -> float:
    """For each shot, with those of the run sealed as one block, which is about as long as the store's."""
    with ShotArchive(data) as archive:
        shots = archive.series(
            [f"*:{name}" for name in SIGNALS], Span(last_event=archive.summary().first_event + 2047)
        )
    fields = [("event", "i8"), ("time_ns", "i8"), ("destination", "i4"), ("signals", "f4", len(shots.names))]
    block = np.zeros(len(shots.events), fields)
    block["event"], block["time_ns"], block["signals"] = shots.events, shots.times_ns, shots.values
    return sum(len(row) for _, row in rows_of(block, sealed=True)) / len(block)


def disk(data: Path, phase: Phase) -> dict[str, float]:
    """The phase's samples are encoded as they are sealed. The store's longer chunks take less."""
    samples = size = 0
    with open_store(data) as store:
        for pv in store.catalog.pvs():
            for series in merge(store.read(pv.id, phase.start_ns, phase.end_ns)):
                samples += len(series)
                size += len(codec.encode(series))
    with ShotArchive(data) as archive:
        shots = len(archive.series("H0_1:X", Span(phase.start_ns, phase.end_ns)).events)
    length = phase.end_ns - phase.start_ns
    return {
        "Samples/s": samples * SECOND / length,
        "Samples, GB a day": size * DAY / length / 1e9,
        "Shots/s": shots * SECOND / length,
        "Shots, GB a day": shots * shot_bytes(data) * DAY / length / 1e9,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of each of the two rates")
    seconds = parser.parse_args().seconds
    with data_folder(None) as data:
        began = time.monotonic()
        with PrivateFacility(data) as facility:
            ready, starting = time.monotonic() - began, _cpu(facility)
            usual = measure(facility, seconds)
            facility.put("LI:GUN:RATE_SP", SHOT_RATE)
            fast = measure(facility, seconds)
            time.sleep(1)  # for the last shots to be stored
        rates = [{"Rate": "Default"} | disk(data, usual), {"Rate": "Full"} | disk(data, fast)]
    columns = {
        "CPU until ready (s)": starting,
        "Cores at the defaults": usual.cores,
        f"Cores at {SHOT_RATE} shots/s": fast.cores,
        "Memory (MB)": fast.memory,
    }
    rows = [{"Process": name} | {key: round(of[name], 3) for key, of in columns.items()} for name in starting]
    print_table(
        "Processes", [*rows, {"Process": "All"} | {key: sum(of.values()) for key, of in columns.items()}]
    )
    print_table("Disk", rates)
    return report_targets(
        [
            ("seconds until ready", ready, 10),
            ("cores at the defaults", sum(usual.cores.values()), 0.5),
            (f"cores at {SHOT_RATE} shots/s", sum(fast.cores.values()), 1),
            ("MB of resident memory", sum(fast.memory.values()), MEMORY_LIMIT_MB),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
