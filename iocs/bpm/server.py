"""Serving the ring to the Filler."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

from drivers.link import Address
from drivers.shotring import protocol
from iocs.bpm.ring import Ring


class RingServer:
    """`stored` is told the last event that a reader has stored."""

    def __init__(self, ring: Ring, stored: Callable[[int], None]) -> None:
        self.readers: set[asyncio.StreamWriter] = set()
        self._ring = ring
        self._stored = stored

    @contextlib.asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[Address]:
        """Yields the address that it is bound to."""
        server = await asyncio.start_server(self._converse, *address)
        try:
            yield server.sockets[0].getsockname()
        finally:
            server.close()
            for writer in self.readers:
                writer.transport.abort()
            await asyncio.sleep(0)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ring = self._ring
        self.readers.add(writer)
        try:
            with contextlib.suppress(OSError, EOFError):
                writer.write(protocol.greeting(ring.layout))
                while True:
                    after, limit = protocol.REQUEST.unpack(await reader.readexactly(protocol.REQUEST.size))
                    if not (0 <= after < protocol.MAX_EVENT and 0 < limit <= protocol.MAX_SHOTS):
                        return
                    self._stored(after)
                    shots = ring.read(ring.after(after, limit))
                    writer.write(protocol.REPLY.pack(ring.overwritten, len(shots)) + shots.tobytes())
                    await writer.drain()
        finally:
            self.readers.remove(writer)
            writer.transport.abort()
