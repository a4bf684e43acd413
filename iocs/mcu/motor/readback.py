"""Updating the motor record from its axis's status and settings."""

import math
from collections.abc import Callable
from typing import Final

from drivers.mcu.conversion import tidy
from drivers.mcu.protocol import COUNTS, Activity, AxisStatus, Result, Signal
from drivers.mcu.settings import MIN_RATE, Settings
from iocs.mcu.axis import Axis
from iocs.mcu.motor.fields import TURN_SPEEDS, Mip, MotorFields, Msta, Stup
from records import Severity, Status
from records.core import clock
from records.core.fields import state

_POSITION_LOST: Final = "position lost: home the axis"
_SIGNAL_BITS: Final = {
    Signal.FORWARD: Msta.DIRECTION,
    Signal.PLUS_LIMIT: Msta.PLUS_LS,
    Signal.MINUS_LIMIT: Msta.MINUS_LS,
    Signal.ORIGIN: Msta.HOME_LS | Msta.HOME,
    Signal.ENCODER: Msta.ENCODER,
}


def nothing(*_: object) -> None:
    pass


class MotorReadback(MotorFields):
    """The layer of the motor record that updates its readback and status fields."""

    axis: Axis = state(None)  # type: ignore[assignment]
    on_publish: Callable[[], None] = state(nothing)
    on_settings: Callable[[Settings], None] = state(nothing)
    on_failure: Callable[[str], None] = state(nothing)
    may_be_jogging = state(False)  # at the start: the last IOC died during a jog
    owes_stop = state(False)  # at the start: the last IOC could not stop the axis
    _counts_are_lost = state(False)
    _last_count: tuple[int, float] | None = state(None)  # pulses, and when they were read, during motion
    _problem = state("")  # why the last order failed
    _user_position: float | None = state(None)  # which must stay as it is through a change of the dial

    @property
    def by_encoder(self) -> bool:
        return bool(self.UEIP and self.axis.status.signals & Signal.ENCODER)

    def took_settings(self, settings: Settings) -> None:
        step, speeds, limits = settings.phy_conv.slope(), settings.param_set, settings.sl_position
        step = step if math.isfinite(step) and step else 1.0
        self.show(MRES=step, ERES=settings.enphy_conv.slope(), DLLM=limits.low, DHLM=limits.high)
        initial = speeds.initial if speeds.initial > MIN_RATE else 0  # the nearest that an MCU has to 0
        self.show(VBAS=tidy(initial * abs(step)), VELO=tidy(speeds.drift * abs(step)))
        self.show(UREV=tidy(step * self.SREV), ACCL=speeds.acceleration_time, RDBD=max(self.RDBD, abs(step)))
        slow = self.VBAS or self.VELO
        self.show(BVEL=self.BVEL or slow, JVEL=self.JVEL or slow, BACC=self.BACC or self.ACCL)
        self.show(JAR=self.JAR or (tidy(self.VELO / self.ACCL) if self.ACCL else 0.0))
        self.show_turn_speeds()
        self.on_settings(settings)

    def show_turn_speeds(self) -> None:
        if self.UREV:
            self.show(
                **{name: tidy(getattr(self, speed) / abs(self.UREV)) for name, speed in TURN_SPEEDS.items()}
            )

    def took_status(self, status: AxisStatus, target: float | None) -> None:
        if target is not None:
            self.show(STUP=Stup.OFF.value)
        if self.UDF and self.may_be_jogging:
            self.on_failure("was jogging when the IOC ended, and is being stopped")
            self.aim_at(status.position)
        elif self.UDF and self.owes_stop and status.moving:
            self.on_failure("had yet to stop when the IOC ended, and is being stopped")
            self.aim_at(status.position)
        elif self.UDF and target is not None and status.activity is Activity.MOVE_TO:
            self.aim_at(target)
        elif self.UDF or (self.DMOV and not status.moving):
            # VAL outlives the IOC to the last digit, as the MCU's target, unless the axis is elsewhere.
            self.aim_at(target if self.UDF and target is not None else self.DVAL)
            self.aim_here()
        self.UDF = 0
        if status.moving:
            self.show(DMOV=0)
        was_lost, self._counts_are_lost = self._counts_are_lost, Signal.COUNTS_LOST in status.signals
        if self._counts_are_lost and not was_lost:
            self._lost_position()
        self._measure_speed(status)
        self.publish()

    def _lost_position(self) -> None:
        self.on_failure("has lost its position, since the MCU was switched off")

    def _measure_speed(self, status: AxisStatus) -> None:
        last, now = self._last_count, clock.monotonic()
        if not status.moving:
            self._last_count = None
            self.show(RVEL=0)
        elif last is None or status.pulses != last[0]:
            self._last_count = status.pulses, now
            if last is not None and now > last[1]:
                self.show(
                    RVEL=min(max(round((status.pulses - last[0]) / (now - last[1])), COUNTS[0]), COUNTS[-1])
                )

    def _progress(self) -> Mip:
        raise NotImplementedError

    def connection_changed(self) -> None:
        self._problem = ""
        self.show(STUP=Stup.OFF.value)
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
        self.show(MSTA=int(bits), MIP=int(self._progress()), RCNT=self.axis.retries)
        self.show(LVAL=self.VAL, LDVL=self.DVAL, LRVL=self.RVAL, LSPG=self.SPMG)
        self._check_alarms()
        self.post_shown()
        self.on_publish()

    def _read(self, status: AxisStatus) -> Msta:
        bits = Msta(sum(bit for signal, bit in _SIGNAL_BITS.items() if signal in status.signals))
        bits |= Msta.MOVING if status.moving else Msta.DONE
        if status.initialized is Result.DONE:
            bits |= Msta.HOMED
        if self._problem or self._counts_are_lost:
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
        if Signal.ENCODER not in status.signals:
            return False
        allowed = max(self.RDBD, self.axis.allowed_slip)
        if self.by_encoder:  # lost steps are made up for, and matter only until that has worked
            return bool(self.MISS or (self.DMOV and self.axis.unproven_slip > allowed))
        return abs(self.axis.slip) > allowed

    def _check_alarms(self) -> None:
        if self.axis.link.lost:
            self.alarm(Status.COMM, Severity.INVALID, self.axis.link.lost)
        if math.isnan(self.DRBV):
            self.alarm(Status.CALC, Severity.INVALID, "the conversion has no value here")
        if self._problem:
            self.alarm(Status.STATE, Severity.MAJOR, self._problem)
        if self._counts_are_lost:
            self.alarm(Status.STATE, Severity.MAJOR, _POSITION_LOST)
        if self.MSTA & Msta.SLIP_STALL:
            self.alarm(Status.STATE, Severity.MAJOR, "the motor has slipped or stalled")
        if self.HLS or self.LLS:
            self.alarm(Status.HIGH if self.HLS else Status.LOW, self.HLSV, "on an end switch")
        if self.HHSV or self.LLSV or self.HSV or self.LSV:
            for status, severity, is_beyond in (
                (Status.HIHI, self.HHSV, self.RBV >= self.HIHI),
                (Status.LOLO, self.LLSV, self.RBV <= self.LOLO),
                (Status.HIGH, self.HSV, self.RBV >= self.HIGH),
                (Status.LOW, self.LSV, self.RBV <= self.LOW),
            ):
                if is_beyond:
                    self.alarm(status, severity)
