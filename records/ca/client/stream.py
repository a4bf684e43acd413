"""The client's TCP connection to one server: framing, batching, and noticing that it has died."""

import asyncio
import contextlib
import socket
from typing import Final

from records.ca import wire
from records.ca.client.bursts import Router
from records.ca.client.errors import log
from records.ca.settings import Address
from records.ca.wire import ProtocolError

MAX_PAYLOAD: Final = 1 << 28
MAX_UNSENT: Final = 1 << 26
_ECHO: Final = wire.message(wire.ECHO)
_ECHO_TIMEOUT: Final = 5.0
_WORTH_ROUTING: Final = 128  # bytes; fewer are quicker to handle singly
_LARGE: Final = 1 << 14
_FULL_READ: Final = 1 << 17  # after a read this large, more is probably waiting
_unpack_header: Final = wire.HEADER.unpack_from


class Stream(asyncio.BufferedProtocol):
    """Connects at once. What is sent meanwhile waits."""

    def __init__(self, address: Address, timeout: float, receive_buffer: memoryview) -> None:
        self.address = address
        self.router = Router()
        self.closed = False
        self._timeout = timeout
        self._receive_buffer = receive_buffer
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._unsent: list[bytes] = []
        self._partial = bytearray()
        self._needed = 0  # bytes that `_partial` must have before it is worth another look
        self._heard_at = self._loop.time()
        self._echoed = self._finishing = False
        self._watchdog: asyncio.Handle | None = None
        self._rest: asyncio.Handle | None = None
        self._over = asyncio.Event()
        self.task = self._loop.create_task(self._connect())

    def handle(self, command: int, data_type: int, count: int, a: int, b: int, payload: bytes) -> None:
        """Act on a message. Raises ProtocolError."""
        raise NotImplementedError

    def ended(self, reason: str) -> None:
        raise NotImplementedError

    def is_waiting(self) -> bool:
        """Whether somebody waits for a reply, so that reading must not rest."""
        raise NotImplementedError

    @property
    def congested(self) -> bool:
        return self._transport is not None and self._transport.get_write_buffer_size() > MAX_UNSENT

    def send(self, message: bytes) -> None:
        if not self._unsent:
            self._loop.call_soon(self._flush)
        self._unsent.append(message)

    def close(self, reason: str) -> None:
        if self.closed:
            return
        self.closed = True
        for handle in (self._watchdog, self._rest, self.task):
            if handle is not None:
                handle.cancel()
        if self._transport is not None:
            self._transport.abort()
        self._over.set()
        self.ended(reason)

    async def finish(self) -> None:
        """Wait until the server has read all that was sent: closing sooner could lose a last put."""
        if self._transport is not None and not self.closed:
            self._flush()
            self._finishing = True
            with contextlib.suppress(OSError):
                self._transport.write_eof()
                await self._over.wait()

    async def _connect(self) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                await self._loop.create_connection(lambda: self, *self.address)
        except OSError as error:
            self.close(f"cannot connect: {error}")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        if self.closed:
            transport.abort()
            return
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._flush()
        self._watch()

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("the server closed the circuit" if exc is None else str(exc))

    def _flush(self) -> None:
        if self._transport is not None and self._unsent and not (self.closed or self._finishing):
            data, self._unsent = b"".join(self._unsent), []
            self._transport.write(data)
            self._wake()

    def _watch(self) -> None:
        wait = self._heard_at + self._timeout - self._loop.time()
        if self._echoed:
            log.warning("the server at %s:%d does not answer", *self.address)
            self.close("the server stopped answering")
            return
        if wait <= 0:
            self._echoed, wait = True, min(self._timeout, _ECHO_TIMEOUT)
            self._unsent.append(_ECHO)
            self._flush()
        self._watchdog = self._loop.call_later(wait, self._watch)

    def _wake(self) -> None:
        if self._rest is not None and self._transport is not None:
            self._rest.cancel()
            self._rest = None
            self._transport.resume_reading()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._receive_buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._heard_at, self._echoed = self._loop.time(), False
        data = self._receive_buffer[:nbytes]
        if self._partial:
            self._partial += data
            if len(self._partial) < self._needed:
                return
            data = memoryview(self._partial)
        try:
            self._partial = bytearray(data[self._dispatch(data) :])
        except ProtocolError as error:
            log.warning("closing the circuit to %s:%d: %s", *self.address, error)
            self.close(f"the server sent a malformed message: {error}")
        idle = nbytes < _FULL_READ and self._needed < _LARGE and not (self.closed or self.is_waiting())
        if self.router.latency and idle and self._transport is not None:
            self._transport.pause_reading()
            self._rest = self._loop.call_later(self.router.latency, self._wake)

    def _dispatch(self, data: memoryview) -> int:
        """Act on the whole messages in `data`, and say how many bytes they took."""
        at, self._needed = 0, 0
        route = bool(self.router)
        while at + 16 <= len(data) and not self.closed:
            if route and len(data) - at >= _WORTH_ROUTING:
                others, used = self.router.deliver(data[at:])
                for offset in others:
                    self._handle_at(data, at + offset)
                at, route = at + used, False
                continue
            end = self._handle_at(data, at)
            if end == at:
                break
            at, route = end, end - at >= _LARGE and bool(self.router)  # the router stops at large arrays
        return at

    def _handle_at(self, data: memoryview, at: int) -> int:
        """Where the next message starts, or `at` if this one is not whole."""
        command, size, data_type, count, first, second = _unpack_header(data, at)
        start = at + 16
        if size == 0xFFFF:
            if start + 8 > len(data):
                return at
            size, count = wire.EXTENSION.unpack_from(data, start)
            start += 8
        if size % 8 or size > MAX_PAYLOAD:
            raise ProtocolError(f"a payload of {size} bytes is unaligned or over {MAX_PAYLOAD}")
        if start + size > len(data):
            self._needed = start + size - at
            return at
        if not self.closed:
            self.handle(command, data_type, count, first, second, bytes(data[start : start + size]))
        return int(start + size)
