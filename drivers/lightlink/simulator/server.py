"""A station on TCP ports, behind a fibre that can fail."""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Callable

from drivers.lightlink.protocol import RESET_GAP
from drivers.lightlink.simulator.station import Station
from drivers.link import Address


class Fibre:
    def __init__(self, chance: random.Random) -> None:
        self._chance = chance
        self.cut = False
        self.loss = 0.0  # the fraction of transmissions lost
        self.noise = 0.0  # the fraction of bytes damaged

    def carry(self, data: bytes) -> bytes:
        if self.cut or self._chance.random() < self.loss:
            return b""
        return b"".join(map(self._disturb, data)) if self.noise else data

    def _disturb(self, byte: int) -> bytes:
        """Noise flips bits, swallows a byte, or is taken for an extra one."""
        if self._chance.random() >= self.noise:
            return bytes((byte,))
        other = self._chance.randrange(1, 256)
        return self._chance.choice((bytes((byte ^ other,)), b"", bytes((other, byte))))


class StationServer:
    """The station must be on `time.monotonic`."""

    def __init__(self, station: Station, fibre: Fibre) -> None:
        self._station = station
        self._fibre = fibre

    def data_link(self, address: Address) -> contextlib.AbstractAsyncContextManager[Address]:
        return _serving(address, self._on_data)

    def timing_link(self, address: Address) -> contextlib.AbstractAsyncContextManager[Address]:
        return _serving(address, self._on_clock)

    def _on_data(self, data: bytes) -> bytes:
        return self._fibre.carry(self._station.receive(self._fibre.carry(data), time.monotonic()))

    def _on_clock(self, gaps: bytes) -> bytes:
        if RESET_GAP in gaps and not self._fibre.cut:
            self._station.reset(time.monotonic())
        return b""


@contextlib.asynccontextmanager
async def _serving(address: Address, respond: Callable[[bytes], bytes]) -> AsyncIterator[Address]:
    """Yields the address that it is bound to. A fibre has one far end: a new connection ends the last."""
    connected: list[asyncio.StreamWriter] = []

    def hang_up() -> None:
        while connected:
            connected.pop().transport.abort()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        hang_up()
        connected.append(writer)
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            while (data := await reader.read(1024)) and writer in connected:
                writer.write(respond(data))
                await writer.drain()

    server = await asyncio.start_server(serve, *address)
    try:
        yield server.sockets[0].getsockname()
    finally:
        server.close()
        hang_up()
