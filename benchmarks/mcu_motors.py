"""What the 240 built-in axes cost, idle and all moving, and how long a small move takes.

python -m benchmarks.mcu_motors [--seconds 20]
"""

import argparse
import asyncio
import statistics
import sys
import time

from benchmarks import harness
from benchmarks.facility_common import cpu_percent, private_facility, processes
from drivers.mcu.client import McuClient
from iocsuite.testing import PrivateFacility
from records.ca import Client

_MOTORS = [f"LI:MCU{unit:02}:M{axis:02}" for unit in range(1, 21) for axis in range(1, 13)]
_PROCESSES = ("mcu", "simulator")
_REPEATS = 30


async def _load(facility: PrivateFacility, seconds: float) -> dict[str, float]:
    running = processes(facility)
    return await cpu_percent({name: running[name] for name in _PROCESSES}, seconds)


async def _status_ms(facility: PrivateFacility) -> float:
    client, times = McuClient(("127.0.0.1", facility.device_port("mcu.MCU01"))), []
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


async def _measure(facility: PrivateFacility, seconds: float) -> int:
    await asyncio.sleep(2)
    idle, status = await _load(facility, seconds), await _status_ms(facility)
    async with facility.client() as client:
        step = await _step_ms(client)
        await asyncio.gather(*(client.put(f"{motor}.VELO", 15 / (seconds + 5)) for motor in _MOTORS))
        await asyncio.gather(*(client.put(motor, 20.0, wait=False) for motor in _MOTORS))
        while (await client.get("LI:MCU:MOVING")).value != len(_MOTORS):
            await asyncio.sleep(0.1)
        moving = await _load(facility, seconds)
    harness.print_table("Percent of a core", [{"axes": "240 idle", **idle}, {"axes": "240 moving", **moving}])
    times = {"status reply": status, "put-callback of a 0.1 degree step": step, "ratio": step / status}
    harness.print_table("Median milliseconds", [times])
    return harness.report_targets((f"{name}, idle, percent of a core", idle[name], 5) for name in _PROCESSES)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    seconds = parser.parse_args().seconds
    with private_facility("mcu") as facility:
        return asyncio.run(asyncio.wait_for(_measure(facility, seconds), 3 * seconds + 120))


if __name__ == "__main__":
    sys.exit(main())
