"""The processing cycle of input records."""

from __future__ import annotations

from typing import Any

from records.core import menus
from records.core.channel import Channel
from records.core.fields import inlink
from records.core.link import NO_LINK
from records.core.record import DEVICE_TIME
from records.types.device import DONE, FAILED, RAW, Read
from records.types.io.base import Io, Pushed
from records.types.simulation import NO_SCAN_SWAP


class Input(Io):
    """The base of the records that read VAL from INP or from device support."""

    DEVICE_LINK = "INP"

    INP = SIOL = inlink()

    def attach(self, read: Read, *, raw: bool = False) -> None:
        """Get each value from `read`, a plain or async function. With `raw`, it gives RVAL."""
        self._attach(read, raw)

    def _publish(self, pushed: Pushed) -> None:
        self._pushed = pushed
        if not self.db.running:
            self.assign(pushed[0])
        elif self.PACT:
            self.RPRO = 1
        elif self.SCAN <= menus.IO_INTR:
            self.process()

    def started(self) -> None:
        if self._pushed is not None:
            self.process_safely()

    def value_written(self) -> None:
        self.UDF = 0
        self._pushed = None

    def initialize(self) -> None:
        super().initialize()
        if "SVAL" in self.fields:
            self.load_simulated()
        if self.is_raw:
            self.load_constant(self.INP, "RVAL")
        elif not self.has_python_device:
            self.load_input()

    def run(self) -> None:
        active, previous = self.PACT, self.stamp
        if (self.SIML is not NO_LINK or self.SSCN != NO_SCAN_SWAP) and not active:
            self.read_mode()
        pushed = None if active or self.SIMM else self._pushed
        if pushed is not None:
            # With no other source the reading stays, so that processing again cannot clear its alarm.
            if self.device is not None or not self.INP.constant:
                self._pushed = None
            value, severity, status, message, _ = pushed
            if severity:
                self.alarm(status, severity, message)
            outcome = self.assign(value)
        elif self.SIMM:
            outcome = self.read_simulated() if self.simulation_due() else FAILED
        elif self.device is not None:
            outcome = self.device.read(self)
        else:
            outcome = self.read_soft()
        if self.PACT and not active:
            return
        self.PACT = 1
        if pushed is not None and pushed[4] is not None:
            self.stamp = pushed[4]
        else:
            self.take_stamp()
            if self.TSE == DEVICE_TIME and not self.TSEL.is_time and (self.SIMM or pushed is not None):
                self.stamp = (self.SIOL.stamp() if self.SIMM else None) or self.db.now()
        self.convert(outcome)
        self.check_alarms(previous)
        self.post_changes()
        if self.FLNK is not NO_LINK or self.notify is not None or self.RPRO:
            self.finish()
        else:  # the usual case is spared the call
            self.PUTF = self.PACT = 0
        if outcome == FAILED:
            self.failed = self.REPORTS_FAILURE and (bool(self.SIMM) or self.device is None)

    def read_soft(self) -> int:
        outcome = self.read_raw() if self.is_raw else self.read_link()
        if self.TSE and outcome != FAILED and self.wants_device_time():
            self.stamp = self.INP.stamp() or self.stamp
        return outcome

    def accept(self, value: Any) -> int:
        """Take a value from Python device support."""
        return self.assign(self.coerce(value))

    def accept_raw(self, value: Any) -> int:
        setattr(self, "RVAL", Channel(self, self.fields["RVAL"]).coerce(value))  # noqa: B010
        return RAW

    # What an input type may override.

    def assign(self, value: Any) -> int:
        self.VAL = value
        self.UDF = 0
        return DONE

    def take_linked(self, value: Any) -> int:
        """Take a value that INP gave after a wait."""
        return self.accept(value)

    def load_simulated(self) -> None:
        self.load_constant(self.SIOL, "SVAL")

    def load_input(self) -> None:
        if self.load_constant(self.INP, "VAL"):
            self.UDF = 0

    def read_link(self) -> int:
        if not self.fetch(self.INP, "VAL"):
            return FAILED
        if not self.INP.constant:
            self.UDF = 0
        return DONE

    def read_raw(self) -> int:
        return RAW if self.fetch(self.INP, "RVAL") else FAILED

    def read_simulated(self) -> int:
        if not self.fetch(self.SIOL, "SVAL"):
            return FAILED
        value = getattr(self, "SVAL")  # noqa: B009
        self.UDF = 0
        return self.accept(value) if self.SIMM == menus.YES else self.accept_raw(value)

    def convert(self, outcome: int) -> None:
        """Finish a read that ended in `outcome`."""
