"""Whether every shot reaches the store at 60 and 1,000 shots/s, and the highest rate at which all do.

The simulator, the IOCs and the archiver run as in `iocsuite up`. The peer is the thesis's Filler: one SQL insert
a shot, into the same kind of database with the same durability.
"""

import argparse
import asyncio
import contextlib
import sqlite3
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from typing import Final

import numpy as np

from archiver.errors import ArchiverError
from archiver.shots import ShotArchive, Span
from archiver.shots.store import FILE_NAME, ShotStore
from archiver.store import archive_folder
from benchmarks import harness
from benchmarks.facility_common import private_facility, processes
from drivers.shotring.protocol import SIGNALS, ShotRecords
from iocsuite.facility.file import builtin_text
from iocsuite.testing import PrivateFacility
from records.ca import Client

LADDER: Final = (2000, 4000, 6000, 8000, 12_000, 16_000, 24_000, 32_000)
MOST_DELAY: Final = 2.5  # seconds from the last shot to its commit; more means that the ring was filling up
TIMEOUT: Final = 90.0
SIGNAL_NAMES: Final = [f"*:{name}" for name in SIGNALS]

Row = dict[str, object]


class Linac:
    """A running facility whose gun the benchmark fires, with its shot archive."""

    def __init__(self, facility: PrivateFacility, client: Client, archive: ShotArchive) -> None:
        self.data, self.client, self.archive = facility.data, client, archive
        running = processes(facility)
        self.processes = {name: running[name] for name in ("simulator", "bpm", "archiver")}

    async def stop_gun(self) -> tuple[int, float]:
        """The last event that was fired, and the seconds until it was stored."""
        await self.client.put("LI:GUN:ON", 0, timeout=TIMEOUT)
        stopped = changed = time.monotonic()
        stored = self.archive.summary().last_event
        while time.monotonic() - stopped < TIMEOUT:
            await asyncio.sleep(0.1)
            if (now_stored := self.archive.summary().last_event) != stored:
                stored, changed = now_stored, time.monotonic()
            fired = int((await self.client.get("LI:BPM:EVENT", timeout=TIMEOUT)).value)
            if fired == stored and time.monotonic() - changed > 1.5:
                break
        return fired, changed - stopped

    async def fire(self, rate: float, seconds: float) -> tuple[Row, float]:
        """The figures, and how many shots were not fired or not stored whole."""
        before, _ = await self.stop_gun()
        await self.client.put("LI:GUN:RATE_SP", rate, timeout=TIMEOUT)
        cpu = {name: harness.cpu_seconds(each) for name, each in self.processes.items()}
        await self.client.put("LI:GUN:ON", 1, timeout=TIMEOUT)
        await asyncio.sleep(seconds + 0.25)
        last, delay = await self.stop_gun()
        cpu = {name: harness.cpu_seconds(each) - cpu[name] for name, each in self.processes.items()}
        span = Span(first_event=before + 1, last_event=last)
        batches = self.archive.batches(SIGNAL_NAMES, span)
        whole = sum(int((np.isfinite(batch.values).sum(axis=1) == 376).sum()) for batch in batches)
        longest = max(self.archive.intervals(span, bin_ns=1000).intervals_ns, default=0)
        row: Row = {
            "Shots/s": round(rate), "Seconds": round(seconds), "Fired": last - before, "Stored whole": whole,
            "Longest interval (ms)": longest / 1e6, "Last commit after (s)": delay,
            **{f"{name} CPU (%)": 100 * used / seconds for name, used in cpu.items()},
        }  # fmt: skip
        return row, max(last - before, int(rate * seconds)) - whole + (longest > 1.5e9 / rate)


@contextlib.asynccontextmanager
async def linac(max_rate: int = 1000, only: str = "bpm") -> AsyncIterator[Linac]:
    text = builtin_text().replace("max_rate = 1000 ", f"max_rate = {max_rate} ")
    with private_facility(f"{only},archiver", text) as facility:
        async with facility.client() as client:
            with await _filled_archive(facility.data) as archive:
                yield Linac(facility, client, archive)


async def _filled_archive(data: Path) -> ShotArchive:
    async with asyncio.timeout(TIMEOUT):
        while True:
            await asyncio.sleep(1)
            with contextlib.suppress(ArchiverError), ShotArchive(data) as archive:
                if archive.summary().shots:
                    return ShotArchive(data)


