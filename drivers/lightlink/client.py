"""The ground station's end of the links. Each is a stream of bytes over TCP, as from a terminal server."""

import asyncio
import contextlib
import os
from collections.abc import Iterator

from drivers.lightlink.protocol import RESET_GAP, Command, Reply, ReplyReader, answers, encode
from drivers.link import Address, LinkError

_CONNECT_SECONDS = 1.0


@contextlib.contextmanager
def _as_link_error() -> Iterator[None]:
    try:
        yield
    except LinkError:
        raise
    except TimeoutError:
        raise LinkError("no reply") from None
    except OSError as error:
        code = error.errno or 0
        raise LinkError(os.strerror(code) if code > 0 else str(error)) from None


class LightLinkClient:
    """One exchange at a time. It connects when it needs to."""

    def __init__(self, address: Address, timeout: float) -> None:
        self._address = address
        self._timeout = timeout
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._tag = 0
        self._replies = ReplyReader()
        self.damage = self._replies.damage

    async def exchange(self, command: Command) -> Reply:
        """Send once, and return the reply. Raises LinkError."""
        with _as_link_error():
            if self._streams is None:
                async with asyncio.timeout(_CONNECT_SECONDS):
                    self._streams = await asyncio.open_connection(*self._address)
            try:
                async with asyncio.timeout(self._timeout):
                    return await self._converse(*self._streams, command)
            except OSError as error:
                self._replies.restart()
                if not isinstance(error, LinkError | TimeoutError):
                    self.close()
                raise

    async def _converse(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, command: Command
    ) -> Reply:
        self._tag = (self._tag + 1) & 0xFFFF
        if writer.transport.get_write_buffer_size():
            raise ConnectionError("the far end has stopped reading")
        writer.write(encode(self._tag, command))
        damaged = self.damage.total()
        while data := await reader.read(4096):
            for tag, reply in self._replies.read(data):
                if tag == self._tag and answers(reply, command):
                    return reply
            if self.damage.total() != damaged:
                raise LinkError("damaged reply")
        raise ConnectionError("connection closed")

    def close(self) -> None:
        """What is still unsent is dropped, so that no old order can arrive late."""
        if self._streams is not None:
            self._streams[1].transport.abort()
            self._streams = None


async def send_reset(timing: Address) -> None:
    """Reset the dome through the timing link, which works even if its program hangs. Raises LinkError."""
    with _as_link_error():
        async with asyncio.timeout(_CONNECT_SECONDS):
            _, writer = await asyncio.open_connection(*timing)
            with contextlib.closing(writer):
                writer.write(bytes((RESET_GAP,)))
            await writer.wait_closed()
