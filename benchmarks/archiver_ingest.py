"""Archiving counters at 10 Hz from an EPICS base IOC, beside what an empty aioca callback costs."""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from archiver.samples import concatenate
from archiver.store import open_store
from benchmarks import archiver_common as common
from benchmarks.harness import (
    base_ioc_command,
    child_environment,
    cpu_seconds,
    free_port,
    memory_mb,
    report_targets,
    running,
)

# On a thousand PVs, a load that aioca carries without falling behind.
_AIOCA = """
import asyncio, sys, time
import aioca

async def main():
    events = 0
    def count(value, index):
        nonlocal events
        events += 1
    names = [f"LOAD:{number}" for number in range(int(sys.argv[1]))]
    subscriptions = aioca.camonitor(names, count, format=aioca.FORMAT_TIME, all_updates=True)
    while events < 20 * len(names):
        await asyncio.sleep(0.1)
    before, began = events, time.process_time()
    await asyncio.sleep(float(sys.argv[2]))
    print((time.process_time() - began) / (events - before))

asyncio.run(main())
"""


def base_ioc(folder: Path, count: int, port: int) -> contextlib.AbstractContextManager[object]:
    record = 'record(calc, "{}") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") }}\n'
    names = ["SPARE", *(f"LOAD:{number}" for number in range(count))]
    (folder / "load.db").write_text("".join(map(record.format, names)))
    return running(base_ioc_command(folder / "load.db"), port)


def metrics(url: str) -> dict[str, float]:
    lines = common.fetch(f"{url}/metrics").decode().splitlines()
    return {
        name.removeprefix("archiver_"): float(value)
        for name, value in (x.split() for x in lines if x[0] != "#")
    }


def keep_reading(url: str, stop: threading.Event) -> None:
    while not stop.is_set():
        common.drain(f"{url}/retrieval/data/getData.json?pv=ADC&from=2025-01-01&to=2026-01-01")


def settle(url: str, count: int) -> float:
    """Wait until all PVs are connected and their first samples are committed. Returns a commit's worst age."""
    began, worst, connected = time.monotonic(), 0.0, 0.0
    while (waited := time.monotonic() - began) < 120:
        state = metrics(url)
        worst = max(worst, state["commit_age_seconds"])
        if state["connected_pvs"] < count:
            connected = waited
        elif state["commit_age_seconds"] < min(0.5, waited - connected - 2):
            break
        time.sleep(0.1)
    print(f"{count:,} PVs connected in {connected:.1f} s; commits fell {worst:.1f} s behind meanwhile")
    return worst


def watch(url: str, process: psutil.Process, seconds: float) -> tuple[float, list[float], float]:
    """CPU seconds for each stored sample, the memory in use each second, and the worst age of a commit."""
    before, cpu, began = metrics(url)["samples_total"], cpu_seconds(process), time.monotonic()
    memory, ages, delays = [], [], []
    while time.monotonic() - began < seconds:
        time.sleep(0.9)
        asked = time.monotonic()
        common.fetch(f"{url}/retrieval/data/getData.raw?pv=LOAD:0&from=now-10s")
        delays.append(time.monotonic() - asked)
        ages.append(metrics(url)["commit_age_seconds"])
        memory.append(memory_mb(process))
    stored, wall = metrics(url)["samples_total"] - before, time.monotonic() - began
    cpu = cpu_seconds(process) - cpu
    print(f"stored {stored / wall:,.0f} samples a second for {wall:.0f} s on {cpu / wall:.0%} of a core")
    print(f"the newest commit was at most {max(ages):.2f} s old")
    print(f"a small query took {np.median(delays) * 1e3:.0f} ms, and at most {max(delays) * 1e3:.0f} ms")
    return cpu / stored, memory, max(ages)


def time_to_archive(url: str, name: str) -> float:
    began = time.monotonic()
    common.fetch(f"{url}/mgmt/bpl/archivePV?pv={name}")
    while b"secs" not in common.fetch(f"{url}/retrieval/data/getData.json?pv={name}"):
        if time.monotonic() - began > 30:
            break
        time.sleep(0.02)
    return time.monotonic() - began


def audit(data: Path, since: int) -> tuple[int, int, int]:
    """Samples, and the counts that are missing before and after `since`."""
    total = early = lost = 0
    with open_store(data) as store:
        for pv in store.catalog.pvs():
            if pv.name.startswith("LOAD:"):
                series = concatenate(list(store.read(pv.id)))
                missing = np.abs(np.diff(series.value) - 1)
                total += len(series)
                early += int(missing[series.time[1:] < since].sum())
                lost += int(missing[series.time[1:] >= since].sum())
    return total, early, lost


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--pvs", type=int, default=10_000)
    parser.add_argument(
        "--readers", type=int, default=0, help="clients that fetch long JSON replies all the while"
    )
    options, port, stop = parser.parse_args(), free_port(), threading.Event()
    with tempfile.TemporaryDirectory() as name, base_ioc(folder := Path(name), options.pvs, port):
        peer = [sys.executable, "-c", _AIOCA, str(min(options.pvs, 1000)), str(min(options.seconds, 10))]
        theirs = float(
            subprocess.run(
                peer, env=child_environment(port), capture_output=True, check=True, timeout=60
            ).stdout
        )
        (folder / "pvs.txt").write_text("".join(f"LOAD:{number}\n" for number in range(options.pvs)))
        if options.readers:
            common.fill(folder, "ADC", common.adc(2_000_000, 1))
        with common.archiver(folder, f"--pvs={folder / 'pvs.txt'}", ca_port=port) as (url, process):
            lag = settle(url, options.pvs)
            readers = [
                threading.Thread(target=keep_reading, args=(url, stop)) for _ in range(options.readers)
            ]
            for reader in readers:
                reader.start()
            since = time.time_ns()
            ours, memory, age = watch(url, process, options.seconds)
            wait = time_to_archive(url, "SPARE")
            stop.set()
            for reader in readers:
                reader.join()
        total, early, lost = audit(folder, since)
    thirds = [float(part.max()) for part in np.array_split(np.array(memory), 3)]
    print(f"{total:,} samples read back; {lost} missing, and {early} while the PVs were connecting")
    print("peak memory in each third of the run: " + ", ".join(f"{peak:.0f} MB" for peak in thirds))
    print(
        f"CPU: {ours * 1e6:.2f} µs a sample; aioca: {theirs * 1e6:.1f} µs an event; {theirs / ours:.1f} times as much"
    )
    targets = [
        ("samples lost", lost, 0),
        ("samples due at 10 Hz for each one read back", 10 * options.pvs * options.seconds / total, 1),
        ("seconds that a kill would have cost, while connecting", lag, 2),
        ("seconds that a kill would have cost, once connected", age, 2),
        ("seconds from archivePV to a first sample", wait, 2),
        ("memory in MB", max(thirds), 500),
        ("memory in the last third, over that in the second", thirds[2] / thirds[1], 1.05),
        ("CPU as a share of aioca's", ours / theirs, 1 / 5),
    ]
    return report_targets(targets[:-1] if options.readers else targets)


if __name__ == "__main__":
    raise SystemExit(main())
