"""The records of one parameter."""

import math
from collections.abc import Awaitable, Callable
from typing import Any

from drivers.lightlink.descriptors import Descriptor
from drivers.link import LinkError
from iocs.device_status import DeviceStatus
from iocs.preacc import notation
from iocs.preacc.logic import StationControl
from iocs.preacc.orders import completion, refuse_on_error
from records import Ai, Ao, Bi, Bo, Group, Longin, Longout, Record, Refused, Severity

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
        note: Callable[[str], None],
    ) -> None:
        self.descriptor = descriptor
        self.control = control
        self.reading: float | None = None  # in counts; None while the station is lost
        self.is_on = True
        self.watchers: list[Callable[[], None]] = []
        self._note = note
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
                pvs.add(Ao, "_SP", text, write=self._set, DRVL=low, DRVH=high, archive=True, **scale)
            )
            pvs.add(
                Longout,
                "_KNOB",
                f"{text}, adjust",
                write=refuse_on_error(self.turn, note),
                VAL=0,
                EGU="counts",
            )
        if descriptor.switched:
            self._switch = invalidate_on_loss(
                pvs.add(Bo, "_ON", f"{text}, switch", write=self._flip, states=_ON_OFF, archive=True)
            )
            self._on = invalidate_on_loss(
                pvs.add(Bi, "_ON_RB", f"{text}, supply", states=_ON_OFF, archive=True)
            )

    @property
    def setting(self) -> int:
        return self.control.wanted.counts(self.descriptor.channel)

    @property
    def switched_on(self) -> bool:
        return self.control.wanted.is_on(self.descriptor.channel)

    # From clients.

    def turn(self, counts: int) -> None:
        """This never waits for the station, so that no turn is dropped, whoever else is turning."""
        if counts:
            self.control.adjust(self.descriptor.channel, counts)

    def _set(self, value: float) -> Awaitable[None] | None:
        if not math.isfinite(value):
            raise Refused("not a number")
        counts = self.descriptor.counts(value)
        if counts not in self.descriptor.span:  # DRVH or DRVL has been changed
            raise Refused("beyond the converter's range")
        try:
            return completion(self._setpoint, self.control.set(self.descriptor.channel, counts))
        except LinkError as error:
            self._setpoint.set(self.descriptor.value(self.setting))
            self._note(f"refused: {error}")
            raise

    def _flip(self, on: int) -> Awaitable[None] | None:
        try:
            return completion(self._switch, self.control.switch(self.descriptor.channel, bool(on)))
        except LinkError as error:
            self._switch.set(self.switched_on)
            self._note(f"refused: {error}")
            raise

    # From the station.

    def show_reading(self, counts: float) -> None:
        self.reading = counts
        self._readback.set(self.descriptor.value(counts))
        self._word.set(notation.word(self.descriptor, counts))
        if not self.descriptor.is_timer:
            self._volts.set(notation.volts(counts))
        self._tell_watchers()

    def show_status(self, on: bool) -> None:
        self.is_on = on
        self._on.set(on)
        self._tell_watchers()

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
