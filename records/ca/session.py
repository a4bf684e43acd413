"""What the server does with one client's requests."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Final

import caproto

from records.ca import dbr, wire
from records.ca.outbox import Outbox, Subscription, value_reply
from records.ca.search import search_reply
from records.ca.settings import Address
from records.ca.wire import ProtocolError
from records.channel import Channel
from records.convert import decode, encode
from records.errors import PutError
from records.notify import Notify

if TYPE_CHECKING:
    from records.ca.server import Server

MAX_SMALL_PAYLOAD: Final = 16_384  # of any message but a put to a large array
MAX_QUEUED_PUTS: Final = 1000  # on one channel, behind an unfinished put-callback
MAX_QUEUED_BYTES: Final = 64 << 20  # of all the queued puts of one client
MAX_NAME: Final = 512
_VERSION: Final = bytes(caproto.VersionResponse(wire.MINOR_VERSION))
_ECHO: Final = bytes(caproto.EchoResponse())


@dataclass(slots=True)
class Client:
    """Who is at the other end. The user and host names are the client's own word."""

    address: str
    port: int
    user: str = ""
    host: str = ""

    def __str__(self) -> str:
        return f"{self.user!r} at {self.address}:{self.port}"


@dataclass(slots=True)
class _Put:
    command: int
    data_type: int
    count: int
    tag: int
    value: Any
    size: int


class _Open:
    """A channel that the client has connected."""

    __slots__ = ("channel", "cid", "notify", "queue", "rights", "sid", "subscriptions")

    def __init__(self, channel: Channel, cid: int, sid: int, rights: int) -> None:
        self.channel = channel
        self.cid = cid
        self.sid = sid
        self.rights = rights
        self.subscriptions: tuple[Subscription, ...] = ()
        self.notify: Notify | None = None  # the unfinished put-callback
        self.queue: deque[_Put] | None = None  # later puts, which must not overtake it


