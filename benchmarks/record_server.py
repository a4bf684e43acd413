"""The record server beside EPICS base, stock caproto and pythonSoftIOC, serving counters.

python -m benchmarks.record_server [--seconds 10] [--softioc PYTHON] [--only speed records subscribers]
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks.counters import calc_database
from benchmarks.subscriber import Subscriber, listen

Row = dict[str, Any]
Target = tuple[str, float, float]

CPU, GET, MEMORY, START = "CPU µs/event", "get µs, median", "MB", "start s"
# Records for servers that saturate well below 100,000 events/s, and would be charged for what they drop.
LIGHT = 500


def measure(name: str, command: Sequence[str], count: int, seconds: float, subscribers: int = 1) -> Row:
    port, began = harness.free_port(), time.monotonic()
    with harness.running(command, port) as server:
        clients = [Subscriber(port)]
        clients[0].connect(1)
        start, start_cpu = time.monotonic() - began, harness.cpu_seconds(server)
        clients += [Subscriber(port) for _ in range(subscribers - 1)]
        for client in clients:
            client.connect(count)
        trips = clients[0].time_gets(min(seconds, 2))
        for client in clients:
            client.subscribe()
        listen(clients, 2)
        for client in clients:
            client.restart_counts()
        cpu = harness.cpu_seconds(server)
        listen(clients, seconds)
        cpu = harness.cpu_seconds(server) - cpu
        memory = harness.memory_mb(server)
    for client in clients:
        client.socket.close()
    events = sum(client.events for client in clients)
    return {
        "server": name,
        "records": count,
        "clients": subscribers,
        "events/s": round(events / seconds),
        "skipped": sum(client.skipped for client in clients),
        CPU: cpu / events * 1e6,
        "delay ms, 99%": float(
            np.percentile([each for client in clients for each in client.delays], 99) * 1e3
        ),
        GET: float(np.median(trips) * 1e6),
        MEMORY: memory,
        START: start,
        "start CPU s": start_cpu,
    }


class Benchmark:
    """Runs each scenario against our server and its peers."""

    def __init__(self, folder: Path, seconds: float, softioc: str | None) -> None:
        self._folder = folder
        self._seconds = seconds
        self._softioc = softioc

    def _calc(self, count: int, scan: str = ".1 second", subscribers: int = 1) -> tuple[Row, Row]:
        """Ours and base's figures for the same .db file."""
        path = self._folder / "counters.db"
        path.write_text(calc_database(count, scan))
        ours = [sys.executable, "-m", "iocsuite", "ioc", "-d", str(path)]
        return (
            measure("iocsuite, calc", ours, count, self._seconds, subscribers),
            measure("EPICS base, calc", harness.base_ioc_command(path), count, self._seconds, subscribers),
        )

    def _python(self, name: str, library: str, count: int, python: str = sys.executable) -> Row:
        command = [python, "-m", "benchmarks.counters", library, str(count)]
        return measure(f"{name}, set from Python", command, count, self._seconds)

    def speed(self) -> Iterator[Target]:
        ours, base = self._calc(10_000)
        python, stock = (
            self._python("iocsuite", "iocsuite", 10_000),
            self._python("caproto", "caproto", LIGHT),
        )
        others = [self._python("pythonSoftIOC", "softioc", LIGHT, self._softioc)] if self._softioc else []
        harness.print_table("Counters at 10 Hz", [ours, base, python, stock, *others])
        for row in (ours, python):
            yield f"{row['server']}: events skipped", row["skipped"], 0
            yield f"{row['server']}: % short of 100,000 events/s", max(0, 100 - row["events/s"] / 1000), 2
        yield "set from Python: CPU per event over stock caproto's", python[CPU] / stock[CPU], 0.1
        yield "calc: CPU per event over base's", ours[CPU] / base[CPU], 1.5
        yield "calc: median get over base's", ours[GET] / base[GET], 2
        yield "calc: memory over base's", ours[MEMORY] / base[MEMORY], 1
        yield "calc: start-up in seconds", ours[START], 3

    def records(self) -> Iterator[Target]:
        few, many = self._calc(10_000), self._calc(100_000, "1 second")
        harness.print_table("100,000 events/s from 10,000 records, and from 100,000", [*few, *many])
        yield "100,000 records: events skipped", many[0]["skipped"], 0
        # Equal work costs a little more once the records no longer fit the processor's cache.
        yield "100,000 records: CPU per event over that of 10,000", many[0][CPU] / few[0][CPU], 1.2
        yield "100,000 records: memory over that of 10,000", many[0][MEMORY] / few[0][MEMORY], 10
        yield "100,000 records: start-up over that of 10,000", many[0][START] / few[0][START], 10

    def subscribers(self) -> Iterator[Target]:
        one, fifty = self._calc(1000), self._calc(1000, subscribers=50)
        harness.print_table("1,000 records at 10 Hz to one subscriber, and to 50", [*one, *fifty])
        yield "50 subscribers: events skipped", fifty[0]["skipped"], 0
        yield "50 subscribers: CPU per event over that of one", fifty[0][CPU] / one[0][CPU], 1


def main() -> int:
    parts = ("speed", "records", "subscribers")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=10, help="how long to measure each server")
    parser.add_argument("--softioc", metavar="PYTHON", help="an interpreter that has pythonSoftIOC")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), options.seconds, options.softioc)
        return harness.report_targets(
            [target for part in options.only for target in getattr(benchmark, part)()]
        )


if __name__ == "__main__":
    sys.exit(main())
