"""A station on TCP ports, behind a fibre that can fail."""

import asyncio
import contextlib
import random
from collections.abc import Callable

from drivers.lightlink.protocol import RESET_GAP
from drivers.lightlink.simulator.station import Station
from drivers.link import Address
from drivers.serving import StreamServer


class Fibre:
    """A simulated optical link, which can lose or corrupt what it carries."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self.cut = False
        self.loss = 0.0  # the fraction of transmissions lost
        self.noise = 0.0  # the fraction of bytes damaged

    def carry(self, data: bytes) -> bytes:
        if self.cut or self._rng.random() < self.loss:
            return b""
        return b"".join(map(self._disturb, data)) if self.noise else data

    def _disturb(self, byte: int) -> bytes:
        """Noise flips bits, swallows a byte, or is taken for an extra one."""
        if self._rng.random() >= self.noise:
            return bytes((byte,))
        other = self._rng.randrange(1, 256)
        return self._rng.choice((bytes((byte ^ other,)), b"", bytes((other, byte))))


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
        return self._fibre.carry(
            self._station.receive(self._fibre.carry(data), asyncio.get_running_loop().time())
        )

    def _on_clock(self, gaps: bytes) -> bytes:
        if RESET_GAP in gaps and not self._fibre.cut:
            self._station.reset(asyncio.get_running_loop().time())
        return b""


def _serving(
    address: Address, respond: Callable[[bytes], bytes]
) -> contextlib.AbstractAsyncContextManager[Address]:
    async def handle_client(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while data := await reader.read(1024):
            writer.write(respond(data))
            await writer.drain()

    return StreamServer(handle_client, single=True).serving(address)
