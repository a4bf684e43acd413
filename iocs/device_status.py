"""How every IOC shows whether its hardware answers."""

import logging
from typing import Final, TypeVar

from drivers.timing import at_most, ticks
from iocs.declare import wrapped
from iocs.operator_log import OperatorLog
from records import Bi, Group, Ioc, Longin, Status
from records.types.io import Io

log = logging.getLogger(__name__)

R = TypeVar("R", bound=Io)
_TAG: Final = "contact"
_TAGGED: Final = {_TAG: ""}


class DeviceStatus:
    """Adds ONLINE and ERRORS for one device, and marks its readings INVALID while it is lost.

    Each loss and return goes in the process's log, and in `operator_log`.
    """

    def __init__(self, pvs: Group, device: str, operator_log: OperatorLog | None = None) -> None:
        self._device = device
        self._operator_log = operator_log
        self._invalidated: list[Io] = []
        self._online = pvs.add(
            Bi,
            "ONLINE",
            "The device answers",
            states=("Lost", "Online"),
            ZSV="MAJOR",
            archive=True,
            info=_TAGGED,
        )
        self._errors = pvs.add(Longin, "ERRORS", "Failed exchanges with the device", VAL=0, archive=True)

    @property
    def online(self) -> bool:
        return bool(self._online.VAL)

    @property
    def is_lost(self) -> bool:
        """Before the first exchange has ended, a device is neither online nor lost."""
        return not (self._online.VAL or self._online.UDF)

    def invalidate_on_loss(self, record: R) -> R:
        """Have `record` go INVALID when the device is lost. Its next `set` makes it good again."""
        self._invalidated.append(record)
        return record

    def error(self) -> None:
        """Count one failed exchange."""
        self._errors.set(wrapped(self._errors.VAL + 1))

    def good(self) -> None:
        if self.is_lost:
            self._tell(f"{self._device} answers again")
        if not self.online:
            self._online.set(1)

    def lost(self, reason: str, status: Status = Status.COMM) -> None:
        """May be called for as long as the outage lasts."""
        if not self.is_lost:
            how = "disabled" if status is Status.DISABLE else f"lost: {reason}"
            self._tell(f"{self._device} is {how}")
            self._online.set(0)
        for record in self._invalidated:
            record.invalidate(status, reason)

    def _tell(self, text: str) -> None:
        if self._operator_log is None:
            log.warning("%s", text)
        else:
            self._operator_log.note(text, logging.WARNING)


async def first_contact(ioc: Ioc, timeout: float = 5.0) -> None:
    """Wait until each device has either answered or been given up for lost."""
    records = [record for record in ioc if _TAG in record.info]
    async with at_most(timeout):
        async for _ in ticks(0.02):
            if not any(record.UDF for record in records):
                return
