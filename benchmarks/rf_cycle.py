"""Whether all 26 RF units hold their 0.2 s cycle with the paper's bus timing, and that timing itself."""

import argparse
import asyncio
import random
import statistics
import sys
import time
from functools import partial
from itertools import pairwise
from typing import Final

import numpy as np

from benchmarks import harness
from benchmarks.facility_common import cpu_percent, private_facility, processes
from drivers.camac.client import Action, Camac, cdreg
from drivers.camac.simulator.crate import Crate
from drivers.camac.simulator.modules import Adc
from drivers.camac.simulator.serial_driver import SerialDriver
from iocsuite.testing import PrivateFacility
from records.ca import Client, Reading

UNITS: Final = [f"U{number:02}" for number in range(1, 27)]
PAPER_MS: Final = {1: 1.9, 170: 27.0}
TIMEOUT: Final = 60.0

Row = dict[str, object]
Target = tuple[str, float, float]


async def bus_timing() -> list[Row]:
    driver = SerialDriver({1: Crate({1: Adc([lambda: 1.0])}, random.Random(0))})
    rows: list[Row] = []
    async with driver.serving(("127.0.0.1", 0)) as address, Camac(address) as camac:
        for count, paper in PAPER_MS.items():
            medians = []
            for driver.timing in (True, False):
                times = []
                for _ in range(50):
                    began = time.perf_counter()
                    await camac.demand([Action(0, cdreg(1, 1))] * count)
                    times.append(1000 * (time.perf_counter() - began))
                medians.append(statistics.median(times))
            timed, untimed = medians
            rows.append({
                "Actions": count, "Paper (ms)": paper, "Measured (ms)": timed, "Ratio": timed / paper,
                "Timing off (ms)": untimed,
            })  # fmt: skip
    return rows


async def watch(
    client: Client, facility: PrivateFacility, title: str, seconds: float
) -> tuple[Row, list[Target]]:
    """The periods come from the timestamps of the record that each cycle posts at its end."""
    cycles: dict[str, list[Reading]] = {unit: [] for unit in UNITS}
    pvs = [client.pv(f"RF:{unit}:COND:CYCLE") for unit in UNITS]
    for pv, events in zip(pvs, cycles.values(), strict=True):
        await pv.wait_connected(TIMEOUT)
        pv.subscribe(partial(list.append, events))
    cpu = await cpu_percent(processes(facility), seconds)
    for pv in pvs:
        pv.close()
    periods = [[(b.time_ns - a.time_ns) / 1e6 for a, b in pairwise(events)] for events in cycles.values()]
    durations = [float(event.value) for events in cycles.values() for event in events]
    slowest_period = max(map(statistics.fmean, periods))
    row: Row = {
        "Case": title,
        "Running": int((await client.get("RF:ALL:RUNNING")).value),
        "Cycles": len(durations),
        "Mean period, slowest unit (ms)": slowest_period,
        "Median (ms)": statistics.median(durations),
        "99% (ms)": float(np.percentile(durations, 99)),
        "Longest (ms)": max(durations),
        "IOC CPU (%)": cpu["rf"],
        "Simulator CPU (%)": cpu["simulator"],
    }
    return row, [
        (f"{title}: longest cycle, ms", max(durations), 200),
        (f"{title}: slowest unit's period / 0.2 s", slowest_period / 200, 1.02),
    ]


async def cycle_timing(facility: PrivateFacility, seconds: float) -> list[tuple[Row, list[Target]]]:
    async with facility.client() as client:
        await asyncio.sleep(2)  # past the loggers' first pass
        results = [await watch(client, facility, "idle", seconds / 4)]
        await client.put("SIM:SPEED", 200)
        await client.put("RF:ALL:COND:START", 1)
        results.append(await watch(client, facility, "conditioning", seconds))
        for unit in ("U05", "U15", "U25"):
            await client.put(f"SIM:RF:{unit}:CRATE_DEAD", 1)
        results.append(await watch(client, facility, "a dead crate on each highway", seconds / 4))
    return results


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of conditioning; at least 8")
    seconds = max(8, parser.parse_args().seconds)
    harness.print_table("Round trip of a transfer, median of 50", asyncio.run(bus_timing()))
    with private_facility("rf") as facility:
        results = asyncio.run(cycle_timing(facility, seconds))
    harness.print_table("From a cycle's due time to its end, 26 units", [row for row, _ in results])
    return harness.report_targets(target for _, targets in results for target in targets)


if __name__ == "__main__":
    sys.exit(main())