class Session:
    def __init__(self, server: Server, outbox: Outbox, peer: Address) -> None:
        self.client = Client(*peer)
        self._server = server
        self._outbox = outbox
        self._send = outbox.send
        self._open: dict[int, _Open] = {}
        self._next_sid = 0
        self._queued_bytes = 0
        self._send(_VERSION)

    @property
    def channel_count(self) -> int:
        return len(self._open)

    def close(self) -> None:
        for opened in self._open.values():
            self._release(opened)
        self._open.clear()

    def refresh_rights(self) -> None:
        for opened in self._open.values():
            rights = self._server.rights(opened.channel, self.client)
            if rights != opened.rights:
                opened.rights = rights
                self._send(wire.message(wire.ACCESS_RIGHTS, first=opened.cid, second=rights))
                for subscription in opened.subscriptions:
                    subscription.set_readable(bool(rights & wire.CAN_READ))

    def check_size(self, command: int, size: int, sid: int) -> None:
        """Refuse a message by its header, before its payload has been received."""
        limit = MAX_SMALL_PAYLOAD
        if command in (wire.WRITE, wire.WRITE_NOTIFY):
            channel = self._find(sid).channel
            # Room for every element as text, unless that would make a large numeric array five times larger.
            as_text = channel.capacity < 100_000 or dbr.native_type(channel.dbf) == dbr.DBR_STRING
            limit += channel.capacity * (40 if as_text else 8)
        if size > limit:
            raise ProtocolError(
                f"a payload of {size} bytes is over the limit of {limit} for command {command}"
            )

    def handle(
        self, command: int, data_type: int, count: int, first: int, second: int, payload: bytes
    ) -> None:
        handler = _HANDLERS.get(command)
        if handler is None:
            raise ProtocolError(f"unknown command {command}")
        handler(self, command, data_type, count, first, second, payload)

    def _find(self, sid: int) -> _Open:
        try:
            return self._open[sid]
        except KeyError:
            raise ProtocolError(f"no channel has the id {sid}") from None

    def _complain(self, opened: _Open, status: int, request: tuple[int, int, int, int], text: str) -> None:
        command, data_type, count, tag = request
        header = wire.HEADER.pack(command, 0, data_type, min(count, 0xFFFE), opened.sid, tag)
        self._send(wire.message(wire.ERROR, header + encode(text)[:400] + b"\0", 0, 0, opened.cid, status))

    # Each handler gets a message's fields; the last two integers mean what its command says.

    def _on_version(self, command: int, priority: int, minor: int, a: int, b: int, payload: bytes) -> None:
        """Priorities are not used: one thread serves everyone in turn."""

    def _on_echo(self, command: int, data_type: int, count: int, a: int, b: int, payload: bytes) -> None:
        self._send(_ECHO if command == wire.ECHO else wire.message(command, b"", data_type, count, a, b))

    def _on_flow(self, command: int, data_type: int, count: int, a: int, b: int, payload: bytes) -> None:
        self._outbox.switch_events(command == wire.EVENTS_ON)

    def _on_name(self, command: int, data_type: int, count: int, a: int, b: int, payload: bytes) -> None:
        name = decode(payload)
        if len(name) > MAX_NAME:
            raise ProtocolError(f"a user or host name is longer than {MAX_NAME} characters")
        if self._open:
            return  # as in base, a client cannot become somebody else once it has channels
        if command == wire.CLIENT_NAME:
            self.client.user = name
        else:
            self.client.host = name

    def _on_search(self, command: int, reply: int, minor: int, cid: int, tag: int, payload: bytes) -> None:
        if self._server.find(decode(payload)) is not None:
            self._send(search_reply(self._server.port, tag))
        elif reply == caproto.DO_REPLY:
            self._send(wire.message(wire.NOT_FOUND, b"", reply, minor, cid, tag))

    def _on_create(
        self, command: int, data_type: int, count: int, cid: int, minor: int, payload: bytes
    ) -> None:
        channel = self._server.find(decode(payload))
        if channel is None:
            self._send(bytes(caproto.CreateChFailResponse(cid)))
            return
        sid = self._next_sid = (self._next_sid + 1) & 0xFFFF_FFFF
        opened = self._open[sid] = _Open(channel, cid, sid, self._server.rights(channel, self.client))
        self._send(
            wire.message(wire.ACCESS_RIGHTS, first=cid, second=opened.rights)
            + wire.message(command, b"", dbr.native_type(channel.dbf), channel.capacity, cid, sid)
        )

    def _on_clear(self, command: int, data_type: int, count: int, sid: int, cid: int, payload: bytes) -> None:
        self._release(self._find(sid))
        del self._open[sid]
        self._send(wire.message(command, b"", data_type, count, sid, cid))

    def _release(self, opened: _Open) -> None:
        for subscription in opened.subscriptions:
            subscription.cancel()
        self._queued_bytes -= sum(put.size for put in opened.queue or ())
        opened.queue = None
        if opened.notify is not None:
            opened.notify.cancel()

    def _check_read(self, opened: _Open, command: int, data_type: int, count: int, tag: int) -> bool:
        if not dbr.is_readable(data_type):
            raise ProtocolError(f"there is no DBR type {data_type} to read")
        if count > opened.channel.capacity:
            self._complain(opened, wire.ECA_BADCOUNT, (command, data_type, count, tag), opened.channel.name)
            return False
        return True

    def _on_read(self, command: int, data_type: int, count: int, sid: int, tag: int, payload: bytes) -> None:
        opened = self._find(sid)
        if self._check_read(opened, command, data_type, count, tag):
            readable = bool(opened.rights & wire.CAN_READ)
            self._send(value_reply(command, opened.channel, data_type, count, tag, readable))

    def _on_subscribe(
        self, command: int, data_type: int, count: int, sid: int, tag: int, payload: bytes
    ) -> None:
        opened = self._find(sid)
        if len(payload) < 14:
            raise ProtocolError("a subscription has no event mask")
        if self._check_read(opened, command, data_type, count, tag):
            mask, readable = payload[13], bool(opened.rights & wire.CAN_READ)
            subscription = Subscription(self._outbox, opened.channel, data_type, count, tag, mask, readable)
            opened.subscriptions += (subscription,)
            subscription.start()

    def _on_cancel(
        self, command: int, data_type: int, count: int, sid: int, tag: int, payload: bytes
    ) -> None:
        opened = self._find(sid)
        found = next((each for each in opened.subscriptions if each.tag == tag), None)
        if found is None:
            self._complain(opened, wire.ECA_BADMONID, (command, data_type, count, tag), opened.channel.name)
            return
        found.cancel()
        opened.subscriptions = tuple(each for each in opened.subscriptions if each is not found)
        self._send(wire.message(wire.EVENT_ADD, b"", found.data_type, found.count, sid, tag))

    def _on_write(self, command: int, data_type: int, count: int, sid: int, tag: int, payload: bytes) -> None:
        opened = self._find(sid)
        if data_type > dbr.PUT_ACKS:
            raise ProtocolError(f"there is no DBR type {data_type} to write")
        try:
            put = _Put(
                command, data_type, count, tag, dbr.written_value(data_type, count, payload), len(payload)
            )
        except ValueError as error:
            raise ProtocolError(str(error)) from None
        busy = opened.notify is not None and (command == wire.WRITE_NOTIFY or not opened.notify.written)
        if not busy and not opened.queue:
            self._put(opened, put)
        elif len(opened.queue or ()) >= MAX_QUEUED_PUTS or self._queued_bytes + put.size > MAX_QUEUED_BYTES:
            self._put_ended(opened, put, wire.ECA_PUTCBINPROG, "too many puts are waiting")
        else:
            opened.queue = opened.queue or deque()
            opened.queue.append(put)
            self._queued_bytes += put.size

    def _put(self, opened: _Open, put: _Put) -> None:
        channel = opened.channel
        is_acknowledgement = put.data_type >= dbr.PUT_ACKT
        if not opened.rights & wire.CAN_WRITE:
            self._put_ended(opened, put, wire.ECA_NOWTACCESS, channel.name)
            return
        if not is_acknowledgement:
            for observe in self._server.put_observers:
                observe(self.client, channel, put.value)
        if put.command == wire.WRITE_NOTIFY and not is_acknowledgement:
            self._put_notify(opened, put)
            return
        try:
            if is_acknowledgement:
                self._acknowledge(channel, put)
            else:
                channel.put(put.value)
        except PutError as error:
            self._put_ended(opened, put, wire.ECA_PUTFAIL, str(error))
        else:
            self._put_ended(opened, put, wire.ECA_NORMAL, "")

    @staticmethod
    def _acknowledge(channel: Channel, put: _Put) -> None:
        channel.check_enabled()
        if put.count != 1:
            raise PutError("an acknowledgement is one value")
        if put.data_type == dbr.PUT_ACKS:
            channel.record.acknowledge(put.value)
        else:
            channel.record.acknowledge_transients(put.value)

    def _put_notify(self, opened: _Open, put: _Put) -> None:
        finished = False

        def done(error: str | None) -> None:
            nonlocal finished
            finished = True
            opened.notify = None
            self._put_ended(opened, put, wire.ECA_NORMAL if error is None else wire.ECA_PUTFAIL, error or "")
            if opened.queue:
                opened.channel.record.db.defer(lambda: self._drain(opened))

        notify = opened.channel.put_notify(put.value, done)
        if not finished:
            opened.notify = notify

    def _drain(self, opened: _Open) -> None:
        while opened.queue:
            waiting = opened.notify
            if waiting is not None and (opened.queue[0].command == wire.WRITE_NOTIFY or not waiting.written):
                return
            put = opened.queue.popleft()
            self._queued_bytes -= put.size
            self._put(opened, put)

    def _put_ended(self, opened: _Open, put: _Put, status: int, reason: str) -> None:
        if put.command == wire.WRITE_NOTIFY:
            self._send(wire.message(put.command, b"", put.data_type, put.count, status, put.tag))
        elif status != wire.ECA_NORMAL:
            self._complain(opened, status, (put.command, put.data_type, put.count, put.tag), reason)


_HANDLERS: Final[dict[int, Callable[[Session, int, int, int, int, int, bytes], None]]] = {
    wire.VERSION: Session._on_version,
    wire.EVENT_ADD: Session._on_subscribe,
    wire.EVENT_CANCEL: Session._on_cancel,
    wire.WRITE: Session._on_write,
    wire.SEARCH: Session._on_search,
    wire.EVENTS_OFF: Session._on_flow,
    wire.EVENTS_ON: Session._on_flow,
    wire.READ_SYNC: Session._on_echo,
    wire.CLEAR_CHANNEL: Session._on_clear,
    wire.READ_NOTIFY: Session._on_read,
    wire.CREATE_CHANNEL: Session._on_create,
    wire.WRITE_NOTIFY: Session._on_write,
    wire.CLIENT_NAME: Session._on_name,
    wire.HOST_NAME: Session._on_name,
    wire.ECHO: Session._on_echo,
}
