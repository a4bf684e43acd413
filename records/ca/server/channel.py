"""What the server keeps for each channel that a client has connected."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Final

from records.ca import wire
from records.core.convert import encode
from records.core.external import external_of

if TYPE_CHECKING:
    from records.ca.server.outbox import Subscription
    from records.ca.server.puts import Put
    from records.core.channel import Channel
    from records.core.notify import Notify

HOLD_SECONDS: Final = 0.25  # well within the second for which clients wait by default
_MAX_HELD: Final = 100
_MAX_ERROR_TEXT: Final = 400


class ServerChannel:
    """One client's connection to a PV: its ids, access rights, subscriptions and queued puts."""

    __slots__ = (
        "channel",
        "cid",
        "closed",
        "held",
        "notify",
        "polled",
        "queue",
        "rights",
        "sid",
        "subscriptions",
    )

    def __init__(self, channel: Channel, cid: int, sid: int, rights: int) -> None:
        self.channel = channel
        self.cid = cid
        self.sid = sid
        self.rights = rights
        self.closed = False
        external = external_of(channel)
        self.polled = external if external is not None and external.is_polled else None
        self.subscriptions: tuple[Subscription, ...] = ()
        self.notify: Notify | None = None  # the unfinished put-callback
        self.queue: deque[Put] | None = None  # later puts, which must not overtake it
        self.held: HeldReads | None = None

    def error_reply(
        self, status: int, command: int, data_type: int, count: int, tag: int, text: str
    ) -> bytes:
        """The error message about a request on this channel."""
        return wire.message(
            wire.ERROR, self._about(command, data_type, count, tag, text), 0, 0, self.cid, status
        )

    def put_failure_reason(self, status: int, data_type: int, count: int, text: str) -> bytes:
        """The reason why the put-callback answered next has failed, for which its reply has no room.

        It poses as the failure of a plain put, which libca and Java clients print. After an error message
        about the put-callback itself, Java clients would never call back.
        """
        payload = self._about(wire.WRITE, data_type, count, self.cid, text)
        return wire.message(wire.ERROR, payload, wire.EXPLAINS_REPLY, 0, self.cid, status)

    def _about(self, command: int, data_type: int, count: int, tag: int, text: str) -> bytes:
        request = wire.HEADER.pack(command, 0, data_type, min(count, 0xFFFE), self.sid, tag)
        return request + encode(text)[:_MAX_ERROR_TEXT] + b"\0"


class HeldReads:
    """A client's reads of a channel, while a device has yet to take or refuse that client's plain put.

    caput reads the value back and exits, so it would miss a refusal that came after the answer.
    """

    def __init__(self, server_channel: ServerChannel) -> None:
        self._server_channel = server_channel
        self._replies: list[Callable[[], None]] = []
        self._timer = asyncio.get_running_loop().call_later(HOLD_SECONDS, self.release)

    def add(self, reply: Callable[[], None]) -> None:
        self._replies.append(reply)
        if len(self._replies) >= _MAX_HELD:
            self.release()

    def release(self) -> None:
        self._timer.cancel()
        if self._server_channel.held is self:
            self._server_channel.held = None
            for reply in self._replies:
                reply()