def rate_of(write: Callable[[], int], seconds: float) -> Row:
    began, cpu, count = time.perf_counter(), time.process_time(), 0
    while (elapsed := time.perf_counter() - began) < seconds:
        count += write()
    return {"Shots/s": count / elapsed, "CPU (µs a shot)": 1e6 * (time.process_time() - cpu) / count}


def one_insert_a_shot(path: Path, shots: ShotRecords, as_text: bool, seconds: float) -> Row:
    """The two ways of the thesis's Table 4.3: a column for each signal, or one text."""
    columns = 1 if as_text else shots["signals"][0].size
    insert = f"INSERT INTO shots VALUES (NULL, ?{', ?' * columns})"
    order = iter(np.random.default_rng(0).integers(len(shots), size=10**7))
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            f"CREATE TABLE shots (event INTEGER PRIMARY KEY, time_ns, {', '.join(f's{n}' for n in range(columns))})"
        )

        def write() -> int:
            shot = shots[next(order)]
            values = shot["signals"].ravel().tolist()
            row = [" ".join(map("{:.7g}".format, values))] if as_text else values
            database.execute(insert, [int(shot["time_ns"]), *row])
            return 1

        return rate_of(write, seconds)


def stores_alone(data: Path, seconds: float) -> Iterator[Row]:
    """Each way of writing, without the rest of the chain, on shots that the linac has just made."""
    with contextlib.closing(ShotStore(archive_folder(data) / FILE_NAME, writable=False)) as source:
        span = Span(first_event=source.last_event() - 4095)
        batches = list(
            source.scan(span, lambda layout: [(bpm, each) for bpm in layout.bpms for each in SIGNALS])
        )
    layout, values = batches[0].layout, np.concatenate([batch.values for batch in batches])
    shots = np.zeros(len(values), layout.dtype)
    shots["signals"], shots["event"] = values.reshape(shots["signals"].shape), np.arange(len(shots)) + 1
    shots["time_ns"] = np.concatenate([batch.times_ns for batch in batches])
    with contextlib.closing(ShotStore(data / "bulk.sqlite", writable=True)) as store:

        def write() -> int:
            store.append(layout, shots)
            shots["event"] += len(shots)
            return len(shots)

        row, count = rate_of(write, seconds), store.summary().shots
    yield {"Way": "The shot store", **row, "Bytes a shot": (data / "bulk.sqlite").stat().st_size / count}
    for name, as_text in (("One insert a shot, 376 columns", False), ("One insert a shot, as text", True)):
        path = data / f"single-{as_text}.sqlite"
        row = one_insert_a_shot(path, shots, as_text, seconds)
        with contextlib.closing(sqlite3.connect(path)) as database:
            [count] = database.execute("SELECT count(*) FROM shots").fetchone()
        yield {"Way": name, **row, "Bytes a shot": path.stat().st_size / count}


async def sustain(runs: list[tuple[int, float]]) -> int:
    async with linac() as machine:
        results = [await machine.fire(rate, seconds) for rate, seconds in runs]
    harness.print_table("Sustained rates", [row for row, _ in results])
    return harness.report_targets((f"shots lost at {row['Shots/s']}/s", lost, 0) for row, lost in results)


async def climb(seconds: float) -> None:
    rows, highest = [], 0
    async with linac(max(LADDER)) as machine:
        for rate in LADDER:
            row, lost = await machine.fire(rate, seconds)
            rows.append(row)
            delay = row["Last commit after (s)"]
            if lost or not isinstance(delay, float) or delay > MOST_DELAY:
                break
            highest = rate
        peers = list(stores_alone(machine.data, seconds / 3))
    harness.print_table("Beyond the detectors' limit", rows)
    harness.print_table("Writing alone", peers)
    best_peer = max(each for row in peers[1:] if isinstance(each := row["Shots/s"], float))
    print(f"\nHighest lossless rate, gun to disk: {highest:,} shots/s")
    print(f"That is {highest / best_peer:.2g} times what one insert a shot writes with nothing else to do.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="at 60 shots/s; 0 skips it")
    parser.add_argument("--fast-seconds", type=float, default=60, help="at 1,000 shots/s; 0 skips it")
    parser.add_argument("--step-seconds", type=float, default=15, help="at each higher rate; 0 skips them")
    options = parser.parse_args()
    runs = [
        (rate, seconds) for rate, seconds in ((60, options.seconds), (1000, options.fast_seconds)) if seconds
    ]
    status = asyncio.run(sustain(runs)) if runs else 0
    if options.step_seconds:
        asyncio.run(climb(options.step_seconds))
    return status


if __name__ == "__main__":
    sys.exit(main())
