"""A plant day of drift in the running facility, with and without feedback, judged from the stored shots.

At 1,000 times real speed a day takes 86 s, and the loops' half-second period is eight plant minutes.
"""

import argparse
import asyncio
import sys
from typing import Final

import numpy as np

from archiver.shots import Span
from benchmarks import harness
from benchmarks.shots_store import TIMEOUT, Linac, Row, linac

SPEED: Final = 1000
SECTIONS: Final = {"INJ": "H0_[34]:[XY]", "MATCH": "LSBT_[12]:[XY]", "BT": "L4BT_[89]:[XY]"}
LOOPS: Final = {"Booster": ("INJ", "MATCH", "ENERGY"), "NewSUBARU": ("INJ", "MATCH", "BT")}


async def settle(machine: Linac, destination: str) -> None:
    """Until each loop has measured its response and brought the beam in."""
    async with asyncio.timeout(TIMEOUT):
        for loop in LOOPS[destination]:
            while (await machine.client.get(f"LI:FB:{loop}:STATE", as_text=True)).value != "In tolerance":
                await asyncio.sleep(0.2)


async def day(machine: Linac, destination: str, feedback: bool, seconds: float) -> dict[str, float]:
    """The worst rms of each loop's readings: µm for a section, and % for the energy."""
    client = machine.client
    for name, value in (("SIM:SPEED", 1), ("LI:DEST_SP", destination), ("LI:FB:ON", int(feedback))):
        await client.put(name, value, timeout=TIMEOUT)
    await asyncio.sleep(1)
    if feedback:
        await settle(machine, destination)
    await client.put("SIM:SPEED", SPEED)
    first = int((await client.get("LI:BPM:EVENT")).value)
    await asyncio.sleep(seconds)
    span = Span(first_event=first, last_event=machine.archive.summary().last_event)

    def rms_mm(signals: str) -> float:
        return float(np.sqrt(np.mean(machine.archive.series(signals, span).values ** 2, axis=0)).max())

    # The dispersion at LSBT_3 is 1 m.
    return {
        loop: rms_mm("LSBT_3:X") / 10 if loop == "ENERGY" else 1000 * rms_mm(SECTIONS[loop])
        for loop in LOOPS[destination]
    }


async def measure(seconds: float) -> int:
    rows: list[Row] = []
    targets = []
    async with linac(only="feedback") as machine:
        for feedback in (False, True):
            for destination in LOOPS:
                found = await day(machine, destination, feedback, seconds)
                rows.append({
                    "Feedback": "on" if feedback else "off", "Destination": destination,
                    **{f"{loop} (µm)": found.get(loop, "") for loop in SECTIONS}, "Energy (%)": found.get("ENERGY", ""),
                })  # fmt: skip
                if feedback:
                    targets += [
                        (f"{loop} to {destination}", rms, 0.02 if loop == "ENERGY" else 30)
                        for loop, rms in found.items()
                    ]
    harness.print_table("Rms over the run, with the BPMs' noise", rows)
    return harness.report_targets(targets)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=86_400 / SPEED, help="for each of four runs")
    return asyncio.run(measure(parser.parse_args().seconds))


if __name__ == "__main__":
    sys.exit(main())
