"""Waiting on conditions."""

import asyncio
import time


def wait_for(condition, timeout=20.0):
    """The first true result of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still {result!r} after {timeout} s"
        time.sleep(0.02)
    return result


async def until(condition, timeout=20.0):
    """Like `wait_for`, while the event loop runs."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + timeout
    while not (result := condition()):
        assert loop.time() < deadline, f"still {result!r} after {timeout} s"
        await asyncio.sleep(0.005)
    return result
