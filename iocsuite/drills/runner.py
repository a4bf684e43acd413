"""Running drills, and putting back what they changed."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, Literal

from iocsuite.drills import checks
from iocsuite.drills.files import Entry
from iocsuite.drills.model import Drill, Step
from iocsuite.drills.timeline import Timeline
from records.ca import ChannelError, ChannelTimeout, Client, ClientSettings, Disconnected
from records.core.convert import same

# "error": the drill could not be tried, was interrupted, or could not be undone.
Outcome = Literal["passed", "failed", "error", "skipped"]

_CONNECT_SECONDS: Final = 5.0
_RESTORE_SECONDS: Final = 30.0


@dataclass
class Result:
    """How one drill ended, with its problems, log and duration."""

    entry: Entry
    outcome: Outcome = "passed"
    problems: list[str] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    began: float = field(default_factory=time.time)
    seconds: float = 0.0
    lacks_subsystem: bool = False  # the one reason for a skip that is nobody's fault

    def mark(self, outcome: Outcome, problem: str) -> None:
        """The first problem decides the outcome."""
        self.outcome = self.outcome if self.problems else outcome
        self.problems.append(problem)


class _Unmet(Exception):
    """A step did not go as the drill says."""


class Runner:
    """`slack` multiplies every time limit. `present` names the subsystems that run, if that is known."""

    def __init__(
        self, settings: ClientSettings, present: Collection[str] | None = None, slack: float = 1
    ) -> None:
        self._settings, self._present, self._slack = settings, present, slack
        self._stopping = asyncio.Event()

    def interrupt(self) -> None:
        """End the steps under way and start no further drill. Cleaning up goes on."""
        self._stopping.set()

    async def run(
        self, entries: Sequence[Entry], report: Callable[[Result], object], parallel: bool = False
    ) -> list[Result]:
        async def in_turn(entry: Entry, before: list[asyncio.Task[Result]]) -> Result:
            await asyncio.gather(*before)
            report(result := await self._run_one(client, entry))
            return result

        tasks: list[asyncio.Task[Result]] = []
        async with Client(self._settings) as client, asyncio.TaskGroup() as group:
            for entry in entries:
                earlier = zip(entries, tasks, strict=False)
                conflicting = [
                    task for other, task in earlier if parallel and overlap(entry.drill, other.drill)
                ]
                tasks.append(group.create_task(in_turn(entry, conflicting if parallel else tasks[-1:])))
        return [task.result() for task in tasks]

    async def _run_one(self, client: Client, entry: Entry) -> Result:
        result = Result(entry)
        absent = [
            name for name in entry.drill.needs if self._present is not None and name not in self._present
        ]
        if self._stopping.is_set():
            result.mark("skipped", "interrupted")
        elif absent:
            result.lacks_subsystem = True
            result.mark("skipped", f"needs {', '.join(absent)}")
        else:
            with contextlib.closing(Timeline(client, entry.drill.pvs)) as timeline:
                await _Run(result, timeline, self._slack).go(self._stopping)
        return result


def overlap(one: Drill, other: Drill) -> bool:
    """Whether they might disturb each other. One that does not say what it needs might disturb any."""
    if not (one.needs and other.needs) or set(one.needs) & set(other.needs):
        return True
    return bool(one.written & set(other.pvs) or other.written & set(one.pvs))


class _Run:
    def __init__(self, result: Result, timeline: Timeline, slack: float) -> None:
        self._result, self._timeline, self._slack = result, timeline, slack
        self._drill = result.entry.drill
        self._began = time.monotonic()
        self._touched = False
        self._noted: dict[str, Any] = {}
        self._found: dict[str, Any] = {}  # what to put back, in the order in which it was first written

    async def go(self, stopping: asyncio.Event) -> None:
        trying, stopped = asyncio.create_task(self._try()), asyncio.create_task(stopping.wait())
        await asyncio.wait([trying, stopped], return_when=asyncio.FIRST_COMPLETED)
        stopped.cancel()
        if trying.cancel():
            self._result.mark("error", "interrupted")
            await asyncio.wait([trying])
        try:
            if not trying.cancelled():
                trying.result()
        finally:
            if self._touched:
                await self._perform("cleanup", self._drill.cleanup, "error")
                await self._restore()
            self._result.seconds = time.monotonic() - self._began

    async def _try(self) -> None:
        """Nothing is written unless every PV is there, and the facility is as the drill assumes."""
        for problem in await self._timeline.open(_CONNECT_SECONDS * self._slack):
            self._result.mark("error", problem)
        if self._result.problems or not await self._perform("given", self._drill.given, "error"):
            return
        try:
            puts = (step.pv for step in self._drill.all_steps if step.put and step.restore)
            names = dict.fromkeys(itertools.chain(self._drill.restore, puts))
            self._found = {name: await self._read(name) for name in names}
        except ChannelError as error:
            self._result.mark("error", str(error))
            return
        self._touched = True
        await self._perform("steps", self._drill.steps, "failed")

    async def _perform(self, part: str, steps: Sequence[Step], outcome: Outcome) -> bool:
        """Stops at the first step that is not met, except in cleaning up."""
        began = time.monotonic()
        self._timeline.catch_up()
        for index, step in enumerate(steps):
            if step.at is not None:
                await self._timeline.until(lambda: False, began + step.at - time.monotonic())
            try:
                await (self._put if step.put else self._expect if step.expect else self._note)(step)
            except (_Unmet, ChannelError) as error:
                problem = (
                    f"{part}[{index}]: {checks.describe(step)}: {str(error).removeprefix(step.pv + ': ')}"
                )
                self._result.mark(outcome, problem)
                self._log(problem)
                if part != "cleanup":
                    return False
            else:
                self._log(f"{part}[{index}]: {checks.describe(step)}")
        return True

    async def _read(self, name: str) -> Any:
        return await self._timeline.read(name, _CONNECT_SECONDS * self._slack)

    async def _note(self, step: Step) -> None:
        self._noted[step.pv] = await self._read(step.pv)

    async def _put(self, step: Step) -> None:
        pv = self._timeline.pvs[step.pv]
        try:
            await pv.put(step.value, wait=step.wait, timeout=step.within * self._slack)
        except ChannelError as error:
            if not step.refused or isinstance(error, ChannelTimeout | Disconnected):
                raise
        else:
            if step.refused:
                raise _Unmet("it was accepted")
        if step.wait:  # what follows must not be met by a value from before
            with contextlib.suppress(ChannelError):  # the put may have restarted the IOC
                await self._timeline.read(step.pv, 1)
        self._timeline.catch_up()

    async def _expect(self, step: Step) -> None:
        timeline, states, noted = self._timeline, self._timeline.states[step.pv], self._noted.get(step.pv, 0)
        if step.relative and step.pv not in self._noted:
            raise _Unmet("its note was not taken")

        def is_met() -> bool:
            return checks.meets(step, timeline.now[step.pv], states, noted)

        async def last_look(condition: Callable[[], bool]) -> bool:
            with contextlib.suppress(ChannelError):
                await timeline.read(step.pv, self._slack)
            return await timeline.until(condition, 0)

        def seen() -> str:
            return checks.describe_reading(step, timeline.now[step.pv], states, noted)

        limit = step.within * self._slack
        if not (await timeline.until(is_met, limit) or await last_look(is_met)):
            raise _Unmet(f"after {limit:g} s it was {seen()}")
        since = time.monotonic()
        if step.hold and (
            await timeline.until(lambda: not is_met(), step.hold) or await last_look(lambda: not is_met())
        ):
            raise _Unmet(f"after {time.monotonic() - since:.2f} s of that it was {seen()}")

    async def _restore(self) -> None:
        for name, value in reversed(self._found.items()):
            try:
                if not same(await self._read(name), value):
                    await self._timeline.pvs[name].put(value, timeout=_RESTORE_SECONDS * self._slack)
                    self._log(f"restore: put {name} {checks.show(value)}")
            except ChannelError as error:
                self._result.mark("error", f"restore: could not put back {checks.show(value)}: {error}")

    def _log(self, text: str) -> None:
        self._result.log.append(f"{time.monotonic() - self._began:7.2f} s  {text}")
