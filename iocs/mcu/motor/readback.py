"""Updating the motor record from its axis's status and settings."""

import math
from collections.abc import Callable
from typing import Final

from drivers.mcu.conversion import tidy
from drivers.mcu.protocol import COUNTS, Activity, AxisStatus, Result, Signal
from drivers.mcu.settings import Settings
from iocs.mcu.axis import Axis
from iocs.mcu.motor.fields import MotorFields, Msta
from records import Severity, Status
from records.core.fields import state

_SLIP_STEPS: Final = 10  # by which the encoder may differ from the pulses, unless RDBD allows more
_SIGNAL_BITS: Final = {
    Signal.FORWARD: Msta.DIRECTION,
    Signal.PLUS_LIMIT: Msta.PLUS_LS,
    Signal.MINUS_LIMIT: Msta.MINUS_LS,
    Signal.ORIGIN: Msta.HOME_LS | Msta.HOME,
    Signal.ENCODER: Msta.ENCODER,
}


def _nothing(*_: object) -> None:
    pass


class MotorReadback(MotorFields):
    """The layer of the motor record that updates its readback and status fields."""

    axis: Axis = state(None)  # type: ignore[assignment]
    on_publish: Callable[[], None] = state(_nothing)
    on_settings: Callable[[Settings], None] = state(_nothing)
    _problem = state("")  # why the last order failed
    _user_position: float | None = state(None)  # which must stay as it is through a change of the dial

    @property
    def by_encoder(self) -> bool:
        return bool(self.UEIP and self.axis.status.signals & Signal.ENCODER)

    def took_settings(self, settings: Settings) -> None:
        step, speeds, limits = settings.phy_conv.slope(), settings.param_set, settings.sl_position
        step = step if math.isfinite(step) and step else 1.0
        self.show(MRES=step, ERES=settings.enphy_conv.slope(), DLLM=limits.low, DHLM=limits.high)
        self.show(VBAS=tidy(speeds.initial * abs(step)), VELO=tidy(speeds.drift * abs(step)))
        self.show(UREV=tidy(step * self.SREV), ACCL=speeds.acceleration_time, RDBD=max(self.RDBD, abs(step)))
        self.show(BVEL=self.BVEL or self.VBAS, JVEL=self.JVEL or self.VBAS)
        self.on_settings(settings)

    def took_status(self, status: AxisStatus, target: float | None) -> None:
        if self.UDF and target is not None and status.activity is Activity.MOVE_TO:
            self.aim_at(target)
        elif self.UDF or (self.DMOV and not status.moving):
            # VAL outlives the IOC to the last digit, as the MCU's target, unless the axis is elsewhere.
            self.aim_at(target if self.UDF and target is not None else self.DVAL)
            self.aim_here()
        self.UDF = 0
        if status.moving:
            self.show(DMOV=0)
        self.publish()

    def connection_changed(self) -> None:
        self._problem = ""
        self.publish()

    def aim_at(self, dial: float) -> None:
        self.show(DVAL=dial, VAL=self.to_user(dial))
        pulses = self.axis.settings.pulse_conv(dial)
        if COUNTS[0] <= pulses <= COUNTS[-1]:
            self.show(RVAL=round(pulses))

    def aim_here(self) -> None:
        """Make the setpoints say where the axis is, unless they do."""
        status = self.axis.status
        if self.by_encoder:
            if not abs(status.encoder_position - self.DVAL) <= self.RDBD:
                self.aim_at(status.encoder_position)
        elif not abs(self.axis.settings.pulse_conv(self.DVAL) - status.pulses) <= 0.5:
            self.aim_at(status.position)

    def publish(self) -> None:
        self.take_stamp()
        low, high = (self.DHLM, self.DLLM) if self.DIR else (self.DLLM, self.DHLM)
        self.show(LLM=self.to_user(low), HLM=self.to_user(high))
        bits = Msta.COMM_ERROR if self.axis.link.lost else Msta(0)
        if self._user_position is not None:
            bits = Msta(self.MSTA)  # the dial and the offset change together, or RBV would jump
        elif self.axis.known:
            bits |= self._read(self.axis.status)
        self.show(MSTA=int(bits))
        self._check_alarms()
        self.post_shown()
        self.on_publish()

    def _read(self, status: AxisStatus) -> Msta:
        bits = Msta(sum(bit for signal, bit in _SIGNAL_BITS.items() if signal in status.signals))
        bits |= Msta.MOVING if status.moving else Msta.DONE
        if status.initialized is Result.DONE:
            bits |= Msta.HOMED
        if self._problem:
            bits |= Msta.PROBLEM
        if self._has_slipped(status):
            bits |= Msta.SLIP_STALL
        dial, raw = (
            (status.encoder_position, status.encoder) if self.by_encoder else (status.position, status.pulses)
        )
        plus, minus = int(Msta.PLUS_LS in bits), int(Msta.MINUS_LS in bits)
        high, low = (plus, minus) if self.MRES * self.sign > 0 else (minus, plus)
        self.show(
            RBV=self.to_user(dial), DRBV=dial, RRBV=raw, RMP=status.pulses, REP=status.encoder,
            DIFF=tidy(self.DVAL - dial), RDIF=self.RVAL - status.pulses, HLS=high, LLS=low, RHLS=plus, RLLS=minus,
            MOVN=int(status.moving), TDIR=int(Msta.DIRECTION in bits), ATHM=int(Msta.HOME in bits),
            SEQ=int(status.activity), RSLT=int(status.result),
        )  # fmt: skip
        return bits

    def _has_slipped(self, status: AxisStatus) -> bool:
        if self.by_encoder:
            return bool(self.MISS)  # lost steps are made up for, and matter only if that fails
        allowed = max(self.RDBD, _SLIP_STEPS * abs(self.MRES), abs(self.ERES))
        return Signal.ENCODER in status.signals and abs(status.position - status.encoder_position) > allowed

    def _check_alarms(self) -> None:
        if self.axis.link.lost:
            self.alarm(Status.COMM, Severity.INVALID, self.axis.link.lost)
        if math.isnan(self.DRBV):
            self.alarm(Status.CALC, Severity.INVALID, "the conversion has no value here")
        if self._problem:
            self.alarm(Status.STATE, Severity.MAJOR, self._problem)
        if self.MSTA & Msta.SLIP_STALL:
            self.alarm(Status.STATE, Severity.MAJOR, "the motor has slipped or stalled")
        if self.HLS or self.LLS:
            self.alarm(Status.HIGH if self.HLS else Status.LOW, self.HLSV, "on an end switch")
