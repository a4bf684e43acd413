"""The computer's end of an MCU's socket."""

import asyncio
import os
from collections.abc import Callable, Sequence
from typing import Final

from drivers.link import Address, LinkError
from drivers.mcu import protocol
from drivers.mcu.protocol import Word

REPLY_TIMEOUT: Final = 1.5

Rows = list[list[str]]


class McuClient:
    """Exchanges take turns, in the order in which they were asked for.

    A connection that has let one down is never used again: it may be hung for good, and a late reply would
    be taken for the next one. The exchange is tried once more on a new connection, which is safe because
    every command can be repeated. If that fails too, so do the exchanges that are waiting.
    """

    def __init__(
        self, address: Address, timeout: float = REPLY_TIMEOUT, failed: Callable[[], object] = lambda: None
    ) -> None:
        self.connections = 0  # made so far
        self._address = address
        self._timeout = timeout
        self._failed = failed
        self._turn = asyncio.Lock()
        self._last_error: LinkError | None = None
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def exchange(self, *requests: Sequence[Word]) -> list[Rows]:
        """The reply to each request. Raises LinkError, or Rejected for the first that the MCU turns down."""
        earlier = self._last_error
        async with self._turn:
            if self._last_error is not earlier:  # or a queue of twelve would take twelve time-outs
                raise LinkError(str(self._last_error))
            if self._streams is not None:
                try:
                    return await self._attempt(requests)
                except LinkError:
                    pass
            try:
                return await self._attempt(requests)
            except LinkError as error:
                self._last_error = error
                raise

    def close(self) -> None:
        if self._streams is not None:
            self._streams[1].transport.abort()
            self._streams = None

    async def _attempt(self, requests: Sequence[Sequence[Word]]) -> list[Rows]:
        try:
            async with asyncio.timeout(self._timeout):
                if self._streams is None:
                    self._streams = await asyncio.open_connection(*self._address, limit=protocol.MAX_REPLY)
                    self.connections += 1
                reader, writer = self._streams
                writer.write(b"".join(map(protocol.encode_request, requests)))
                lines = [await reader.readuntil(b"\n") for _ in requests]
            return [
                protocol.decode_reply(str(each[0]), line) for each, line in zip(requests, lines, strict=True)
            ]
        except (OSError, EOFError, ValueError, asyncio.LimitOverrunError) as error:
            self.close()
            self._failed()
            raise LinkError(self._explain(error)) from None
        except asyncio.CancelledError:
            self.close()
            raise

    def _explain(self, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return f"no reply in {self._timeout:g} s"
        if isinstance(error, OSError):
            return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        return "the MCU closed the connection" if isinstance(error, EOFError) else f"bad reply: {error}"
