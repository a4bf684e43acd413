"""The brancher's trunk on a TCP port."""

import asyncio
from collections.abc import Callable

from drivers.sdlc.client import read_signal
from drivers.sdlc.protocol import pack
from drivers.serving import StreamServer


class TrunkServer(StreamServer):
    """Passes a TCP client's bytes to the simulated brancher, and sends back the responses."""

    def __init__(self, carry: Callable[[str], str]) -> None:
        super().__init__(self._relay, single=True)
        self._carry = carry

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            writer.write(pack(self._carry(await read_signal(reader))))
            await writer.drain()
