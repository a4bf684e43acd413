"""How every IOC shows whether its hardware answers."""

import asyncio
import contextlib
import logging
from typing import Final, TypeVar

from drivers.timing import ticks
from records import Bi, Group, Ioc, Longin, Status
from records.types.io import Io

log = logging.getLogger(__name__)

R = TypeVar("R", bound=Io)
_TAG: Final = "contact"


class Contact:
    """Adds ONLINE and ERRORS for one device, and marks its readings INVALID while it is lost."""

    def __init__(self, pvs: Group, device: str) -> None:
        self._device = device
        self._covered: list[Io] = []
        self._online = pvs.add(
            Bi,
            "ONLINE",
            "The device answers",
            states=("Lost", "Online"),
            ZSV="MAJOR",
            archive=True,
            info={_TAG: ""},
        )
        self._errors = pvs.add(Longin, "ERRORS", "Failed exchanges with the device", VAL=0, archive=True)

    @property
    def online(self) -> bool:
        return bool(self._online.VAL)

    def cover(self, record: R) -> R:
        """Have `record` go INVALID when the device is lost. Its next `set` makes it good again."""
        self._covered.append(record)
        return record

    def error(self) -> None:
        """Count one failed exchange."""
        self._errors.set((self._errors.VAL + 1) % 2**31)

    def good(self) -> None:
        if not self.online:
            log.log(logging.INFO if self._online.UDF else logging.WARNING, "%s answers", self._device)
            self._online.set(1)

    def lost(self, reason: str, status: Status = Status.COMM) -> None:
        """May be called for as long as the outage lasts."""
        if self.online or self._online.UDF:
            log.warning("%s is lost: %s", self._device, reason)
            self._online.set(0)
        for record in self._covered:
            record.invalidate(status, reason)


async def first_contact(ioc: Ioc, patience: float = 5.0) -> None:
    """Wait until each device has either answered or been given up for lost."""
    contacts = [record for record in ioc if _TAG in record.info]
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(patience):
            async for _ in ticks(0.02):
                if not any(record.UDF for record in contacts):
                    return
