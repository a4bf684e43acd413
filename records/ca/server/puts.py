"""One client's puts: in order on each channel, and always answered if they ask to be."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Final

from records.ca import dbr, wire
from records.ca.server.channel import HeldReads, ServerChannel
from records.ca.wire import ProtocolError
from records.core.access import ClientIdentity
from records.core.channel import Channel
from records.core.errors import PutError

if TYPE_CHECKING:
    from records.ca.server.server import Server

MAX_QUEUED_PUTS: Final = 1000  # on one channel, behind an unfinished put-callback
MAX_QUEUED_BYTES: Final = 64 << 20  # of all the queued puts of one client
_OVERHEAD: Final = 200  # bytes that a queued put takes besides its value


@dataclass(slots=True)
class Put:
    """A client's write request, with its value decoded."""

    command: int
    data_type: int
    count: int
    tag: int
    value: Any
    size: int

    @classmethod
    def parse(cls, command: int, data_type: int, count: int, tag: int, payload: bytes) -> Put:
        if data_type > dbr.PUT_ACKS:
            raise ProtocolError(f"there is no DBR type {data_type} to write")
        try:
            value = dbr.written_value(data_type, count, payload)
        except ValueError as error:
            raise ProtocolError(str(error)) from None
        return cls(command, data_type, count, tag, value, len(payload) + _OVERHEAD)

    def must_wait(self, server_channel: ServerChannel) -> bool:
        """A plain put, such as a STOP, waits only until the put-callback before it has been written."""
        return server_channel.notify is not None and (
            self.command == wire.WRITE_NOTIFY or not server_channel.notify.written
        )


class Puts:
    """Starts one client's puts, and queues those that must wait for a put-callback."""

    def __init__(self, server: Server, client: ClientIdentity, send: Callable[[bytes], None]) -> None:
        self._server = server
        self._client = client
        self._send = send
        self._queued_bytes = 0

    def submit(self, server_channel: ServerChannel, put: Put) -> None:
        if server_channel.held is not None:  # they were asked for first
            server_channel.held.release()
        if not server_channel.queue and not put.must_wait(server_channel):
            self._start(server_channel, put)
        elif (
            len(server_channel.queue or ()) >= MAX_QUEUED_PUTS
            or self._queued_bytes + put.size > MAX_QUEUED_BYTES
        ):
            self._end(server_channel, put, wire.ECA_PUTCBINPROG, "too many puts are waiting")
        else:
            server_channel.queue = server_channel.queue or deque()
            server_channel.queue.append(put)
            self._queued_bytes += put.size

    def abandon(self, server_channel: ServerChannel) -> None:
        """The channel is closed."""
        self._queued_bytes -= sum(put.size for put in server_channel.queue or ())
        server_channel.queue = None
        if server_channel.held is not None:
            server_channel.held.release()
        server_channel.closed = True
        if server_channel.notify is not None:
            server_channel.notify.cancel()

    def _start(self, server_channel: ServerChannel, put: Put) -> None:
        channel = server_channel.channel
        if not server_channel.rights & wire.CAN_WRITE:
            self._end(server_channel, put, wire.ECA_NOWTACCESS, channel.name)
            return
        is_acknowledgement = put.data_type >= dbr.PUT_ACKT
        if not is_acknowledgement:
            for observe in self._server.put_observers:
                observe(self._client, channel, put.value)
            if put.command == wire.WRITE_NOTIFY:
                self._start_notify(server_channel, put)
                return
        try:
            if is_acknowledgement:
                _acknowledge(channel, put)
            else:
                channel.put(put.value)
        except PutError as error:
            self._end(server_channel, put, wire.ECA_PUTFAIL, str(error))
        else:
            if is_acknowledgement:
                self._end(server_channel, put, wire.ECA_NORMAL, "")
            elif (channel.record.PACT or channel.record.policy is not None) and channel.processes:
                self._watch(server_channel, put)

    def _watch(self, server_channel: ServerChannel, put: Put) -> None:
        """A plain put can still fail after it has returned, if its device support is async."""
        held: HeldReads | None = None

        def done(error: str | None) -> None:
            if error is not None and not server_channel.closed:
                self._end(server_channel, put, wire.ECA_PUTFAIL, error)
            if held is not None:
                server_channel.channel.record.db.defer(held.release)  # once the cycle has ended

        if server_channel.held is not None:
            server_channel.held.release()
        if server_channel.channel.record.watch_write(done):
            held = server_channel.held = HeldReads(server_channel)

    def _start_notify(self, server_channel: ServerChannel, put: Put) -> None:
        finished = False

        def done(error: str | None) -> None:
            nonlocal finished
            finished = True
            server_channel.notify = None
            if server_channel.closed:
                return
            if error and server_channel.channel.record.has_python_device:
                self._send(
                    server_channel.put_failure_reason(wire.ECA_PUTFAIL, put.data_type, put.count, error)
                )
            self._end(
                server_channel, put, wire.ECA_NORMAL if error is None else wire.ECA_PUTFAIL, error or ""
            )
            if server_channel.queue:
                server_channel.channel.record.db.defer(lambda: self._drain(server_channel))

        notify = server_channel.channel.put_notify(put.value, done)
        if not finished:
            server_channel.notify = notify

    def _drain(self, server_channel: ServerChannel) -> None:
        while server_channel.queue and not server_channel.queue[0].must_wait(server_channel):
            put = server_channel.queue.popleft()
            self._queued_bytes -= put.size
            self._start(server_channel, put)

    def _end(self, server_channel: ServerChannel, put: Put, status: int, reason: str) -> None:
        if put.command == wire.WRITE_NOTIFY:
            self._send(wire.message(put.command, b"", put.data_type, put.count, status, put.tag))
        elif status != wire.ECA_NORMAL:
            self._send(
                server_channel.error_reply(status, put.command, put.data_type, put.count, put.tag, reason)
            )


def _acknowledge(channel: Channel, put: Put) -> None:
    channel.check_enabled()
    if put.count != 1:
        raise PutError("an acknowledgement is one value")
    if put.data_type == dbr.PUT_ACKS:
        channel.record.acknowledge(put.value)
    else:
        channel.record.acknowledge_transients(put.value)
