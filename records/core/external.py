"""What the server asks of a record that only stands for a PV which lives outside the database."""

from __future__ import annotations

from records.ca import wire
from records.core.channel import Channel
from records.core.record import Record


class Guest(Record):
    """Links reach it as they would another IOC: each write processes it, and no read does."""

    @property
    def guest(self) -> Guest:
        return self

    @property
    def is_polled(self) -> bool:
        """Whether `refresh` must come before each read of a client."""
        return False

    async def refresh(self) -> bool:
        """Bring the value up to date. False if that failed."""
        return True

    def rights(self, host: str, user: str) -> int:
        return wire.CAN_READ | wire.CAN_WRITE


def guest_of(channel: Channel) -> Guest | None:
    # Not by class: a filter may put a proxy in the record's place.
    return getattr(channel.record, "guest", None)
