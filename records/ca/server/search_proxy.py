"""Searching on behalf of an IOC of another make, such as base, which started first on our port.

Our UDP socket hides that IOC's from unicast searches. But it holds the TCP port, and answers there.
"""

import asyncio
import contextlib
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from typing import Final

from records.ca import wire
from records.ca.server.relay import ANNOUNCEMENT
from records.ca.settings import LOOPBACK, Address

_RETRY: Final = 2.0
_REMEMBERED: Final = 20_000  # searches: those for absent names are never answered
_MAX_UNSENT: Final = 1 << 20


class ForeignIocSearchProxy(asyncio.Protocol):
    """`reply(version, replies, client)` sends search replies as if they were ours."""

    def __init__(self, port: int, reply: Callable[[bytes, list[bytes], Address], None]) -> None:
        self._port = port
        self._reply = reply
        self._loop = asyncio.get_running_loop()
        self._task: asyncio.Task[None] | None = None
        self._transport: asyncio.Transport | None = None
        self._retry_at = 0.0
        self._asked: OrderedDict[int, tuple[bytes, Address, int]] = OrderedDict()
        self._last_id = 0
        self._partial = b""

    def ask(self, searches: list[bytes], version: bytes, client: Address) -> None:
        if self._transport is None:  # the client will ask again
            if self._loop.time() >= self._retry_at and (self._task is None or self._task.done()):
                self._task = self._loop.create_task(self._connect())
        elif self._transport.get_write_buffer_size() < _MAX_UNSENT and not self._transport.is_closing():
            self._transport.write(b"".join(self._renumber(each, version, client) for each in searches))

    def _renumber(self, search: bytes, version: bytes, client: Address) -> bytes:
        number = self._last_id = (self._last_id + 1) & 0xFFFF_FFFF
        self._asked[number] = version, client, wire.HEADER.unpack_from(search)[5]
        if len(self._asked) > _REMEMBERED:
            self._asked.popitem(last=False)
        return wire.search_request(search[16 : 16 + wire.MAX_PV_NAME], number)

    def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
        if self._transport is not None:
            self._transport.abort()

    async def _connect(self) -> None:
        self._retry_at = self._loop.time() + _RETRY
        with contextlib.suppress(OSError):
            await self._loop.create_connection(lambda: self, LOOPBACK, self._port)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport, self._partial = transport, b""
        transport.write(ANNOUNCEMENT)  # one of our own servers hangs up at this

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._asked.clear()

    def data_received(self, data: bytes) -> None:
        data, at = self._partial + data, 0
        replies: defaultdict[tuple[bytes, Address], list[bytes]] = defaultdict(list)
        for (command, _, _, _, _, number), message in wire.messages_in(data):
            at += len(message)
            if command == wire.SEARCH and number in self._asked:
                version, client, search_id = self._asked.pop(number)
                replies[version, client].append(wire.search_reply(self._port, search_id))
        self._partial = data[at:]
        for (version, client), found in replies.items():
            self._reply(version, found, client)
