"""The fibre, as a TCP connection: a packet of bits goes down, and the packet of what was heard comes back."""

import asyncio

from drivers.link import Address, LinkError
from drivers.sdlc.protocol import PACKET_HEADER, pack, packet_bits, unpack


async def read_signal(reader: asyncio.StreamReader) -> str:
    """Raises EOFError, OSError or ValueError."""
    count = packet_bits(await reader.readexactly(PACKET_HEADER.size))
    return unpack(await reader.readexactly((count + 7) // 8), count)


class Fibre:
    """Connects when first used, and again after a failure."""

    def __init__(self, address: Address, timeout: float) -> None:
        self._address = address
        self._timeout = timeout
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def exchange(self, signal: str) -> str:
        """Raises LinkError. The connection then ends, so that a late answer cannot pass for the next."""
        try:
            async with asyncio.timeout(self._timeout):
                if self._streams is None:
                    self._streams = await asyncio.open_connection(*self._address)
                reader, writer = self._streams
                writer.write(pack(signal))
                return await read_signal(reader)
        except TimeoutError:
            problem = f"no answer in {self._timeout:g} s"
        except EOFError:
            problem = "the connection was closed"
        except (OSError, ValueError) as error:
            problem = str(error)
        self.close()
        raise LinkError(f"brancher at {self._address[0]}:{self._address[1]}: {problem}")

    def close(self) -> None:
        if self._streams is not None:
            self._streams[1].transport.abort()
            self._streams = None
