"""UDC44, the controller's multitask monitor. Time is in whole milliseconds, and is passed in."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Final, NamedTuple

LEVELS: Final = 8  # one task on each; 0 is the highest
SIU_LEVEL: Final = 1
_NEVER: Final = 1 << 62


class TaskState(IntEnum):
    """The states of a task under UDC44."""

    ENTRY = 1
    READY = 2
    RUN = 3
    WAIT = 4


_ENTRY, _READY, _RUN, _WAIT = TaskState


class Wait(NamedTuple):
    """Give up the processor for so long."""

    ms: int


class Compute(NamedTuple):
    """Occupy the processor for so long. A higher task may take it meanwhile."""

    ms: int


Steps = Iterator[Wait | Compute]
# A task that returns no steps is done in no time. Between steps nothing can interrupt it, which is what the
# BIOS's system calls guarantee for the communication register and the ports.
Body = Callable[[], Steps | None]


class _Task:
    __slots__ = ("body", "due", "left", "level", "period", "state", "steps", "wake")

    def __init__(self, level: int, body: Body, period: int, due: int) -> None:
        self.level = level
        self.body = body
        self.period = period
        self.due = due
        self.state = _ENTRY
        self.steps: Steps | None = None
        self.wake = _NEVER  # when a Wait ends
        self.left = 0  # of a Compute


class Kernel:
    """Schedules the tasks of a simulated UDC."""

    def __init__(self) -> None:
        self.now = 0
        self._levels: dict[int, _Task] = {}
        self._tasks: list[_Task] = []  # highest first
        self._running: _Task | None = None
        self._next = _NEVER  # when a period or a wait next ends

    def create(self, level: int, body: Body, period: int | None) -> None:
        """A task without a period runs only when it is started, as the SIU handler is by a frame."""
        if not 0 <= level < LEVELS or level in self._levels:
            raise ValueError(f"level {level} is taken, or is not one of 0 to {LEVELS - 1}")
        if period is not None and (period < 1 or level == SIU_LEVEL):
            raise ValueError(f"a period is at least 1 ms, and level {SIU_LEVEL} is kept for the SIU handler")
        task = self._levels[level] = _Task(level, body, period or 0, self.now if period else _NEVER)
        self._tasks = [self._levels[each] for each in sorted(self._levels)]
        self._next = min(self._next, task.due)

    def states(self) -> list[TaskState | None]:
        return [self._levels[level].state if level in self._levels else None for level in range(LEVELS)]

    def start(self, level: int) -> None:
        """An interrupt: make a task ready now. Not for tasks to call."""
        task = self._levels[level]
        if task.state is _ENTRY:
            task.state = _READY
            self._dispatch()

    def cancel(self, level: int) -> None:
        """Put another task back in the entry state, whatever it was doing."""
        if (task := self._levels.get(level)) is not None:
            task.state, task.steps, task.wake, task.left = _ENTRY, None, _NEVER, 0
            if task is self._running:
                self._running = None

    def advance(self, ms: int) -> None:
        """Do all that falls before the new time."""
        end = self.now + ms
        while True:
            running = self._running
            moment = min(end, self._next, self.now + running.left if running else _NEVER)
            if running:
                running.left -= moment - self.now
            self.now = moment
            if moment == end:
                return
            self._release()
            self._dispatch()

    def _release(self) -> None:
        """A period that finds its task unfinished is skipped."""
        now, soonest = self.now, _NEVER
        for task in self._tasks:
            if task.due <= now:
                task.due += task.period
                if task.state is _ENTRY:
                    task.state = _READY
            if task.wake <= now:
                task.state, task.wake = _READY, _NEVER
            if task.due < soonest:
                soonest = task.due
            if task.wake < soonest:
                soonest = task.wake
        self._next = soonest

    def _dispatch(self) -> None:
        for task in self._tasks:
            if task.state is _READY or task.state is _RUN:
                if self._running is not None:
                    self._running.state, self._running = _READY, None
                task.state = _RUN
                if task.left or self._run(task):
                    self._running = task
                    return

    def _run(self, task: _Task) -> bool:
        """Whether the task keeps the processor."""
        if task.steps is None:
            task.steps = task.body()
        step = None if task.steps is None else next(task.steps, None)
        if step is None:
            task.state, task.steps = _ENTRY, None
        elif isinstance(step, Wait):
            task.state, task.wake = _WAIT, self.now + max(1, step.ms)
            self._next = min(self._next, task.wake)
        else:
            task.left = max(1, step.ms)
        return task.state is _RUN
