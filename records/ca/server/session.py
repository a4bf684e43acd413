"""What the server does with one client's requests."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Final

import caproto

from records.ca import dbr, wire
from records.ca.server.channel import ServerChannel
from records.ca.server.outbox import Outbox, Subscription, value_reply
from records.ca.server.puts import Put, Puts
from records.ca.settings import Address
from records.ca.wire import ProtocolError
from records.core.access import ClientIdentity
from records.core.convert import decode

if TYPE_CHECKING:
    from records.ca.server.server import Server

MAX_SMALL_PAYLOAD: Final = 16_384  # of any message but a put to a large array
MAX_NAME: Final = 512
MAX_CHANNELS: Final = 1_000_000  # of one client, and as many subscriptions
MAX_SUBSCRIPTIONS: Final = 1000  # on one channel
MAX_POLLS: Final = 1000  # reads of one client that wait for a PVGroup's getters
_VERSION: Final = bytes(caproto.VersionResponse(wire.MINOR_VERSION))
_ECHO: Final = bytes(caproto.EchoResponse())


class Session:
    """One client's identity and channels, with a handler for each kind of request."""

    def __init__(self, server: Server, outbox: Outbox, peer: Address) -> None:
        self.client = ClientIdentity(*peer)
        self._server = server
        self._outbox = outbox
        self._send = outbox.send
        self._open: dict[int, ServerChannel] = {}
        self._next_sid = 0
        self._puts = Puts(server, self.client, outbox.send)
        self._polls = 0
        self._send(_VERSION)

    @property
    def channel_count(self) -> int:
        return len(self._open)

    def close(self) -> None:
        for server_channel in self._open.values():
            self._release(server_channel)
        self._open.clear()

    def refresh_rights(self) -> None:
        for server_channel in self._open.values():
            rights = self._server.rights(server_channel.channel, self.client)
            if rights != server_channel.rights:
                server_channel.rights = rights
                self._send(wire.message(wire.ACCESS_RIGHTS, first=server_channel.cid, second=rights))
                for subscription in server_channel.subscriptions:
                    subscription.set_readable(bool(rights & wire.CAN_READ))

    def check_size(self, command: int, size: int, sid: int) -> None:
        """Refuse a message by its header, before its payload has been received."""
        limit = MAX_SMALL_PAYLOAD
        if command in (wire.WRITE, wire.WRITE_NOTIFY):
            channel = self._find(sid).channel
            # Room for every element as text, unless that would make a large numeric array five times larger.
            as_text = channel.capacity <= dbr.MAX_AS_TEXT or dbr.native_type(channel.dbf) == dbr.DBR_STRING
            limit += channel.capacity * (40 if as_text else 8)
        if size > limit:
            raise ProtocolError(
                f"a payload of {size} bytes is over the limit of {limit} for command {command}"
            )

    def _find(self, sid: int) -> ServerChannel:
        try:
            return self._open[sid]
        except KeyError:
            raise ProtocolError(f"no channel has the id {sid}") from None

    # Each handler gets a message's fields; the last two integers mean what its command says.

    def _on_version(self, command: int, priority: int, minor: int, a: int, b: int, payload: bytes) -> None:
        """Priorities are not used: one thread serves everyone in turn."""
        if (a, b) == wire.RELAY_MARK:  # another of our servers, whose searches reach us by UDP
            self._outbox.hang_up()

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
            self._send(wire.search_reply(self._server.port, tag))
        elif reply == caproto.DO_REPLY:
            self._send(wire.message(wire.NOT_FOUND, b"", reply, minor, cid, tag))

    def _on_create(
        self, command: int, data_type: int, count: int, cid: int, minor: int, payload: bytes
    ) -> None:
        channel = self._server.find(decode(payload))
        if channel is None or len(self._open) >= MAX_CHANNELS:
            self._send(bytes(caproto.CreateChFailResponse(cid)))
            return
        sid = self._next_sid = (self._next_sid + 1) & 0xFFFF_FFFF
        server_channel = self._open[sid] = ServerChannel(
            channel, cid, sid, self._server.rights(channel, self.client)
        )
        self._send(
            wire.message(wire.ACCESS_RIGHTS, first=cid, second=server_channel.rights)
            + wire.message(command, b"", dbr.native_type(channel.dbf), channel.capacity, cid, sid)
        )

    def _on_clear(self, command: int, data_type: int, count: int, sid: int, cid: int, payload: bytes) -> None:
        self._release(self._find(sid))
        del self._open[sid]
        self._send(wire.message(command, b"", data_type, count, sid, cid))

    def _release(self, server_channel: ServerChannel) -> None:
        for subscription in server_channel.subscriptions:
            subscription.cancel()
        self._puts.abandon(server_channel)

    def _check_read(
        self, server_channel: ServerChannel, command: int, data_type: int, count: int, tag: int
    ) -> bool:
        if not dbr.is_readable(data_type):
            raise ProtocolError(f"there is no DBR type {data_type} to read")
        channel = server_channel.channel
        if count > channel.capacity:
            status = wire.ECA_BADCOUNT
        elif channel.is_array and dbr.is_too_much_text(channel, data_type, count):
            status = wire.ECA_TOLARGE
        else:
            return True
        self._send(server_channel.error_reply(status, command, data_type, count, tag, channel.name))
        return False

    def _on_read(self, command: int, data_type: int, count: int, sid: int, tag: int, payload: bytes) -> None:
        server_channel = self._find(sid)
        if not self._check_read(server_channel, command, data_type, count, tag):
            return
        if server_channel.held is not None:
            server_channel.held.add(partial(self._reply, server_channel, command, data_type, count, tag))
        elif server_channel.polled is None or not server_channel.rights & wire.CAN_READ:
            self._reply(server_channel, command, data_type, count, tag)
        elif self._polls >= MAX_POLLS:
            self._reply(server_channel, command, data_type, count, tag, wire.ECA_GETFAIL)
        else:
            self._polls += 1
            server_channel.polled.db.spawn(self._poll(server_channel, command, data_type, count, tag))

    async def _poll(
        self, server_channel: ServerChannel, command: int, data_type: int, count: int, tag: int
    ) -> None:
        assert server_channel.polled is not None
        fresh = await server_channel.polled.refresh()
        self._polls -= 1
        if not server_channel.closed:
            self._reply(
                server_channel, command, data_type, count, tag, wire.ECA_NORMAL if fresh else wire.ECA_GETFAIL
            )

    def _reply(
        self,
        server_channel: ServerChannel,
        command: int,
        data_type: int,
        count: int,
        tag: int,
        status: int = wire.ECA_NORMAL,
    ) -> None:
        status = status if server_channel.rights & wire.CAN_READ else wire.ECA_NORDACCESS
        reply = value_reply(command, server_channel.channel, data_type, count, tag, status)
        if command == wire.READ:  # the old form has the channel's id where the status would be
            if (status := wire.HEADER.unpack_from(reply)[4]) == wire.ECA_NORMAL:
                reply = reply[:8] + server_channel.cid.to_bytes(4) + reply[12:]
            else:
                reply = server_channel.error_reply(
                    status, command, data_type, count, tag, server_channel.channel.name
                )
        self._send(reply)

    def _on_subscribe(
        self, command: int, data_type: int, count: int, sid: int, tag: int, payload: bytes
    ) -> None:
        server_channel = self._find(sid)
        if len(payload) < 14:
            raise ProtocolError("a subscription has no event mask")
        if (
            len(server_channel.subscriptions) >= MAX_SUBSCRIPTIONS
            or len(self._outbox.subscriptions) >= MAX_CHANNELS
        ):
            problem = "too many subscriptions"
            self._send(server_channel.error_reply(wire.ECA_ALLOCMEM, command, data_type, count, tag, problem))
        elif self._check_read(server_channel, command, data_type, count, tag):
            mask, readable = payload[13], bool(server_channel.rights & wire.CAN_READ)
            subscription = Subscription(
                self._outbox, server_channel.channel, data_type, count, tag, mask, readable
            )
            server_channel.subscriptions += (subscription,)
            subscription.start()

    def _on_cancel(
        self, command: int, data_type: int, count: int, sid: int, tag: int, payload: bytes
    ) -> None:
        server_channel = self._find(sid)
        found = next((each for each in server_channel.subscriptions if each.tag == tag), None)
        if found is None:
            self._send(
                server_channel.error_reply(
                    wire.ECA_BADMONID, command, data_type, count, tag, server_channel.channel.name
                )
            )
            return
        found.cancel()
        server_channel.subscriptions = tuple(
            each for each in server_channel.subscriptions if each is not found
        )
        self._send(wire.message(wire.EVENT_ADD, b"", found.data_type, found.count, sid, tag))

    def _on_write(self, command: int, data_type: int, count: int, sid: int, tag: int, payload: bytes) -> None:
        self._puts.submit(self._find(sid), Put.parse(command, data_type, count, tag, payload))


HANDLERS: Final[dict[int, Callable[[Session, int, int, int, int, int, bytes], None]]] = {
    wire.VERSION: Session._on_version,
    wire.EVENT_ADD: Session._on_subscribe,
    wire.EVENT_CANCEL: Session._on_cancel,
    wire.READ: Session._on_read,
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
