"""Serving the ring to the Filler."""

import asyncio
from collections.abc import Callable

from drivers.serving import StreamServer
from drivers.shotring import protocol
from iocs.bpm.ring import Ring


class RingServer(StreamServer):
    """`stored` is told the last event that a reader has stored."""

    def __init__(self, ring: Ring, stored: Callable[[int], None]) -> None:
        super().__init__(self._serve)
        self._ring = ring
        self._stored = stored

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ring = self._ring
        writer.write(protocol.greeting(ring.layout))
        while True:
            after, limit = protocol.REQUEST.unpack(await reader.readexactly(protocol.REQUEST.size))
            if not (0 <= after < protocol.MAX_EVENT and 0 < limit <= protocol.MAX_SHOTS):
                return
            self._stored(after)
            shots = ring.read(ring.after(after, limit))
            writer.write(protocol.REPLY.pack(ring.overwritten, len(shots)) + shots.tobytes())
            await writer.drain()
