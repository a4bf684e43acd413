"""How every IOC shows whether its hardware answers."""

import asyncio
import functools
import logging
from collections.abc import Awaitable, Callable
from typing import Final, TypeVar

from drivers.timing import at_most, ticks
from iocs.declare import wrapped
from iocs.meaning import DEVICE, interlock, tag
from iocs.operator_log import OperatorLog
from records import Bi, Group, Ioc, Longin, Status
from records.core import clock
from records.types.io import Io

log = logging.getLogger(__name__)

R = TypeVar("R", bound=Io)
ONLINE: Final = "contact"  # the info tag of each ONLINE record
STALE: Final = "no fresh reading"
TASK_FAILED: Final = "its task in the IOC failed"


class DeviceStatus:
    """Adds ONLINE and ERRORS for one device, and marks its readings INVALID while it is lost.

    The device is also lost when `good` has not been called for `deadline` seconds. That timer runs apart from the
    poll, so a poll that hangs or dies cannot leave old readings valid. Each loss and return is logged.
    """

    def __init__(
        self,
        pvs: Group,
        device: str,
        operator_log: OperatorLog | None = None,
        *,
        deadline: float | None = None,
    ) -> None:
        self._device = device
        self._operator_log = operator_log
        self._deadline = deadline
        self._due = 0.0
        self._timer: asyncio.Handle | None = None
        self._invalidated: list[Io] = []
        self._on_loss: list[Callable[[str, Status], object]] = []
        self._online = pvs.add(
            Bi,
            "ONLINE",
            "The device answers",
            states=("Lost", "Online"),
            ZSV="MAJOR",
            archive=True,
            info={ONLINE: ""},
        )
        interlock(self._online)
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
        return tag(record, DEVICE, self._online.NAME)

    def on_loss(self, callback: Callable[[str, Status], object]) -> None:
        """Have each call of `lost` passed on, whoever made it: to withdraw a permit, and to end open orders."""
        self._on_loss.append(callback)

    def watched(self, poll: Callable[[], Awaitable[object]]) -> Callable[[], Awaitable[None]]:
        """`poll`, for `ioc.background`. If it raises, the device is lost at once."""

        @functools.wraps(poll)
        async def run() -> None:
            try:
                await poll()
            except Exception:
                self.lost(TASK_FAILED, Status.SOFT)
                raise

        return run

    def error(self) -> None:
        """Count one failed exchange."""
        self._errors.set(wrapped(self._errors.VAL + 1))

    def good(self) -> None:
        """Call it after each poll whose readings have all been published."""
        self.extend(0)
        if self.is_lost:
            self._tell(f"{self._device} answers again")
        if not self.online:
            self._online.set(1)

    def extend(self, seconds: float) -> None:
        """Start the deadline again, after a silence of so long that the protocol prescribes."""
        if self._deadline is not None:
            self._due = clock.monotonic() + seconds + self._deadline
            if self._timer is None:
                self._timer = self._online.db.defer(self._check_deadline, self._deadline)

    def _check_deadline(self) -> None:
        left = self._due - clock.monotonic()
        self._timer = (
            self._online.db.defer(self._check_deadline, min(left, self._deadline or 0))
            if left > 1e-6
            else None
        )
        if self._timer is None:
            self.lost(STALE, Status.TIMEOUT)

    def lost(self, reason: str, status: Status = Status.COMM) -> None:
        """May be called for as long as the outage lasts."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if not self.is_lost:
            how = "disabled" if status is Status.DISABLE else f"lost: {reason}"
            self._tell(f"{self._device} is {how}")
            self._online.set(0)
        for callback in self._on_loss:
            callback(reason, status)
        for record in self._invalidated:
            record.invalidate(status, reason)

    def _tell(self, text: str) -> None:
        if self._operator_log is None:
            log.warning("%s", text)
        else:
            self._operator_log.note(text, logging.WARNING)


async def first_contact(ioc: Ioc, timeout: float = 5.0) -> None:
    """Wait until each device has either answered or been given up for lost."""
    records = [record for record in ioc if ONLINE in record.info]
    async with at_most(timeout):
        async for _ in ticks(0.02):
            if not any(record.UDF for record in records):
                return
