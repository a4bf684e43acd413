"""A server's record of one client, and of each channel that it has connected."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING, Final

from records.ca import wire
from records.ca.guest import guest_of
from records.convert import encode

if TYPE_CHECKING:
    from records.ca.outbox import Subscription
    from records.ca.puts import Put
    from records.channel import Channel
    from records.notify import Notify

_MAX_COMPLAINT: Final = 400


@dataclass(slots=True)
class Client:
    """Who is at the other end. The user and host names are the client's own word."""

    address: str
    port: int
    user: str = ""
    host: str = ""

    def __str__(self) -> str:
        return f"{self.user!r} at {self.address}:{self.port}"


class Opened:
    __slots__ = ("channel", "cid", "notify", "polled", "queue", "rights", "sid", "subscriptions")

    def __init__(self, channel: Channel, cid: int, sid: int, rights: int) -> None:
        self.channel = channel
        self.cid = cid
        self.sid = sid
        self.rights = rights
        guest = guest_of(channel)
        self.polled = guest if guest is not None and guest.is_polled else None
        self.subscriptions: tuple[Subscription, ...] = ()
        self.notify: Notify | None = None  # the unfinished put-callback
        self.queue: deque[Put] | None = None  # later puts, which must not overtake it

    def complaint(self, status: int, command: int, data_type: int, count: int, tag: int, text: str) -> bytes:
        """The error message about a request on this channel."""
        request = wire.HEADER.pack(command, 0, data_type, min(count, 0xFFFE), self.sid, tag)
        return wire.message(
            wire.ERROR, request + encode(text)[:_MAX_COMPLAINT] + b"\0", 0, 0, self.cid, status
        )
