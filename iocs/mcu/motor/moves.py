"""The puts that move or stop an axis, and the commands that they become."""

import math
from typing import Final, NoReturn

from drivers.mcu.protocol import COUNTS, Activity
from drivers.mcu.settings import MAX_RAMP_SECONDS, MAX_RATE, MIN_RATE, SoftLimits
from iocs.mcu.commands import FixedSequence, Jog, JogRelease, Move, Pace, Preset, StepAfterJog
from iocs.mcu.motor.fields import Spmg
from iocs.mcu.motor.motion import SEQUENCES, MotorMotion
from records import PutError

_JOG_MARGIN_SECONDS: Final = 1.0  # of travel before a soft limit, where a jog ends


class MotorMoves(MotorMotion):
    """The layer of the motor record that turns a target or a button into an order."""

    def _put_position(self, field: str, value: float) -> None:
        self._may_move()
        if field == "VAL" and self.SET and not self.FOFF:
            self._keep_user_position(value)
            self._go_nowhere()
            return
        dial = self.to_dial(value) if field == "VAL" else value
        if field == "RVAL":
            dial = self.axis.settings.phy_conv(value)
        if not COUNTS[0] <= self.axis.settings.pulse_conv(dial) <= COUNTS[-1] and self._limits.allow(dial):
            self._go_nowhere()
            raise PutError("the MCU has no pulse count for that position")
        if not self.SET:
            self._start(self._plan_move(dial), f"move to {self.to_user(dial):g}")
        elif not self.DMOV:
            raise PutError("the position cannot be redefined during a move")
        else:
            self._user_position = None if self.FOFF else self.VAL
            self.aim_at(dial)
            if self._user_position is not None:
                self.VAL = self._user_position
            self._start(Preset(dial), f"redefinition as {dial:g}")

    @property
    def _limits(self) -> SoftLimits:
        return SoftLimits(self.DLLM, self.DHLM)

    @property
    def _backlash(self) -> float:
        return self.BDST if abs(self.BDST) >= abs(self.MRES) else 0.0

    def _violate_limit(self, what: str) -> NoReturn:
        self.show(LVIO=1)
        self._go_nowhere()
        raise PutError(f"{what} {self.LLM:g} to {self.HLM:g} {self.EGU}".rstrip())

    def _plan_move(self, dial: float) -> Move:
        """The setpoints take the target, unless this raises PutError."""
        if not self._limits.allow(dial):
            self._violate_limit(f"{self.to_user(dial):g} is outside")
        backlash = self._backlash
        turns_back = any(
            (dial - start) * backlash < -abs(self.MRES * backlash) / 2 for start in (self.DVAL, self.DRBV)
        )
        if turns_back and not self._limits.allow(dial - backlash):
            self._violate_limit(f"backlash would take the axis to {self.to_user(dial - backlash):g}, outside")
        self.aim_at(dial)
        target = dial
        if self.DMOV and abs(dial - self.DRBV) < self.SPDB:
            target = self.DRBV  # a move of no length, for which the MCU must still answer
        overshoot = self.NTMF * (abs(self.BDST) + self.RDBD) if self.NTM else math.inf
        return Move(
            target, backlash, self._pace(self.BVEL, self.BACC), self.by_encoder, self.RDBD, self.RTRY, self.DLY,
            self.FRAC, overshoot,
        )  # fmt: skip

    def _rate(self, speed: float) -> float:
        """In pulses a second. A speed of 0 leaves it to VELO."""
        speed = min(speed or self.VELO, self.VMAX or math.inf)
        return min(max(speed / abs(self.MRES), MIN_RATE), MAX_RATE)

    def _pace(self, speed: float, ramp: float) -> Pace:
        """It names only what differs from the axis's own. There is no ramp up to the initial speed."""
        speed = speed or self.VELO
        has_own_ramp = speed > self.VBAS and ramp not in (0, self.ACCL)
        return Pace(
            None if speed == self.VELO else self._rate(speed),
            min(ramp, MAX_RAMP_SECONDS) if has_own_ramp else None,
        )

    def _put_step(self, field: str, value: float) -> None:
        if field != "RLV" and not value:
            return
        step, command = {"RLV": value, "TWF": self.TWV, "TWR": -self.TWV}[field], self._resume
        is_braking = isinstance(command, JogRelease) and self.axis.is_stopping
        if self.SET or not (is_braking or isinstance(command, Jog | StepAfterJog)):
            self._put_position("VAL", self.VAL + step)
            return
        self._may_move()
        step += command.distance if isinstance(command, StepAfterJog) else 0
        self._start(StepAfterJog(step), f"step of {step:g} after a jog")

    def came_to_rest(self) -> None:
        super().came_to_rest()
        if isinstance(command := self._resume, StepAfterJog):
            self.aim_here()
            try:
                self._carry_on(self._plan_move(self.to_dial(self.VAL + command.distance)))
            except PutError as error:
                self._resume = None
                if self._motion is not None:
                    self._motion.refuse(str(error))

    def _put_sequence(self, field: str, value: int) -> None:
        if value:
            self._may_move()
            activity, speed = SEQUENCES[field], self.HVEL or self.VBAS or self.VELO
            is_usual = activity is Activity.NOMINAL or speed == self.VBAS
            self._start(
                FixedSequence(activity, None if is_usual else self._rate(speed)), activity.name.lower(), field
            )

    def _put_jog(self, field: str, value: int) -> None:
        if value:
            self._may_move()
            if (jog := self._jog(field)) is None:
                self._violate_limit("the axis is within a second's travel of an end of")
            if jog == self._resume:
                self._wait_for_arrival()
            else:
                self._start(jog, f"jog {'forward' if field == 'JOGF' else 'in reverse'}", field)
        elif getattr(self, field) and self.SPMG >= Spmg.MOVE:
            self.show(**{field: 0})
            self._wait_for_arrival()
            self._carry_on(JogRelease(self._backlash, self._pace(self.BVEL, self.BACC)))
        elif getattr(self, field) or (self._resume is None and self._may_be_an_unknown_jog()):
            self._halt("the jog was released")

    def _may_be_an_unknown_jog(self) -> bool:
        """To an IOC that has lost its state file, a jog looks like any move that it did not start."""
        return self.may_be_jogging or not self.axis.known or self.axis.status.activity is Activity.MOVE_TO

    def _jog(self, field: str) -> Jog | None:
        """None if there is no room for it."""
        direction, speed = self.sign if field == "JOGF" else -self.sign, self.JVEL or self.VELO
        if self._limits.apply:
            end = self._limits.numbers()[direction > 0] - direction * speed * _JOG_MARGIN_SECONDS
            end = self._limits.nearest(end) if self.DLLM <= self.DHLM else math.nan
        else:
            end = sorted(self.axis.settings.phy_conv(count // 2) for count in (COUNTS[0], COUNTS[-1]))[
                direction > 0
            ]
        if not (end - self.axis.status.position) * direction > abs(self.MRES) / 2:
            return None
        return Jog(end, self._pace(speed, (speed - self.VBAS) / self.JAR if self.JAR else 0))

    def _revise_jog(self) -> None:
        """Its speed or a soft limit has changed. The MCU cannot alter a drive, so it stops and starts again."""
        if isinstance(self._resume, Jog):
            if (jog := self._jog("JOGF" if self.JOGF else "JOGR")) is None:
                self.show(LVIO=1)
                self._abandon("the axis is at a soft limit")
            elif jog != self._resume:
                self._carry_on(jog)

    def _put_stop(self, _: str, value: int) -> None:
        if value:
            self._halt("STOP was put")

    def _put_spmg(self, _: str, value: int) -> None:
        held, self.SPMG = self.SPMG < Spmg.MOVE, value
        if value == Spmg.STOP:
            self._halt("SPMG is Stop")
        elif value == Spmg.PAUSE:
            self._pause()
        elif held and self._resume is not None and not isinstance(self._resume, Preset):
            self._wait_for_arrival()
            self._carry_on(self._resume)
