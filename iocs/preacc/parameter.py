"""The records of one parameter."""

from collections.abc import Callable
from typing import Any

from drivers.lightlink.descriptors import Descriptor
from drivers.link import LinkError
from iocs.device_status import DeviceStatus
from iocs.meaning import safe_order, setting
from iocs.preacc import notation
from iocs.preacc.logic import StationControl, Write
from iocs.preacc.orders import refuse_on_error
from records import Ai, Ao, Bi, Bo, Group, Longin, Longout, Record, Refused, Severity, Status

_ON_OFF = ("Off", "On")


def _unsure(record: Record) -> bool:
    return bool(record.UDF) or record.SEVR == Severity.INVALID


class Parameter:
    """The reading, setting and status records of one channel of a station."""

    def __init__(
        self,
        pvs: Group,
        descriptor: Descriptor,
        control: StationControl,
        device_status: DeviceStatus,
    ) -> None:
        self.descriptor = descriptor
        self.control = control
        self.reading: float | None = None  # in counts; None while the station is lost
        self.is_on = True
        self._is_tripped = False
        self.watchers: list[Callable[[], None]] = []
        pvs, text = pvs.group(descriptor.name), descriptor.text
        invalidate_on_loss = device_status.invalidate_on_loss
        low, high = (descriptor.value(descriptor.span[end]) for end in (0, -1))
        scale: dict[str, Any] = {
            "EGU": descriptor.units,
            "PREC": descriptor.precision,
            "LOPR": low,
            "HOPR": high,
        }
        deadband = 0 if descriptor.is_timer else 1.5 * descriptor.step
        self._readback = invalidate_on_loss(pvs.add(Ai, "_RB", text, ADEL=deadband, archive=True, **scale))
        self._word = invalidate_on_loss(pvs.add(Longin, "_RAW", f"{text}, as a word", HOPR=0xFFFF))
        if not descriptor.is_timer:
            self._volts = invalidate_on_loss(
                pvs.add(Ai, "_VOLTS", f"{text}, at the ADC", EGU="V", PREC=3, LOPR=-10, HOPR=10)
            )
        if descriptor.settable:
            self._setpoint = invalidate_on_loss(
                pvs.add(Ao, "_SP", text, write=self._put_setpoint, DRVL=low, DRVH=high, archive=True, **scale)
            )
            setting(self._setpoint, self._readback)
            pvs.add(
                Longout,
                "_KNOB",
                f"{text}, adjust",
                write=refuse_on_error(self.turn),
                VAL=0,
                EGU="counts",
            )
        if descriptor.switched:
            self._switch = invalidate_on_loss(
                pvs.add(Bo, "_ON", f"{text}, switch", write=self._put_switch, states=_ON_OFF, archive=True)
            )
            safe_order(self._switch, 0)
            self._on = invalidate_on_loss(
                pvs.add(Bi, "_ON_RB", f"{text}, supply", states=_ON_OFF, archive=True)
            )

    @property
    def setting(self) -> int:
        return self.control.wanted.counts(self.descriptor.channel)

    @property
    def switched_on(self) -> bool:
        return self.control.wanted.is_on(self.descriptor.channel)

    # From clients. The lock-out and the limits of _SP and _ON hold by whichever record an order comes.

    @property
    def allowed(self) -> range:
        """The counts that it may be set to now."""
        descriptor, record = self.descriptor, self._setpoint
        span = descriptor.span
        if record.DISP:
            return range(0)
        if not record.DRVL < record.DRVH:
            return span
        ends = (descriptor.value(span[0]), descriptor.value(span[-1]))
        low, high = (
            descriptor.counts(min(max(each, ends[0]), ends[1])) for each in (record.DRVL, record.DRVH)
        )
        return range(low, high + 1)

    def check_setting(self, counts: int | None = None) -> None:
        descriptor, allowed = self.descriptor, self.allowed
        if not allowed:
            raise Refused(f"{self._setpoint.NAME} is locked out by its DISP field")
        if counts is not None and counts not in allowed:
            value, low, high = (f"{descriptor.value(each):g}" for each in (counts, allowed[0], allowed[-1]))
            raise Refused(f"{descriptor.name} {value} is outside {low} to {high} {descriptor.units}")

    def check_switch(self, on: bool) -> None:
        if on and self._switch.DISP:
            raise Refused(f"{self._switch.NAME} is locked out by its DISP field")

    def set(self, counts: int) -> Write:
        self.check_setting(counts)
        return self.control.set(self.descriptor.channel, counts)

    def turn(self, counts: int) -> Write | None:
        self.check_setting()
        return self.control.adjust(self.descriptor.channel, counts) if counts else None

    def switch(self, on: bool) -> Write:
        self.check_switch(on)
        return self.control.switch(self.descriptor.channel, on)

    def _put_setpoint(self, value: float) -> Write:
        try:
            return self.set(self.descriptor.counts(value))
        except LinkError:
            self._setpoint.set(self.descriptor.value(self.setting))
            raise

    def _put_switch(self, on: int) -> Write:
        try:
            return self.switch(bool(on))
        except LinkError:
            self._switch.set(self.switched_on)
            raise

    # From the station.

    def show_reading(self, counts: float) -> None:
        self.reading = counts
        self._readback.set(self.descriptor.value(counts))
        self._word.set(notation.word(self.descriptor, counts))
        if not self.descriptor.is_timer:
            self._volts.set(notation.volts(counts))
        self._tell_watchers()

    def show_status(self, on: bool) -> bool:
        """Returns whether its own interlock has just begun to hold the supply off, or let it go."""
        is_tripped = not on and self.switched_on and self.control.recorded.is_on(self.descriptor.channel)
        was_tripped, self._is_tripped = self._is_tripped, is_tripped
        if _unsure(self._on) or (on, is_tripped) != (self.is_on, was_tripped):
            self.is_on = on
            alarm = (Severity.MAJOR, Status.STATE) if is_tripped else (Severity.NO_ALARM, Status.NO_ALARM)
            self._on.set(on, *alarm)
            self._tell_watchers()
        return is_tripped != was_tripped and (is_tripped or on)

    def show_setting(self) -> None:
        descriptor, setpoint = self.descriptor, self._setpoint
        # A setpoint that rounds to the setting stays as it was typed.
        if _unsure(setpoint) or not abs(setpoint.VAL / descriptor.step - self.setting) <= 0.5:
            setpoint.set(descriptor.value(self.setting))
        if descriptor.switched and (_unsure(self._switch) or self.switched_on != self._switch.VAL):
            self._switch.set(self.switched_on)
        if descriptor.is_timer and self.control.online:
            cleared = descriptor.channel in self.control.awaited
            self.show_reading(0 if cleared else self.control.recorded.counts(descriptor.channel))
        else:
            self._tell_watchers()

    def show_lost(self) -> None:
        self.reading = None
        self._tell_watchers()

    def _tell_watchers(self) -> None:
        for watcher in self.watchers:
            watcher()
