"""Fixed-rate loops."""

import asyncio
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
