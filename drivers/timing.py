"""Fixed-rate loops, and waits that may run out."""

import asyncio
import contextlib
from collections.abc import AsyncIterator


async def ticks(period: float) -> AsyncIterator[float]:
    """Yield the event loop's time at once and then every `period` seconds, without drift.

    When the body overruns, the next tick comes at once and the missed ones are dropped.
    """
    loop = asyncio.get_running_loop()
    due = loop.time()
    while True:
        yield loop.time()
        now = loop.time()
        due = max(due + period, now)
        await asyncio.sleep(due - now)


@contextlib.asynccontextmanager
async def at_most(seconds: float) -> AsyncIterator[None]:
    """Leave the block, without an error, if it is still waiting after so long."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            yield
