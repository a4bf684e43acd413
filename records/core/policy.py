"""Rules for clients' puts that take the place of base's, for records whose IOC asks for that."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from records.core.channel import Channel
    from records.core.notify import Done, Notify


class PutPolicy(Protocol):
    """It also decides what DISP means."""

    def may_write(self, channel: Channel) -> bool:
        """Whether clients have write access."""

    def put(self, channel: Channel, value: Any) -> None:
        """As `Channel.put`. It may end in `Channel.put_as_base`."""

    def put_notify(self, channel: Channel, value: Any, done: Done) -> Notify | None:
        """As `Channel.put_notify`. With None, the client's next put does not wait for `done`."""
