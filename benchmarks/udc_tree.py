"""How often the IOC refreshes 50 stations, and how soon it orders the stopper shut.

The IOC is a process of its own. The built-in tree is simulated here, so that one clock times both ends.
The peer is a loop that does nothing at the IOC's period, which shows what the machine's scheduling alone costs.
"""

import argparse
import asyncio
import contextlib
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Final

import numpy as np
import psutil

from benchmarks.facility_common import cpu_percent
from drivers.link import Address
from drivers.sdlc.protocol import MODULUS, Frame, Kind
from drivers.sdlc.simulator.brancher import Port
from drivers.sdlc.simulator.server import TrunkServer
from drivers.timing import ticks
from drivers.udc.simulator.board import TICK_MS
from drivers.udc.simulator.supply import Supply
from iocsuite.facility import registry
from iocsuite.facility.file import Facility
from iocsuite.subsystems.udc.tree import Tree
from iocsuite.testing import Ports
from records.ca import Client, ClientSettings

REFRESH_TARGET_MS: Final = 100
TRIP_TARGET_MS: Final = 200
_TICK: Final = TICK_MS / 1000


class ReportTimer:
    """Notes when each report left a station, once a later poll shows that the IOC took it."""

    def __init__(self, port: Port) -> None:
        self.taken: list[float] = []
        self._hear, port.hear = port.hear, self.hear
        self._report: tuple[int, float] | None = None

    def hear(self, command: Frame) -> list[Frame]:
        if self._report is not None and command.nr == self._report[0]:
            self.taken.append(self._report[1])
            self._report = None
        responses = self._hear(command)
        if responses and responses[-1].kind is Kind.I:
            self._report = (responses[-1].ns + 1) % MODULUS, time.monotonic()
        return responses


class Bench:
    """The simulated message tree, instrumented to time its reports and the stopper's closing."""

    def __init__(self) -> None:
        self.tree = Tree(Facility.read(None).config("udc"), random.Random)
        self.timers = [ReportTimer(port) for port in self.tree.brancher.ports.values()]
        self.stopper = self.tree.boards["STOPPER"]
        self._shut_at: float | None = None
        self._rng = random.Random(1)

    def carry(self, signal: str) -> str:
        was_open = self.stopper.crg["OPEN"]
        heard = self.tree.brancher.carry(signal)
        if was_open and not self.stopper.crg["OPEN"]:
            self._shut_at = time.monotonic()
        return heard

    async def keep_ticking(self) -> None:
        async for _ in ticks(_TICK):
            self.tree.tick(_TICK)

    async def trip(self, client: Client) -> float:
        """Seconds from UNSTABLE showing in a supply's register until the stopper has obeyed the order."""
        supply = self._rng.choice([each for each in self.tree.boards.values() if isinstance(each, Supply)])
        await client.put("UDC:ILK:RESET", 1)
        await client.put("UDC:STOPPER:OPEN", 1)
        await asyncio.sleep(self._rng.uniform(0, 0.16))  # any phase of the sweep
        self._shut_at, supply.converter.unstable = None, True
        while not supply.crg["UNSTABLE"]:
            supply.tick(0)
        shown_at = time.monotonic()
        await _until(lambda: self._shut_at is not None)
        assert self._shut_at is not None
        assert "unstable" in self.stopper.crg["CAUSE"], "shut for another reason"
        supply.converter.unstable = False
        while supply.crg["UNSTABLE"]:
            supply.tick(0)
        while (await client.get("UDC:ILK:FAULT")).value:
            await asyncio.sleep(0.02)
        return self._shut_at - shown_at


async def _until(condition: Callable[[], bool]) -> None:
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


@contextlib.contextmanager
def _running_ioc(brancher: Address) -> Iterator[tuple[psutil.Process, ClientSettings]]:
    ports = Ports.free()
    loopback = ports.environment()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "facility.toml")
        table = registry.builtin_table("udc").replace("[udc]", f'[udc]\naddress = "127.0.0.1:{brancher[1]}"')
        file.write_text(f"[facility]\nca_port = {ports.ca}\n{table}")
        command = [sys.executable, "-m", "iocsuite", "ioc", "udc", "--facility", str(file), "--data", folder]
        quiet = subprocess.DEVNULL
        with subprocess.Popen(command, env=os.environ | loopback, stdout=quiet, stderr=quiet) as process:
            try:
                yield psutil.Process(process.pid), ClientSettings.from_environment(loopback)
            finally:
                process.terminate()


async def _empty_loop(seconds: float) -> list[float]:
    """The time between its turns."""
    turns: list[float] = []
    async for now in ticks(Facility.read(None).config("udc").period):
        turns.append(now)
        if now > turns[0] + seconds:
            break
    return [later - earlier for earlier, later in pairwise(turns)]


def _report(title: str, seconds: list[float], target_ms: int) -> bool:
    median, p99, longest = 1000 * np.percentile(seconds, [50, 99, 100])
    verdict = "met" if p99 <= target_ms else "MISSED"
    print(
        f"{title}: {len(seconds)} samples, median {median:.1f} ms, 99% {p99:.1f} ms, longest {longest:.1f} ms"
    )
    print(f"  target {target_ms} ms at 99%: {verdict}")
    return bool(p99 <= target_ms)


async def measure(seconds: float) -> bool:
    """A quarter of the time is quiet, to measure the CPU. The rest is one trip after another."""
    bench = Bench()
    ticking = asyncio.create_task(bench.keep_ticking())
    async with TrunkServer(bench.carry).serving(("127.0.0.1", 0)) as address:
        with _running_ioc(address) as (ioc, settings):
            await _until(lambda: bench.stopper.crg["PERMIT"] > 0)
            async with Client(settings) as client:
                await client.put("UDC:STOPPER:OPEN", 1, timeout=30)
                processes = {"IOC": ioc, "simulator": psutil.Process()}
                began = time.monotonic()
                peer = asyncio.create_task(_empty_loop(seconds))
                for name, share in (await cpu_percent(processes, seconds / 4)).items():
                    print(f"{name}: {share:.1f}% of a core")
                delays = [await bench.trip(client)]
                while time.monotonic() < began + seconds:
                    delays.append(await bench.trip(client))
    ticking.cancel()
    gaps = [
        later - earlier
        for timer in bench.timers
        for earlier, later in pairwise(timer.taken)
        if earlier > began
    ]
    refreshed = _report(f"Refresh of each of {len(bench.timers)} stations", gaps, REFRESH_TARGET_MS)
    print(f"  {np.percentile(gaps, 99) / np.percentile(await peer, 99):.2f} times an empty loop's, at 99%")
    return _report("Fault in a register to stopper ordered shut", delays, TRIP_TARGET_MS) and refreshed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=80)
    sys.exit(not asyncio.run(measure(parser.parse_args().seconds)))
