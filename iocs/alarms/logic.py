"""The life of one alarm: delay, latching and acknowledgement. No PVs, and time is passed in."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

from iocs.alarms.conditions import DISCONNECTED, GOOD, STALE, Condition
from iocs.alarms.config import Rule
from records import Severity

_INVALID: Final = Severity.INVALID


@dataclass
class Raised:
    """An alarm while it is on the list."""

    severity: int  # the worst that has not been acknowledged, or else the present one
    message: str
    time: float  # POSIX
    present: bool = True
    acknowledged: bool = False

    @property
    def state(self) -> str:
        return "Acknowledged" if self.acknowledged else "Active" if self.present else "Cleared"


class Alarm:
    """`report` gets each event: a severity's name, OK or ACK. `now` is monotonic, and `wall` gives POSIX time."""

    def __init__(
        self,
        rule: Rule,
        report: Callable[[str], None],
        wall: Callable[[], float],
        *,
        timeout: float,
        startup_until: float,
    ) -> None:
        self.raised: Raised | None = None
        self.condition = DISCONNECTED  # what the PV says now, before any delay
        self.cause: Alarm | None = None  # the IOC or device whose loss would explain this PV's
        self._rule = rule
        self._report = report
        self._wall = wall
        self._timeout = timeout
        self._startup_until = startup_until  # for a PV that has yet to give a valid value
        self._bad_since: float | None = None
        self._invalid_since = -math.inf
        self._heard = math.inf

    def observe(self, condition: Condition, now: float) -> None:
        if condition.severity == _INVALID:
            if self.condition.severity != _INVALID:
                self._invalid_since = now
        else:
            self._startup_until, self._heard = -math.inf, now
            if not condition.severity:
                self._bad_since = None
            elif self._bad_since is None:
                self._bad_since = now
        self.condition = condition
        self.tick(now)

    def tick(self, now: float) -> None:
        stale = self._rule.stale
        if stale is not None and self.condition.severity != _INVALID and now - self._heard >= stale:
            self.condition, self._invalid_since = STALE, now
        if self.condition == GOOD:
            self._clear()
        elif self.condition.severity != _INVALID:
            if self._bad_since is not None and now - self._bad_since >= self._rule.delay:
                self._raise()
        elif self._is_explained():
            self._invalid_since = now  # once the cause is back, this PV needs time to follow
        elif now >= max(self._invalid_since + self._timeout, self._startup_until):
            self._raise()

    def acknowledge(self) -> None:
        if (raised := self.raised) is None or raised.acknowledged:
            return
        raised.acknowledged = True
        if not raised.present:
            self.raised = None
        elif self.condition.severity and raised.severity > self.condition.severity:
            raised.severity, raised.message = self.condition
        self._report("ACK")

    def _is_explained(self) -> bool:
        return self.cause is not None and self.cause.condition != GOOD

    def _raise(self) -> None:
        severity, message = self.condition
        raised = self.raised
        if raised is None or self._is_new_alarm(raised, severity):
            self.raised = Raised(severity, message, self._wall())
        elif not raised.present:
            raised.present = True
        elif severity < raised.severity and (raised.acknowledged or not self._rule.latch):
            raised.severity, raised.message = severity, message
        else:
            return
        self._report(Severity(severity).name)

    @staticmethod
    def _is_new_alarm(raised: Raised, severity: int) -> bool:
        """A PV that comes back from INVALID in alarm counts as a new alarm: its loss must not hide that."""
        return severity > raised.severity or (raised.severity == _INVALID and severity != _INVALID)

    def _clear(self) -> None:
        if (raised := self.raised) is None or not raised.present:
            return
        raised.present = False
        if raised.acknowledged or not self._rule.latch:
            self.raised = None
        self._report("OK")
