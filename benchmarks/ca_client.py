"""The client beside aioca: CPU per event, for 10,000 PVs of a base IOC at 10 Hz.

python -m benchmarks.ca_client [--seconds 10]
"""

import argparse
import asyncio
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks import harness
from benchmarks.counters import calc_database
from benchmarks.subscriber import Subscriber
from records.ca import Burst, Client, Feed

COUNT = 10_000
CPU = "CPU µs/event"
# aioca cannot take 100,000 events/s on one core, and would be charged for those that it drops.
AIOCA_COUNT = 1000
_FOLLOWERS = ("longin", "stringin", "ai", "mbbi")


def mixed_database(count: int) -> str:
    """Neighbouring records have different types, so events of three sizes are interleaved."""
    source = 'record(calc, "source") { field(SCAN, ".1 second") field(CALC, "(VAL+1)%16") }\n'
    return source + "".join(
        f'record({_FOLLOWERS[index % 4]}, "LOAD:{index}") {{ field(SCAN, ".1 second") field(INP, source) }}\n'
        for index in range(count)
    )


class EventCounter:
    """Counts a client's monitor events, to give the CPU time for each."""

    def __init__(self) -> None:
        self.events = 0

    def one(self, *event: object) -> None:
        self.events += 1

    def burst(self, burst: Burst) -> None:
        self.events += len(burst)

    async def measure(self, connected: Callable[[], bool], seconds: float) -> dict[str, float]:
        began = time.monotonic()
        while not connected():
            await asyncio.sleep(0.01)
        connecting = time.monotonic() - began
        await asyncio.sleep(1)
        self.events, cpu, began = 0, time.process_time(), time.monotonic()
        await asyncio.sleep(seconds)
        cpu, rate = time.process_time() - cpu, self.events / (time.monotonic() - began)
        return {"events/s": rate, CPU: cpu / self.events * 1e6, "connect s": connecting}


async def subscribe(style: str, count: int, seconds: float) -> dict[str, float]:
    counter, names = EventCounter(), [f"LOAD:{index}" for index in range(count)]
    if style == "aioca":
        import aioca

        aioca.camonitor(names, counter.one, format=aioca.FORMAT_TIME, all_updates=True)
        return await counter.measure(
            lambda: all(each.connected for each in aioca.get_channel_infos()) and counter.events > 0, seconds
        )
    async with Client() as client:
        pvs, feed = [client.pv(name) for name in names], Feed(counter.burst)
        for tag, pv in enumerate(pvs):
            pv.stream(feed, tag) if style == "bulk" else pv.subscribe(counter.one)
        return await counter.measure(lambda: all(pv.connected for pv in pvs), seconds)


def run(title: str, style: str, database: str, count: int, seconds: float) -> dict[str, Any]:
    """Each client gets a process of its own, since libca reads its environment once."""
    port = harness.free_port()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "load.db"
        path.write_text(database)
        with harness.running(harness.base_ioc_command(path), port):
            Subscriber(port).socket.close()  # waits for the IOC
            command = [
                sys.executable,
                "-m",
                __spec__.name,
                "--seconds",
                str(seconds),
                "--as",
                style,
                str(count),
            ]
            done = subprocess.run(
                command, env=harness.child_environment(port), capture_output=True, check=True
            )
    return {"client": title, "PVs": count, **json.loads(done.stdout)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=10, help="how long to measure each client")
    parser.add_argument("--as", dest="child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(asyncio.run(subscribe(options.child[0], int(options.child[1]), options.seconds))))
        return 0
    bulk, mixed, single, aioca = rows = [
        run("iocsuite, bursts", "bulk", calc_database(COUNT), COUNT, options.seconds),
        run("iocsuite, bursts of four types", "bulk", mixed_database(COUNT), COUNT, options.seconds),
        run("iocsuite, a callback per event", "single", calc_database(COUNT), COUNT, options.seconds),
        run("aioca, a callback per event", "aioca", calc_database(AIOCA_COUNT), AIOCA_COUNT, options.seconds),
    ]
    harness.print_table("Subscriptions to a base IOC at 10 Hz", rows)
    return harness.report_targets(
        [
            ("bursts: µs per event", bulk[CPU], 1),
            ("bursts of four types: µs per event", mixed[CPU], 1),
            ("a callback per event: CPU over aioca's", single[CPU] / aioca[CPU], 1),
            ("seconds to connect 10,000 PVs", bulk["connect s"], 2),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
