"""The whole facility at 60 shots/s, while its processes are killed and suspended and its links are cut.

python -m benchmarks.facility_soak [--minutes 30] [--seed 1] [--data DIR] [--faults 'kill bpm,cut SIM:UDC:CUT']
"""

import argparse
import asyncio
import contextlib
import random
import signal
import statistics
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Final

import psutil

from benchmarks.facility_audit import MemoryAudit, SampleAudit, audit_shots
from benchmarks.facility_checks import CheckResults, LiveChecks, until
from benchmarks.facility_common import data_folder, processes
from benchmarks.facility_faults import HOLD_SECONDS, Fault, Round, shuffled_rounds
from benchmarks.harness import print_table
from iocsuite.testing import PrivateFacility
from records.ca import Client

RECOVERY_SECONDS: Final = 60.0
_KILLING: Final = 0.6  # the share of the run with kills; after it, processes live long enough to show a leak
_CALM_SECONDS: Final = 3.0


class Soak:
    """Injects rounds of faults into a running facility, and collects the results of all checks."""

    def __init__(self, facility: PrivateFacility, client: Client) -> None:
        self.results = CheckResults()
        self._facility = facility
        self._client = client
        self._checks = LiveChecks(facility, client, self.results)
        self._samples = SampleAudit(facility, client)
        self._memory = MemoryAudit(facility)
        self._rounds: list[Round] = []
        self._recoveries: dict[str, list[float]] = defaultdict(list)
        self._restarts: Counter[str] = Counter()

    async def prepare(self) -> None:
        watch = self._checks
        for step in (watch.problem, watch.set_up, watch.let_beam_in):
            if problem := await until(step, RECOVERY_SECONDS):
                raise SystemExit(f"the undisturbed facility is not in order: {problem}")
        await self._samples.listen()
        print(f"watching {await watch.learn_health()} PVs, of which {watch.outputs} are outputs", flush=True)

    async def keep_sampling(self) -> None:
        while True:
            self._memory.sample()
            await asyncio.sleep(1)

    async def play(self, rounds: Iterable[Round], end: float) -> None:
        for now in rounds:
            if time.time() > end:
                return
            self._rounds.append(now)
            print(f"round {len(self._rounds)}: {now}", flush=True)
            await self._disturb(now)
            await self._recover(now)
            await asyncio.sleep(_CALM_SECONDS)

    async def _disturb(self, now: Round) -> None:
        if now.has("kill", "archiver"):
            await asyncio.to_thread(self._samples.remember_committed)
        if now.has("kill", "simulator"):
            self._checks.forget_outputs()
        running = processes(self._facility)
        now.began = time.time()
        async with contextlib.AsyncExitStack() as undo:
            for fault in now.faults:
                if fault.kind == "cut":
                    await self._client.put(fault.target, 1, timeout=RECOVERY_SECONDS)
                    undo.push_async_callback(self._client.put, fault.target, 0, timeout=RECOVERY_SECONDS)
                elif fault.kind == "suspend":
                    running[fault.target].suspend()
                    undo.callback(_resume, running[fault.target])
                else:
                    running[fault.target].kill()
                    self._restarts[fault.target] += 1
            if any(fault.kind != "kill" for fault in now.faults):
                await self._checks.probe_interlocks(now)
        now.released = time.time()
        await self._checks.probe_resumed(now)

    async def _recover(self, now: Round) -> None:
        problem = await until(self._problem, RECOVERY_SECONDS)
        seconds = time.time() - now.released
        print(f"  recovered in {seconds:.1f} s" if not problem else "  not recovered", flush=True)
        self.results.note("recovery", problem)
        self._recoveries[" and ".join(sorted({fault.kind for fault in now.faults}))].append(seconds)
        for name, row in self._facility.status().items():
            died = row["restarts"] > self._restarts[name]
            self.results.note("no other deaths", f"{name} died by itself" if died else None)
            self._restarts[name] = row["restarts"]
        if now.has("kill", "simulator"):
            self.results.note("operable", await until(self._checks.set_up, RECOVERY_SECONDS))
        self.results.note("operable", await until(self._checks.let_beam_in, RECOVERY_SECONDS))
        now.ended = time.time()

    async def _problem(self) -> str | None:
        for name, row in self._facility.status().items():
            if row["restarts"] < self._restarts[name]:
                return f"{name} has not been started again"
        return await self._checks.problem()

    async def audit(self, last_kill: float) -> None:
        end = time.time()
        await asyncio.sleep(_CALM_SECONDS)  # for the last commits
        self._memory.audit(last_kill, self.results)
        await asyncio.to_thread(self._samples.audit, self._rounds, end, self.results)
        audit_shots(self._facility, self._rounds, end, self.results)
        kinds = Counter(fault.kind for each in self._rounds for fault in each.faults)
        print_table(
            f"Seconds from the end of a round's faults until all had recovered; {dict(kinds)}",
            [
                {
                    "Round": kind,
                    "Count": len(times),
                    "Median": statistics.median(times),
                    "Longest": max(times),
                }
                for kind, times in sorted(self._recoveries.items())
            ],
        )
        made, failed = self.results.made, self.results.failed
        print_table("Checks", [{"Check": name, "Made": made[name], "Failed": failed[name]} for name in made])


def _resume(process: psutil.Process) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process.resume()


def _chosen(text: str) -> list[Round]:
    """Rounds are separated by commas, and the faults of one round by +."""
    words: list[list[Any]] = [[fault.split() for fault in part.split("+")] for part in text.split(",")]
    if any(len(fault) != 2 or fault[0] not in ("kill", "suspend", "cut") for part in words for fault in part):
        raise argparse.ArgumentTypeError("expected rounds such as 'kill bpm,cut SIM:UDC:CUT+suspend udc'")
    return [Round([Fault(*fault) for fault in part], max(HOLD_SECONDS)) for part in words]


async def soak(facility: PrivateFacility, options: argparse.Namespace) -> int:
    rng, names = random.Random(options.seed), list(facility.status())
    async with facility.client() as client:
        run = Soak(facility, client)
        await run.prepare()
        sampling = asyncio.create_task(run.keep_sampling())
        start, seconds = time.time(), options.minutes * 60
        if options.faults:
            await run.play(options.faults, start + seconds)
            last_kill = time.time()
            await asyncio.sleep(_CALM_SECONDS)
        else:
            await run.play(shuffled_rounds(rng, names, kills=True), start + _KILLING * seconds)
            last_kill = time.time()
            await run.play(
                shuffled_rounds(random.Random(-options.seed - 1), names, kills=False), start + seconds
            )
        await asyncio.sleep(_CALM_SECONDS)
        await run.audit(last_kill)
        sampling.cancel()
        return 1 if run.results.failed else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--data", type=Path, help="a new data folder, to keep with its logs")
    parser.add_argument("--faults", type=_chosen, help="play just these rounds")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the facility is stopped too
    with data_folder(options.data) as data, PrivateFacility(data) as facility:
        return asyncio.run(soak(facility, options))


if __name__ == "__main__":
    sys.exit(main())
