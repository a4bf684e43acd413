"""The fibre, as a TCP connection: a packet of bits goes down, and the packet of what was heard comes back."""

import asyncio

from drivers.link import Address, Connection, LinkError
from drivers.sdlc.protocol import PACKET_HEADER, pack, packet_bits, unpack


async def read_signal(reader: asyncio.StreamReader) -> str:
    """Raises EOFError, OSError or ValueError."""
    count = packet_bits(await reader.readexactly(PACKET_HEADER.size))
    return unpack(await reader.readexactly((count + 7) // 8), count)


class Fibre:
    """Connects when first used, and again after a failure."""

    def __init__(self, address: Address, timeout: float) -> None:
        self._connection = Connection(address)
        self._timeout = timeout

    async def exchange(self, signal: str) -> str:
        """Raises LinkError."""
        try:
            async with self._connection.exchange(self._timeout) as (reader, writer):
                writer.write(pack(signal))
                return await read_signal(reader)
        except LinkError as error:
            host, port = self._connection.address
            raise LinkError(f"brancher at {host}:{port}: {error}") from None

    def close(self) -> None:
        self._connection.close()
