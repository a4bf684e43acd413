"""What a server circuit has to send, and its subscriptions."""

from __future__ import annotations

import asyncio
from typing import Final

from records.ca import dbr, wire
from records.core.channel import Channel
from records.core.errors import ConversionError
from records.core.monitor import Monitor

# A client this far behind gets no more events until it has caught up, and then each PV's latest.
EVENT_BACKLOG: Final = 8 << 20


def value_reply(command: int, channel: Channel, data_type: int, count: int, tag: int, status: int) -> bytes:
    """A read reply or an event. With a bad `status`, or no value to be had, it has the reason and zeros."""
    if status == wire.ECA_NORMAL:
        try:
            count, payload = dbr.read(channel, data_type, count)
            return wire.message(command, payload, data_type, count, status, tag)
        except ConversionError:
            status = wire.ECA_GETFAIL
    return wire.message(command, bytes(dbr.size_of(data_type, count)), data_type, count, status, tag)


class Outbox:
    """Collects a circuit's messages and writes them once in each turn of the event loop."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.buffer = bytearray()
        self.subscriptions: set[Subscription] = set()
        self.held = False
        self.owed: dict[Subscription, None] = {}  # changed while events were held
        self._transport = transport
        self._loop = asyncio.get_running_loop()
        self._scheduled = False
        self._congested = False
        self._switched_off = False
        transport.set_write_buffer_limits(EVENT_BACKLOG, EVENT_BACKLOG // 8)

    def send(self, data: bytes) -> None:
        self.buffer += data
        if len(self.buffer) > EVENT_BACKLOG:
            self.flush()
        elif not self._scheduled:
            self.wake()

    def wake(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self.flush)

    def expect_flush(self) -> None:
        """The caller is about to call `flush`, so the event loop need not."""
        self._scheduled = True

    def flush(self) -> None:
        self._scheduled = False
        if self.buffer:
            data = bytes(self.buffer)
            self.buffer.clear()
            if not self._transport.is_closing():
                self._transport.write(data)

    def set_congested(self, congested: bool) -> None:
        self._congested = congested
        self._update_hold()

    def switch_events(self, on: bool) -> None:
        """The client's own flow control."""
        self._switched_off = not on
        self._update_hold()

    def _update_hold(self) -> None:
        held = self._congested or self._switched_off
        if held == self.held:
            return
        self.held = held
        for subscription in self.subscriptions:
            subscription.choose_path()
        if not held:
            owed, self.owed = self.owed, {}
            for subscription in owed:
                subscription.notify(subscription.mask)

    def hang_up(self) -> None:
        self.flush()
        self._transport.abort()


class Subscription(Monitor):
    """A client's monitor on one channel, with the data type and event mask that it asked for."""

    __slots__ = ("_direct", "_outbox", "channel", "count", "data_type", "readable", "tag")

    def __init__(
        self,
        outbox: Outbox,
        channel: Channel,
        data_type: int,
        count: int,
        tag: int,
        mask: int,
        readable: bool,
    ) -> None:
        super().__init__(mask)
        self._outbox = outbox
        self.channel = channel
        self.data_type = data_type
        self.count = count
        self.tag = tag
        self.readable = readable
        pack = dbr.direct_packer(channel, data_type)
        self._direct = pack is not None
        if pack is not None:
            self.pack = pack
            size = dbr.size_of(data_type, 1)
            self.header = wire.HEADER.pack(wire.EVENT_ADD, size, data_type, 1, wire.ECA_NORMAL, tag)

    def start(self) -> None:
        self._outbox.subscriptions.add(self)
        self.choose_path()
        self.channel.watch(self)
        self._send()

    def cancel(self) -> None:
        self.channel.unwatch(self)
        self._outbox.subscriptions.discard(self)
        self._outbox.owed.pop(self, None)

    def set_readable(self, readable: bool) -> None:
        if readable != self.readable:
            self.readable = readable
            self.choose_path()
            self._send()

    def choose_path(self) -> None:
        self.out = self._outbox.buffer if self._direct and self.readable and not self._outbox.held else None

    def wake(self) -> None:
        self._outbox.wake()

    def notify(self, events: int) -> None:
        if self.readable:
            self._send()

    def _send(self) -> None:
        if self._outbox.held:
            self._outbox.owed[self] = None
        else:
            status = wire.ECA_NORMAL if self.readable else wire.ECA_NORDACCESS
            reply = value_reply(wire.EVENT_ADD, self.channel, self.data_type, self.count, self.tag, status)
            self._outbox.send(reply)
