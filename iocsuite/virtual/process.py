"""A simulated process: the callbacks and tasks of one IOC, which can be suspended, killed or made to fail."""

import asyncio
import math
from collections.abc import Callable, Coroutine, Generator
from contextvars import Context, ContextVar
from typing import Any, Final

_WAKING_SECONDS: Final = 1e-6


class InjectedFault(Exception):
    """Raised in a background task on purpose, as a bug would be."""


class Call:
    """A callback of a process. `handle` tells whether it was cancelled while the process was suspended."""

    __slots__ = ("arguments", "callback", "context", "handle")

    handle: asyncio.Handle

    def __init__(self, callback: Callable[..., object], arguments: tuple[Any, ...], context: Context) -> None:
        self.callback = callback
        self.arguments = arguments
        self.context = context


class Process:
    """Everything that starts in its `context` belongs to it.

    A killed process is one that stays suspended, so none of its `finally` blocks run, as after `kill -9`.
    """

    def __init__(self, name: str, parent: Context) -> None:
        self.name = name
        self.alive = True
        self.suspended = False
        self.is_waking = False  # it has yet to run what came due while it was suspended
        self.calls_to_live = math.inf
        self.on_death: dict[object, Callable[[], object]] = {}  # by what each closes, such as a socket
        self.crash_is_due = False
        self.stall: asyncio.Event | None = None  # while there is one, background tasks wait for it
        self.context = parent.copy()
        self.context.run(current_process.set, self)
        self._backlog: list[Call] = []

    def run(self, call: Call) -> None:
        if self.suspended:
            self._backlog.append(call)
            return
        self.calls_to_live -= 1
        try:
            call.callback(*call.arguments)
        finally:
            if self.calls_to_live <= 0:
                self.kill()

    def kill(self) -> None:
        self.alive, self.suspended, self.calls_to_live = False, True, math.inf
        while self.on_death:
            self.on_death.pop(next(iter(self.on_death)))()

    def end_stall(self) -> None:
        if self.stall is not None:
            self.stall.set()
            self.stall = None

    def resume(self, loop: asyncio.AbstractEventLoop) -> None:
        def run_late(call: Call) -> None:
            if not call.handle.cancelled():
                call.callback(*call.arguments)

        self.suspended, backlog, self._backlog = False, self._backlog, []
        for call in backlog:
            loop.call_soon(run_late, call, context=call.context)
        self.is_waking = True
        loop.call_later(_WAKING_SECONDS, setattr, self, "is_waking", False, context=Context())


current_process: Final[ContextVar[Process | None]] = ContextVar("process", default=None)
in_background: Final = ContextVar("in background", default=False)  # in `ioc.background` work, or a task of it


class Fallible(Coroutine[Any, Any, Any]):
    """A task's coroutine, which fails or hangs at its next await when its process says so."""

    def __init__(self, coroutine: Coroutine[Any, Any, Any], process: Process) -> None:
        self._coroutine = coroutine
        self._process = process
        self._began = False
        self._error: BaseException | None = None  # to be thrown in once a stall has ended

    def send(self, value: None) -> Any:
        process = self._process
        if self._began and in_background.get():
            if process.stall is not None:
                return self._wait_out(process.stall)
            if process.crash_is_due and self._error is None:
                process.crash_is_due, self._error = False, InjectedFault("a bug was staged")
        self._began, error, self._error = True, self._error, None
        return self._coroutine.send(None) if error is None else self._coroutine.throw(error)

    def throw(self, error: Any, *rest: Any) -> Any:
        self._error = error() if isinstance(error, type) else error
        return self.send(None)

    def _wait_out(self, stall: asyncio.Event) -> Any:
        self._waiter = stall.wait()
        return self._waiter.send(None)

    def close(self) -> None:
        self._coroutine.close()

    def __await__(self) -> Generator[Any, None, Any]:
        raise TypeError("only a task may run this")
