"""One client's TCP connection: cutting the stream into messages, within limits."""

from __future__ import annotations

import asyncio
import logging
import socket
from typing import TYPE_CHECKING, Final

from records.ca import wire
from records.ca.server.outbox import EVENT_BACKLOG, Outbox
from records.ca.server.session import HANDLERS, Session

if TYPE_CHECKING:
    from records.ca.server.server import Server

log = logging.getLogger(__name__)

# A client with this much unread is not listened to until it has caught up.
REPLY_BACKLOG: Final = 2 * EVENT_BACKLOG
_unpack_header: Final = wire.HEADER.unpack_from


class Circuit(asyncio.BufferedProtocol):
    """Reads one client's TCP stream, and passes each whole message to its session."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._partial = bytearray()
        self._needed = 0  # bytes that `_partial` must have before it is worth another look
        self._congested = False
        self._stalled = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        sock = transport.get_extra_info("socket")
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._outbox = Outbox(transport)
        self.session = Session(self._server, self._outbox, transport.get_extra_info("peername") or ("", 0))
        self._server.circuits.add(self)
        if self.session.client.address in self._server.settings.ignored:
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.circuits.discard(self)
        self.session.close()

    def close(self) -> None:
        self._outbox.hang_up()

    def pause_writing(self) -> None:
        self._congested = True
        self._outbox.set_congested(True)

    def resume_writing(self) -> None:
        self._congested = False
        if self._stalled:
            self._stalled = False
            self._transport.resume_reading()
            asyncio.get_running_loop().call_soon(self._carry_on)
        self._outbox.set_congested(False)

    def _carry_on(self) -> None:
        if not self._transport.is_closing():
            self.buffer_updated(0)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._server.receive_buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._partial:
            self._partial += self._server.receive_buffer[:nbytes]
            if len(self._partial) < self._needed:
                return
            data = bytes(self._partial)
            self._partial.clear()
        else:
            data = bytes(self._server.receive_buffer[:nbytes])
        self._outbox.expect_flush()
        try:
            used = self._dispatch(data)
        except wire.ProtocolError as error:
            log.warning("closing the circuit of %s: %s", self.session.client, error)
            self.close()
            return
        except Exception:
            log.exception("closing the circuit of %s after a fault", self.session.client)
            self.close()
            return
        if used < len(data):
            self._partial += memoryview(data)[used:]
        self._outbox.flush()

    def _dispatch(self, data: bytes) -> int:
        """Act on the whole messages in `data`, and say how many bytes they took."""
        session, at, available = self.session, 0, len(data)
        self._needed = 0
        while at + 16 <= available:
            if self._congested and self._transport.get_write_buffer_size() > REPLY_BACKLOG:
                self._stalled = True
                self._transport.pause_reading()
                break
            command, size, data_type, count, first, second = _unpack_header(data, at)
            start = at + 16
            if size == 0xFFFF:
                if start + 8 > available:
                    break
                size, count = wire.EXTENSION.unpack_from(data, start)
                start += 8
            if start + size > available:
                session.check_size(command, size, first)
                self._needed = start + size - at
                break
            at = start + size
            handler = HANDLERS.get(command)
            if handler is None:
                raise wire.ProtocolError(f"unknown command {command}")
            handler(session, command, data_type, count, first, second, data[start:at])
        return at
