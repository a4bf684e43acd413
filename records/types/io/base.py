"""What input and output records share: device support, and `set`."""

from __future__ import annotations

from typing import Any, ClassVar

from records.core import menus
from records.core.alarm import Severity, Status
from records.core.channel import Channel
from records.core.common import Stamp, stamp_of
from records.core.errors import DatabaseError
from records.core.fields import state
from records.core.link import NO_LINK, Link
from records.core.record import DEVICE_TIME
from records.types.device import Device, PythonDevice, Read, Write
from records.types.simulation import Simulated
from records.types.soft import ADDRESSED, RAW_SOFT, SOFT, built_in_device

# A reading given to `set`: value, severity, status, message and time. A named tuple would double its cost.
Pushed = tuple[Any, int, int, str, Stamp | None]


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
        self._publish(
            (self.coerce(value), severity, status, message, None if time_ns is None else stamp_of(time_ns))
        )

    def _publish(self, pushed: Pushed) -> None:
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
