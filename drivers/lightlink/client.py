"""The ground station's end of the links. Each is a stream of bytes over TCP, as from a terminal server."""

import asyncio
import contextlib

from drivers.lightlink.protocol import RESET_GAP, Command, Reply, ReplyReader, answers, encode
from drivers.link import Address, Connection, LinkError, within

_CONNECT_SECONDS = 1.0


class LightLinkClient:
    """One exchange at a time. It connects when it needs to."""

    def __init__(self, address: Address, timeout: float) -> None:
        self._connection = Connection(address)
        self._timeout = timeout
        self._tag = 0
        self._replies = ReplyReader()
        self.framing_errors = self._replies.framing_errors

    async def exchange(self, command: Command) -> Reply:
        """Send once, and return the reply. Raises LinkError."""
        async with within(_CONNECT_SECONDS):
            streams = await self._connection.open()
        try:
            async with within(self._timeout):
                try:
                    return await self._exchange(*streams, command)
                except OSError as error:
                    # Replies are tagged, so only a broken stream need end.
                    if not isinstance(error, LinkError):
                        self.close()
                    raise
        except LinkError:
            self._replies.restart()
            raise

    async def _exchange(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, command: Command
    ) -> Reply:
        self._tag = (self._tag + 1) & 0xFFFF
        if writer.transport.get_write_buffer_size():
            raise ConnectionError("the far end has stopped reading")
        writer.write(encode(self._tag, command))
        damaged = self.framing_errors.total()
        while data := await reader.read(4096):
            for tag, reply in self._replies.read(data):
                if tag == self._tag and answers(reply, command):
                    return reply
            if self.framing_errors.total() != damaged:
                raise LinkError("damaged reply")
        raise ConnectionError("connection closed")

    def close(self) -> None:
        self._connection.close()


async def send_reset(timing: Address) -> None:
    """Reset the dome through the timing link, which works even if its program hangs. Raises LinkError."""
    async with within(_CONNECT_SECONDS):
        _, writer = await Connection(timing).open()
        with contextlib.closing(writer):
            writer.write(bytes((RESET_GAP,)))
        await writer.wait_closed()
