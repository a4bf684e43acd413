"""The processing cycle of output records."""

from __future__ import annotations

from typing import Any, ClassVar, Final

from records.core import menus
from records.core.alarm import Severity
from records.core.fields import inlink, menu, outlink, state
from records.core.link import NO_LINK, Link
from records.core.notify import Done
from records.core.record import DEVICE_TIME
from records.types.device import PythonDevice, Write
from records.types.io.base import Io, Pushed
from records.types.simulation import NO_SCAN_SWAP

_INVALID: Final = Severity.INVALID.value


class Output(Io):
    """The base of the records that write VAL to OUT or to device support."""

    DEVICE_LINK = "OUT"
    STAMPS_LAST: ClassVar[bool] = False  # takes its timestamp after writing, even without a wait

    OUT = SIOL = outlink()
    DOL = inlink()
    OMSL = menu(menus.OMSL)
    IVOA = menu(menus.IVOA)

    _link_failed = state(False)
    accepted: Any = state(None)  # what a refused put goes back to

    def attach(self, write: Write, *, raw: bool = False) -> None:
        """Give each value to `write`, a plain or async function. With `raw`, it gets RVAL."""
        self._attach(write, raw)

    @property
    def is_setting(self) -> bool:
        # A type that has no DOL field makes its own VAL.
        return "DOL" in self.fields and (self.OMSL == menus.SUPERVISORY or self.DOL is NO_LINK)

    def _publish(self, pushed: Pushed) -> None:
        value, severity, status, message, stamp = pushed
        self.accepted = value
        if self.RPRO:
            return  # VAL holds a client's newer value, which is about to be written
        self.adopt(value)
        if not self.db.running:
            self._pushed = pushed
            return
        if severity:
            self.alarm(status, severity, message)
        if not self.PACT:
            previous, self.stamp = self.stamp, stamp or self.db.now()
            self.check_alarms(previous)
            self.post_changes()

    def started(self) -> None:
        pushed, self._pushed = self._pushed, None
        if pushed is not None:
            self.set(self.VAL, *pushed[1:4])
        self.accepted = self.VAL

    def watch_write(self, done: Done) -> bool:
        if self.SIMM or not isinstance(self.device, PythonDevice):
            return False
        return self.device.watch(self, done)

    def keep_value(self) -> None:
        if not self.RPRO:
            self.accepted = self.VAL

    def revert_value(self) -> None:
        if self.accepted is not None and not self.RPRO:
            self.adopt(self.accepted)
            self.NSTA = self.NSEV = 0
            self.NAMSG = ""
            self.check_alarms(self.stamp)

    def initialize(self) -> None:
        super().initialize()
        self.load_desired()

    def run(self) -> None:
        active, previous = self.PACT, self.stamp
        self._link_failed = False
        if not active and self.compute(self.OMSL == menus.CLOSED_LOOP and not self.DOL.constant):
            self._stamp_output()
        self.check_alarms(previous)
        if self.NSEV < _INVALID or self.IVOA == menus.CONTINUE_NORMALLY:
            self._write()
        elif self.IVOA == menus.SET_OUTPUT_TO_IVOV:
            if not active:
                self.substitute()
            self._write()
        if self.PACT and not active:
            return
        self.PACT = 1
        if active or self.STAMPS_LAST:
            self._stamp_output()
        self.post_changes()
        self.finish()
        self.failed = self._link_failed

    def fetch_desired(self) -> bool:
        """Read DOL into VAL."""
        self._link_failed = not self.fetch(self.DOL, "VAL")
        return not self._link_failed

    def _stamp_output(self) -> None:
        self.take_stamp()
        if self.SIMM and self.TSE == DEVICE_TIME and not self.TSEL.is_time:
            self.stamp = self.db.now()

    def _write(self) -> None:
        if (self.SIML is not NO_LINK or self.SSCN != NO_SCAN_SWAP) and not self.PACT:
            self.read_mode()
        self._link_failed = False
        if not self.SIMM:
            self.drive()
        elif self.simulation_due():
            self._link_failed = not self._send(self.SIOL, raw=self.SIMM != menus.YES)
        else:
            self._link_failed = not self.PACT

    def write_soft(self) -> None:
        self._link_failed = not self._send(self.OUT, raw=False)

    def _send(self, link: Link, raw: bool) -> bool:
        value = None if link.constant else self.raw_output() if raw else self.output_for(link)
        return value is None or link.put(value)

    # What an output type may override.

    def drive(self) -> None:
        if self.device is not None:
            self.device.write(self)
        elif not self._send(self.OUT, self.is_raw):
            self._link_failed = self.REPORTS_FAILURE

    def load_desired(self) -> None:
        if self.load_constant(self.DOL, "VAL"):
            self.UDF = 0

    def compute(self, closed_loop: bool) -> bool:
        """Settle VAL and the raw value. False leaves the timestamp as it is."""
        if closed_loop and self.fetch_desired():
            self.UDF = 0
        return True

    def substitute(self) -> None:
        """Put IVOV in the place of an INVALID value."""
        self.VAL = getattr(self, "IVOV")  # noqa: B009

    def adopt(self, value: Any) -> None:
        """Take `value` as already written."""
        self.VAL = value
        self.UDF = 0

    def output(self) -> Any:
        return self.VAL

    def output_for(self, link: Link) -> Any:
        """What to put to `link`, or None for nothing."""
        return self.output()

    def raw_output(self) -> int:
        value: int = getattr(self, "RVAL")  # noqa: B009
        return value


def output_wanted(option: int, value: float, previous: float, changed: bool) -> bool:
    """Whether an OOPT choice lets a value out."""
    choices = (
        True,
        changed,
        value == 0,
        value != 0,
        value == 0 and previous != 0,
        value != 0 and previous == 0,
    )
    return option < len(choices) and choices[option]
