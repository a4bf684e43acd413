"""The computer's end of an MCU's socket."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import Final

from drivers.link import Address, Connection, LinkError, retry
from drivers.mcu import protocol
from drivers.mcu.protocol import Word

REPLY_TIMEOUT: Final = 1.5

Rows = list[list[str]]


class Withdrawn(Exception):
    """A request was no longer wanted when its turn came, or when it was to be repeated."""


class McuClient:
    """Exchanges take turns, in the order in which they were asked for. Only a stop goes ahead of those that wait.

    One that fails is tried once more on a new connection, which is safe because
    every command can be repeated. If that fails too, so do the exchanges that are waiting.
    """

    def __init__(
        self, address: Address, timeout: float = REPLY_TIMEOUT, failed: Callable[[], object] = lambda: None
    ) -> None:
        self._connection = Connection(address, protocol.MAX_REPLY)
        self._timeout = timeout
        self._failed = failed
        self._queue = asyncio.Lock()
        self._turn = asyncio.Lock()
        self._last_error: LinkError | None = None

    @property
    def connections(self) -> int:
        """How many have been made."""
        return self._connection.count

    async def exchange(
        self, *requests: Sequence[Word], wanted: Callable[[], bool] = lambda: True
    ) -> list[Rows]:
        """The reply to each request. Raises LinkError, or Rejected for the first that the MCU turns down.

        `wanted` is asked before each attempt, and Withdrawn is raised if it says no.
        """
        earlier = self._last_error
        is_stop = all(request[0] == "stop" for request in requests)
        async with contextlib.nullcontext() if is_stop else self._queue, self._turn:
            if self._last_error is not earlier:  # or a queue of twelve would take twelve time-outs
                raise LinkError(str(self._last_error))
            try:
                return await retry(
                    lambda: self._attempt(requests, wanted), 2 if self._connection.is_open else 1
                )
            except LinkError as error:
                self._last_error = error
                raise

    def close(self) -> None:
        self._connection.close()

    async def _attempt(self, requests: Sequence[Sequence[Word]], wanted: Callable[[], bool]) -> list[Rows]:
        if not wanted():
            raise Withdrawn
        try:
            async with self._connection.exchange(self._timeout) as (reader, writer):
                if not wanted():  # connecting may have taken a while
                    raise Withdrawn
                writer.write(b"".join(map(protocol.encode_request, requests)))
                lines = [await reader.readuntil(b"\n") for _ in requests]
                try:
                    pairs = zip(requests, lines, strict=True)
                    return [protocol.decode_reply(str(request[0]), line) for request, line in pairs]
                except protocol.Rejected as error:
                    rejection = error  # a sound reply, so the connection stays
        except LinkError:
            self._failed()
            raise
        raise rejection
