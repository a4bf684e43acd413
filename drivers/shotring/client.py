"""The reader's side of the ring."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Final

import numpy as np

from drivers.link import Address, Connection, within
from drivers.shotring import protocol
from drivers.shotring.protocol import MAX_EVENT, MAX_SHOTS, Layout, MalformedRing, ShotRecords

_TIMEOUT: Final = 10.0


class RingReader:
    """A connection to the shot ring, from which shots are read in order."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, layout: Layout) -> None:
        self.layout = layout
        self._reader = reader
        self._writer = writer

    async def read(self, after: int) -> tuple[ShotRecords, int]:
        """The oldest MAX_SHOTS shots after an event, and the newest event overwritten. Raises LinkError."""
        async with within(_TIMEOUT):
            self._writer.write(protocol.REQUEST.pack(after, MAX_SHOTS))
            overwritten, count = protocol.REPLY.unpack(await self._reader.readexactly(protocol.REPLY.size))
            if count > MAX_SHOTS:
                raise MalformedRing("more shots than were asked for")
            data = await self._reader.readexactly(count * self.layout.dtype.itemsize)
            shots = np.frombuffer(data, self.layout.dtype)
            if np.any(np.diff(shots["event"], prepend=after, append=MAX_EVENT) <= 0):
                raise MalformedRing("the event numbers do not rise")
        return shots, overwritten


@contextlib.asynccontextmanager
async def open_ring(address: Address) -> AsyncIterator[RingReader]:
    """Raises LinkError."""
    with contextlib.closing(Connection(address, 1 << 22)) as connection:
        async with connection.exchange(_TIMEOUT) as (reader, writer):
            size = protocol.layout_size(await reader.readexactly(protocol.GREETING.size))
            layout = Layout.from_json(await reader.readexactly(size))
        yield RingReader(reader, writer, layout)
