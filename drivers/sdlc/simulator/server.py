"""The brancher's trunk on a TCP port."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

from drivers.link import Address
from drivers.sdlc.client import read_signal
from drivers.sdlc.protocol import pack


class TrunkServer:
    """There is one trunk: a new connection ends the one before, whose commands can then never come late."""

    def __init__(self, carry: Callable[[str], str]) -> None:
        self._carry = carry
        self._trunk: asyncio.StreamWriter | None = None

    @contextlib.asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[Address]:
        """Yields the address that it is bound to."""
        server = await asyncio.start_server(self._serve, *address)
        try:
            yield server.sockets[0].getsockname()
        finally:
            server.close()
            if self._trunk is not None:
                self._trunk.close()
                with contextlib.suppress(OSError):
                    await self._trunk.wait_closed()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._trunk is not None:
            self._trunk.transport.abort()
        self._trunk = writer
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError, ValueError):
            while True:
                signal = await read_signal(reader)
                if self._trunk is not writer:
                    return
                writer.write(pack(self._carry(signal)))
                await writer.drain()
