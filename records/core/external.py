"""What the server asks of a record that only stands for a PV which lives outside the database."""

from __future__ import annotations

from records.core.access import CAN_READ, CAN_WRITE
from records.core.channel import Channel
from records.core.record import Record


class ExternalRecord(Record):
    """Stands for a PV outside the database.

    Links reach it as they would another IOC: each write processes it, and no read does.
    """

    @property
    def external(self) -> ExternalRecord:
        return self

    @property
    def is_polled(self) -> bool:
        """Whether `refresh` must come before each read of a client."""
        return False

    async def refresh(self) -> bool:
        """Bring the value up to date. False if that failed."""
        return True

    def rights(self, host: str, user: str) -> int:
        return CAN_READ | CAN_WRITE


def external_of(channel: Channel) -> ExternalRecord | None:
    # Not by class: a filter may put a proxy in the record's place.
    return getattr(channel.record, "external", None)
