"""The processing cycle of input and output records: device support and soft links."""

from __future__ import annotations

from typing import Any, ClassVar, Final

from records import menus
from records.alarm import Severity, Status
from records.channel import Channel
from records.common import Stamp, stamp_of
from records.device import DONE, FAILED, RAW, Device, PythonDevice, Read, Write
from records.errors import DatabaseError
from records.fields import inlink, menu, outlink, state
from records.links.base import NO_LINK, Link
from records.notify import Done
from records.record import DEVICE_TIME
from records.types.simulation import NO_SCAN_SWAP, Simulated
from records.types.soft import ADDRESSED, RAW_SOFT, SOFT, built_in_device

# A reading given to `set`: value, severity, status, message and time. A named tuple would double its cost.
Pushed = tuple[Any, int, int, str, Stamp | None]
_INVALID: Final = Severity.INVALID.value


class Io(Simulated):
    """A record with device support."""

    DEVICES: ClassVar[menus.Menu] = (SOFT,)
    DEVICE_LINK: ClassVar[str]
    REPORTS_FAILURE: ClassVar[bool] = True  # when INP or OUT fails, so does a link that processed the record

    device: Device | None = state(None)
    is_raw = state(False)  # DTYP is Raw Soft Channel
    _pushed: Pushed | None = state(None)
    _address: Link = state(NO_LINK)

    @property
    def address(self) -> str:
        """INP or OUT without its leading "@", for device support to read."""
        link: Link = getattr(self, self.DEVICE_LINK)
        return link.text.removeprefix("@")

    @property
    def has_python_device(self) -> bool:
        return isinstance(self.device, PythonDevice)

    def _attach(self, function: Read | Write, raw: bool) -> None:
        if raw and "RVAL" not in self.fields:
            raise DatabaseError(f"{self.NAME}: a {self.RTYP} record has no raw value")
        self.device = PythonDevice(function, raw)

    def set(
        self,
        value: Any,
        severity: int = 0,
        status: int = Status.STATE,
        message: str = "",
        *,
        time_ns: int | None = None,
    ) -> None:
        """Publish what the hardware says, with an alarm if `severity` is given.

        An output takes the value without writing it. `time_ns` is POSIX time, by default now.
        """
        raise NotImplementedError

    def invalidate(self, status: int = Status.COMM, message: str = "") -> None:
        """Keep the value but mark it INVALID until the next `set`. Repeating this posts nothing."""
        if self.SEVR != Severity.INVALID or status != self.STAT:
            pushed = self._pushed
            self.set(self.VAL if pushed is None else pushed[0], Severity.INVALID, status, message)

    def coerce(self, value: Any) -> Any:
        """`value` in the type of VAL. Text for an array of characters is taken as text."""
        return Channel(self, self.fields["VAL"]).coerce(value)

    def check_alarms(self, previous: Stamp) -> None:
        """Raise the alarms that the value calls for. `previous` is the time of the cycle before."""

    def post_changes(self) -> None:
        """Commit the alarm and post what changed."""
        raise NotImplementedError

    def wants_device_time(self) -> bool:
        return self.TSE == DEVICE_TIME and self.TSEL.constant

    def prepare(self) -> None:
        self.is_raw = self.DTYP == RAW_SOFT
        if self._has_built_in_address():  # it is kept out of the way while links are resolved
            self._address = getattr(self, self.DEVICE_LINK)
            setattr(self, self.DEVICE_LINK, NO_LINK)

    def _has_built_in_address(self) -> bool:
        return self.DTYP in ADDRESSED and self.DTYP in self.DEVICES

    def initialize(self) -> None:
        super().initialize()
        if self._has_built_in_address():
            setattr(self, self.DEVICE_LINK, self._address)
        if self.device is None and self.DTYP in self.DEVICES:
            self.device = built_in_device(self)


class Input(Io):
    DEVICE_LINK = "INP"

    INP = SIOL = inlink()

    def attach(self, read: Read, *, raw: bool = False) -> None:
        """Get each value from `read`, a plain or async function. With `raw`, it gives RVAL."""
        self._attach(read, raw)

    def set(
        self,
        value: Any,
        severity: int = 0,
        status: int = Status.STATE,
        message: str = "",
        *,
        time_ns: int | None = None,
    ) -> None:
        stamp = None if time_ns is None else stamp_of(time_ns)
        value = self.coerce(value)
        self._pushed = value, severity, status, message, stamp
        if not self.db.running:
            self.assign(value)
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
            outcome = self._take(pushed)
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
        self.finish()
        if outcome == FAILED:
            self.failed = self.REPORTS_FAILURE and (bool(self.SIMM) or self.device is None)

    def _take(self, pushed: Pushed) -> int:
        # With no other source the reading stays, so that processing again cannot clear its alarm.
        if self.device is not None or not self.INP.constant:
            self._pushed = None
        value, severity, status, message, _ = pushed
        if severity:
            self.alarm(status, severity, message)
        return self.assign(value)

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
        return self.accept(value) if self.SIMM == 1 else self.accept_raw(value)

    def convert(self, outcome: int) -> None:
        """Finish a read that ended in `outcome`."""


class Output(Io):
    DEVICE_LINK = "OUT"
    STAMPS_LAST: ClassVar[bool] = False  # takes its timestamp after writing, even without a wait

    OUT = SIOL = outlink()
    DOL = inlink()
    OMSL = menu(menus.OMSL)
    IVOA = menu(menus.IVOA)

    _link_failed = state(False)
    _kept: Any = state(None)  # what a refused put goes back to

    def attach(self, write: Write, *, raw: bool = False) -> None:
        """Give each value to `write`, a plain or async function. With `raw`, it gets RVAL."""
        self._attach(write, raw)

    def set(
        self,
        value: Any,
        severity: int = 0,
        status: int = Status.STATE,
        message: str = "",
        *,
        time_ns: int | None = None,
    ) -> None:
        stamp = None if time_ns is None else stamp_of(time_ns)
        self._kept = value = self.coerce(value)
        if self.RPRO:
            return  # VAL holds a client's newer value, which is about to be written
        self.adopt(value)
        if not self.db.running:
            self._pushed = value, severity, status, message, stamp
            return
        self.alarm(status, severity, message)
        if not self.PACT:
            previous, self.stamp = self.stamp, stamp or self.db.now()
            self.check_alarms(previous)
            self.post_changes()

    def started(self) -> None:
        pushed, self._pushed = self._pushed, None
        if pushed is not None:
            self.set(self.VAL, *pushed[1:4])
        self._kept = self.VAL

    def watch_write(self, done: Done) -> bool:
        if self.SIMM or not isinstance(self.device, PythonDevice):
            return False
        self.device.watch(self, done)
        return True

    def keep_value(self) -> None:
        if not self.RPRO:
            self._kept = self.VAL

    def revert_value(self) -> None:
        if self._kept is not None and not self.RPRO:
            self.adopt(self._kept)
            self.NSTA = self.NSEV = 0
            self.NAMSG = ""
            self.check_alarms(self.stamp)

    def initialize(self) -> None:
        super().initialize()
        self.load_desired()

    def run(self) -> None:
        active, previous = self.PACT, self.stamp
        self._link_failed = False
        if not active and self.compute(self.OMSL == 1 and not self.DOL.constant):
            self._stamp_output()
        self.check_alarms(previous)
        if self.NSEV < _INVALID or self.IVOA == 0:
            self._write()
        elif self.IVOA == 2:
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
            self._link_failed = not self._send(self.SIOL, raw=self.SIMM != 1)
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
