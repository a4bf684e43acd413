"""Servers of counters LOAD:0, LOAD:1, ..., which Python code sets ten times a second.

    python -m benchmarks.counters iocsuite|caproto|softioc COUNT

Each imports only its own library, so that it can run in an environment that lacks the others.
"""

import asyncio
import itertools
import sys
import threading
from collections.abc import AsyncIterator
from typing import Any

PERIOD = 0.1


def calc_database(count: int, scan: str = ".1 second") -> str:
    """The same counters as calc records."""
    return "".join(
        f'record(calc, "LOAD:{index}") {{\n field(SCAN, "{scan}")\n field(CALC, "VAL+1")\n}}\n'
        for index in range(count)
    )


async def ticks() -> AsyncIterator[float]:
    loop = asyncio.get_running_loop()
    due = loop.time()
    for tick in itertools.count(1):
        yield float(tick)
        due = max(due + PERIOD, loop.time())
        await asyncio.sleep(due - loop.time())


def serve_iocsuite(count: int) -> None:
    from records import Ai, Ioc

    ioc = Ioc()
    group = ioc.group("LOAD:")
    counters = [group.add(Ai, str(index)) for index in range(count)]

    @ioc.background
    async def count_up() -> None:
        async for value in ticks():
            for counter in counters:
                counter.set(value)

    ioc.run()


def serve_caproto(count: int) -> None:
    from caproto.server import PVSpec, run

    pvdb = {f"LOAD:{index}": PVSpec(name=f"LOAD:{index}", value=0.0).create() for index in range(count)}

    async def count_up(library: Any) -> None:
        async for value in ticks():
            for index, counter in enumerate(pvdb.values()):
                await counter.write(value)
                if not index % 100:  # a write never yields, and clients must get their turn
                    await asyncio.sleep(0)

    run(pvdb, interfaces=["127.0.0.1"], startup_hook=count_up)


def serve_softioc(count: int) -> None:
    from softioc import asyncio_dispatcher, builder, softioc

    builder.SetDeviceName("LOAD")
    counters = [builder.aIn(str(index), initial_value=0.0) for index in range(count)]
    builder.LoadDatabase()
    dispatcher = asyncio_dispatcher.AsyncioDispatcher()
    softioc.iocInit(dispatcher, enable_pva=False)

    async def count_up() -> None:
        async for value in ticks():
            for counter in counters:
                counter.set(value)

    dispatcher(count_up)
    threading.Event().wait()


if __name__ == "__main__":
    {"iocsuite": serve_iocsuite, "caproto": serve_caproto, "softioc": serve_softioc}[sys.argv[1]](
        int(sys.argv[2])
    )
