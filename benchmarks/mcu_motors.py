"""What the 240 built-in axes cost, idle and all moving, and how long a small move takes.

python -m benchmarks.mcu_motors [--seconds 20]
"""

import argparse
import asyncio
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks import harness
from drivers.mcu.client import McuClient
from records.ca import Client

_MOTORS = [f"LI:MCU{unit:02}:M{axis:02}" for unit in range(1, 21) for axis in range(1, 13)]
_PROCESSES = ("mcu", "simulator")
_REPEATS = 30


async def _load(data: Path, seconds: float) -> dict[str, float]:
    """Each process's share of a core, in percent."""
    rows = json.loads((data / "status.json").read_text())["processes"]
    processes = {row["name"]: psutil.Process(row["pid"]) for row in rows}
    before, started = {name: harness.cpu_seconds(processes[name]) for name in _PROCESSES}, time.monotonic()
    await asyncio.sleep(seconds)
    elapsed = time.monotonic() - started
    return {
        name: 100 * (harness.cpu_seconds(processes[name]) - before[name]) / elapsed for name in _PROCESSES
    }


async def _status_ms(data: Path) -> float:
    port = json.loads((data / "addresses.json").read_text())["ports"]["mcu.MCU01"]
    client, times = McuClient(("127.0.0.1", port)), []
    for _ in range(_REPEATS):
        started = time.monotonic()
        await client.exchange(("position?", 0))
        times.append(time.monotonic() - started)
    client.close()
    return 1000 * statistics.median(times)


async def _step_ms(client: Client) -> float:
    times = []
    for step in range(1, _REPEATS + 1):
        await asyncio.sleep(0.15)  # so that each starts from an idle link
        started = time.monotonic()
        await client.put(_MOTORS[0], step / 10)
        times.append(time.monotonic() - started)
    return 1000 * statistics.median(times)


async def _measure(data: Path, seconds: float) -> int:
    await asyncio.sleep(2)
    idle, status = await _load(data, seconds), await _status_ms(data)
    async with Client() as client:
        step = await _step_ms(client)
        await asyncio.gather(*(client.put(f"{motor}.VELO", 15 / (seconds + 5)) for motor in _MOTORS))
        await asyncio.gather(*(client.put(motor, 20.0, wait=False) for motor in _MOTORS))
        while (await client.get("LI:MCU:MOVING")).value != len(_MOTORS):
            await asyncio.sleep(0.1)
        moving = await _load(data, seconds)
    harness.print_table("Percent of a core", [{"axes": "240 idle", **idle}, {"axes": "240 moving", **moving}])
    times = {"status reply": status, "put-callback of a 0.1 degree step": step, "ratio": step / status}
    harness.print_table("Median milliseconds", [times])
    return harness.report_targets((f"{name}, idle, percent of a core", idle[name], 5) for name in _PROCESSES)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    seconds, port = parser.parse_args().seconds, harness.free_port()
    os.environ.update(harness.loopback(port))
    with tempfile.TemporaryDirectory() as data:
        command = harness.facility_command("mcu", data, port)
        with subprocess.Popen(
            command, env=harness.child_environment(port), stdout=subprocess.PIPE
        ) as facility:
            try:
                if not any(line.startswith(b"ready") for line in facility.stdout or ()):
                    sys.exit("the facility did not start")
                return asyncio.run(asyncio.wait_for(_measure(Path(data), seconds), 3 * seconds + 120))
            finally:
                facility.terminate()
                facility.communicate()


if __name__ == "__main__":
    sys.exit(main())
