"""What the far ends of all links share: listening on a port."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from drivers.link import STREAM_LIMIT, Address

ConnectionHandler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


class StreamServer:
    """Runs `handler` for each TCP connection, until the peer leaves or sends what raises a ValueError.

    With `single`, as on a fibre, a new connection ends the one before, whose orders then cannot come late.
    """

    def __init__(
        self, handler: ConnectionHandler, *, limit: int = STREAM_LIMIT, single: bool = False
    ) -> None:
        self.connections: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self._handler = handler
        self._limit = limit
        self._single = single

    @contextlib.asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[Address]:
        """Yields the address that it is bound to."""
        server = await asyncio.start_server(self._accept, *address, limit=self._limit)
        try:
            yield server.sockets[0].getsockname()
        finally:
            server.close()
            self.hang_up()
            await asyncio.gather(*self.connections.values(), return_exceptions=True)

    def hang_up(self) -> None:
        for writer, task in self.connections.items():
            writer.transport.abort()
            task.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._single:
            self.hang_up()
        task = self.connections[writer] = asyncio.create_task(self._run_handler(reader, writer))
        task.add_done_callback(lambda _: self.connections.pop(writer))

    async def _run_handler(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, ValueError):
            await self._handler(reader, writer)


class DatagramServer(asyncio.DatagramProtocol):
    """A device on a UDP port. A subclass has `datagram_received`."""

    @contextlib.asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[Address]:
        """Yields the address that it is bound to."""
        self.loop = asyncio.get_running_loop()
        self._transport, _ = await self.loop.create_datagram_endpoint(lambda: self, local_addr=address)
        with contextlib.closing(self._transport):
            yield self._transport.get_extra_info("sockname")

    def send(self, data: bytes, address: Any) -> None:
        if not self._transport.is_closing():
            self._transport.sendto(data, address)
