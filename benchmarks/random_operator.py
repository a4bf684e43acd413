"""The random operator on every subsystem: for many simulated hours, or with each shared mechanism disabled.

python -m benchmarks.random_operator [--hours 100] [--least 5] [--jobs 2] [--seed 1] [NAME...]
python -m benchmarks.random_operator --without [NAME...]
"""

import argparse
import contextlib
import importlib
import itertools
import random
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from typing import Any, Final, NamedTuple
from unittest import mock

from iocs.device_status import DeviceStatus
from iocs.orders import Order, OrderQueue
from iocs.state_file import StateFile
from iocs.subsystem_ioc import SubsystemIoc
from iocsuite import snapshots
from iocsuite.testing import RuleBroken, Rules, play, replay

SUBSYSTEMS: Final = ("telv", "rf", "udc", "preacc", "optvme", "mcu", "bpm", "feedback")
STEPS: Final = 30  # that hypothesis may take in a run. Most are several lines of a script.
MOST_BATCHES: Final = 12  # to find a fault in


class Batch(NamedTuple):
    """Some runs of one subsystem under one seed."""

    name: str
    runs: int = 0
    steps: int = 0
    seconds: float = 0.0
    cpu: float = 0.0
    broken: str = ""  # the rule, and the script

    @property
    def speed(self) -> float:
        """Times real time."""
        return self.seconds / self.cpu if self.cpu else 1.0

    def plus(self, other: "Batch") -> "Batch":
        counts = self.runs + other.runs, self.steps + other.steps
        return Batch(self.name, *counts, self.seconds + other.seconds, self.cpu + other.cpu)


def rules_of(name: str) -> list[type[Rules]]:
    module = importlib.import_module(f"iocsuite.subsystems.{name}.rules")
    kinds = (each for each in vars(module).values() if isinstance(each, type) and issubclass(each, Rules))
    return [kind for kind in kinds if kind.__module__ == module.__name__ and kind.orders]


def _submit_beside(
    queue: OrderQueue[Any], subject: Any, value: Any, text: str, **options: object
) -> Order[Any]:
    order = Order(subject, value, text, queue._ended)
    queue._open.append(order)
    return order


# What stands in for each mechanism while it is disabled.
DISABLED: Final[dict[str, list[tuple[object, str, Callable[..., object]]]]] = {
    "orders": [(OrderQueue, "submit", _submit_beside), (OrderQueue, "cancel", lambda *_: None)],
    "deadlines": [(DeviceStatus, "extend", lambda *_: None), (DeviceStatus, "watched", lambda _, poll: poll)],
    "saved state": [
        (StateFile, "save", lambda *_: True),
        (SubsystemIoc, "_after_save", lambda _, record, done: done),
    ],
    "meaning": [(snapshots, "_settings_among", snapshots._settings_by_name)],
}


@contextlib.contextmanager
def disabled(mechanism: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for owner, name, replacement in DISABLED.get(mechanism, ()):
            stack.enter_context(mock.patch.object(owner, name, replacement))
        yield


def batch(name: str, seed: int, without: str = "") -> Batch:
    kinds, began = rules_of(name), time.process_time()
    kind = random.Random(seed).choice(kinds)
    try:
        with disabled(without):
            played = play(kind, kind.quick_runs, STEPS, seed)
    except RuleBroken as error:
        if without:
            replay(kind, error.script, error.seed)  # raises if the mechanism was not the cause
        return Batch(name, broken=f"{kind.__name__}, seed {error.seed}: {error.rule}\n{error.script}")
    except Exception as error:  # hours of the others' play must not be lost with it
        if without:
            raise
        return Batch(
            name, broken=f"{kind.__name__}, batch {seed}: {''.join(traceback.format_exception(error))}"
        )
    return Batch(name, *played, time.process_time() - began)


def play_hours(names: list[str], hours: float, least: float, jobs: int, seed: int) -> bool:
    """Each subsystem gets `least` hours. Of the rest, the quick ones get the most. One that breaks a rule is left."""
    totals = {name: Batch(name) for name in names}
    running: dict[Future[Batch], str] = {}
    seeds, sound = itertools.count(seed * 1_000_000), list(names)

    def next_name() -> str | None:
        short = [name for name in sound if totals[name].seconds < least * 3600]
        if not sound or (not short and sum(each.seconds for each in totals.values()) >= hours * 3600):
            return None
        busy = Counter(running.values())
        return min(short or sound, key=lambda name: (busy[name], totals[name].cpu / totals[name].speed ** 2))

    with ProcessPoolExecutor(jobs, max_tasks_per_child=10) as pool:
        while True:
            while len(running) < jobs and (name := next_name()) is not None:
                running[pool.submit(batch, name, next(seeds))] = name
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, result = running.pop(future), future.result()
                totals[name] = totals[name].plus(result)
                progress = (f"{each.name} {each.seconds / 3600:.1f}" for each in totals.values())
                print("hours so far:", *progress, file=sys.stderr, flush=True)
                if result.broken:
                    print(f"BROKEN: {result.broken}", flush=True)
                    sound = [each for each in sound if each != name]
    is_sound = sound == names
    print(f"{'':10}{'hours':>7}{'runs':>8}{'lines':>10}{'x real time':>13}")
    for each in totals.values():
        print(f"{each.name:10}{each.seconds / 3600:7.1f}{each.runs:8}{each.steps:10}{each.speed:13.0f}")
    print(
        f"{sum(each.seconds for each in totals.values()) / 3600:.1f} hours, {'no' if is_sound else 'a'} rule broken"
    )
    return is_sound


def find_without(mechanism: str, names: list[str], seed: int) -> str:
    """The subsystems take turns, with their usual rules and nothing that points at the mechanism."""
    runs = 0
    for number in range(MOST_BATCHES):
        for name in names:
            result = batch(name, seed * 1_000_000 + number, mechanism)
            if result.broken:
                return f"found after {runs} sound runs and one more batch, in {result.broken}"
            runs += result.runs
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(SUBSYSTEMS))
    parser.add_argument("--hours", type=float, default=100, help="simulated hours in all")
    parser.add_argument("--least", type=float, default=5, help="simulated hours for each subsystem")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--without", action="store_true", help="disable each mechanism in turn: a rule must break"
    )
    options = parser.parse_args()
    if not options.without:
        sys.exit(not play_hours(options.names, options.hours, options.least, options.jobs, options.seed))
    with ProcessPoolExecutor(options.jobs) as pool:
        found = {each: pool.submit(find_without, each, options.names, options.seed) for each in DISABLED}
        for mechanism, result in found.items():
            print(f"Without {mechanism}: {result.result() or 'NOT FOUND'}\n", flush=True)
    sys.exit(not all(result.result() for result in found.values()))


if __name__ == "__main__":
    main()
