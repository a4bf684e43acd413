"""Waiting on conditions: `wait_for` blocks, and `until` lets the event loop run."""

import asyncio
import inspect
import time


class TimedOut(AssertionError):
    """The wait ran out. `last` is the last result, which failed the check."""

    def __init__(self, last, message):
        super().__init__(message)
        self.last = last


def _judge(check, timeout, explain):
    """A function that says whether a result ends the wait, and raises TimedOut once it is too late."""
    deadline = time.monotonic() + timeout

    def is_done(result):
        if check(result):
            return True
        if time.monotonic() >= deadline:
            raise TimedOut(result, f"after {timeout} s: {explain(result)}")
        return False

    return is_done


def _still(result):
    return f"still {result!r}"


def wait_for(ask, timeout=20.0, *, check=bool, explain=_still, pause=0.02):
    """The first result of `ask()` that passes `check`. `explain` words the failure, given the last result."""
    is_done = _judge(check, timeout, explain)
    while not is_done(result := ask()):
        time.sleep(pause)
    return result


async def until(ask, timeout=30.0, *, check=bool, explain=_still, pause=0.005):
    """Like `wait_for`. If `ask()` returns a coroutine, its result counts."""
    is_done = _judge(check, timeout, explain)
    while True:
        if inspect.iscoroutine(result := ask()):
            result = await result
        if is_done(result):
            return result
        await asyncio.sleep(pause)
