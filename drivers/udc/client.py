"""The communicator on its fibre."""

import asyncio
import contextlib
from collections.abc import Iterable

from drivers.link import LinkError
from drivers.sdlc.client import Fibre
from drivers.timing import at_most
from drivers.udc.communicator import Communicator, Outcome, Station
from drivers.udc.protocol import MAX_DATA, Message, read_order


class TreeClient:
    """Keep `run` running. Orders go at once; the stations without any are polled by `sweep`."""

    def __init__(self, communicator: Communicator, fibre: Fibre) -> None:
        self.problem: str | None = None  # why the brancher was last out of reach, until it answers again
        self.sweep_seconds = 0.0
        self._communicator = communicator
        self._fibre = fibre
        self._work = asyncio.Event()
        self._swept = asyncio.Event()
        self._sweep_wanted = False

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.closing(self._fibre), contextlib.ExitStack() as stack:
            stack.callback(self._communicator.abandon, "the IOC's task ended")
            while True:
                if self._sweep_wanted:
                    self._sweep_wanted, began = False, loop.time()
                    await self._poll(self._communicator.stations.values(), began)
                    self.sweep_seconds = loop.time() - began
                    self._swept.set()
                elif eager := self._communicator.eager():
                    await self._poll(eager, loop.time())
                else:
                    self._work.clear()
                    await self._work.wait()

    async def _poll(self, stations: Iterable[Station], now: float) -> None:
        try:
            heard = await self._fibre.exchange(self._communicator.begin(stations, now))
        except LinkError as error:
            self.problem = str(error)
            self._communicator.abandon(self.problem)
        else:
            self.problem = None
            self._communicator.finish(heard)

    async def sweep(self, timeout: float) -> bool:
        """Have every station polled. False if that takes longer than `timeout`: the sweep then continues."""
        self._swept.clear()
        self._sweep_wanted = True
        self.poll_now()
        async with at_most(timeout):
            await self._swept.wait()
        return self._swept.is_set()

    def poll_now(self) -> None:
        """Send the waiting orders now."""
        self._work.set()

    async def order(self, station: Station, message: Message) -> bytes:
        """Raises Rejected or LinkError."""
        write: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        station.order(message, lambda outcome: None if write.done() else write.set_result(outcome))
        self.poll_now()
        outcome = await write
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def read(self, station: Station, address: int, count: int) -> bytes:
        """Any amount of memory, in as many orders as it takes."""
        starts = range(address, address + count, MAX_DATA)
        orders = [read_order(start, min(MAX_DATA, starts.stop - start)) for start in starts]
        return b"".join([await self.order(station, order) for order in orders])
