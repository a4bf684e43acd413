"""How the motor record starts and ends motion.

It is never left active, so every field can be written during a move. It also keeps the put-callbacks that
wait for arrival to itself: in the record's one place for them, they would hold up a put-callback to STOP.
"""

import math
from collections.abc import Callable
from typing import Any, Final

from drivers.mcu.conversion import tidy
from drivers.mcu.protocol import COUNTS, Activity
from drivers.mcu.settings import MAX_RATE, MIN_RATE, SoftLimits
from iocs.mcu.axis import AxisCommand, Move, Order, Outcome, Preset
from iocs.mcu.motor.fields import Spmg
from iocs.mcu.motor.readback import MotorReadback
from records import PutError
from records.core.fields import state
from records.core.notify import Notify

SEQUENCES: Final = {
    "HOMF": Activity.INITIALIZE,
    "HOMR": Activity.INITIALIZE,
    "EXTR": Activity.EXTRACT,
    "INSR": Activity.INSERT,
    "NOMN": Activity.NOMINAL,
}
_HELD_DOWN: Final = (*SEQUENCES, "JOGF", "JOGR")  # they read 1 for as long as their motion lasts


class MotorMotion(MotorReadback):
    """The layer of the motor record that turns a target into an order to its axis."""

    on_failure: Callable[[str], None] | None = state(None)
    _written: tuple[tuple[str, Any, Any], ...] = state(())  # field, value, previous value; for the next cycle
    _arrivals: tuple[Notify, ...] = state(())
    _resume: Order | None = state(None)  # what SPMG's Go or Move would carry on with

    def _keep_user_position(self, position: float) -> None:
        self.show(OFF=tidy(position - self.DVAL * self.sign), VAL=position)

    def _check_control(self) -> None:
        if self.axis.link.lost:
            raise PutError(self.axis.link.lost)
        if not self.axis.link.remote:
            raise PutError("the MCU is in local mode")

    # Starting and ending motion.

    def _may_move(self) -> None:
        """Raises PutError, after a move of no length in alarm for the clients that only watch DMOV."""
        try:
            self._check_control()
        except PutError as error:
            self._go_nowhere(str(error))
            raise
        if isinstance(self._resume, Preset):
            raise PutError("the position is being redefined")

    def _go_nowhere(self, problem: str = "") -> None:
        if self.DMOV:
            self._problem = ""
            self.show(DMOV=0)
            self.publish()
            self._problem = "" if self.axis.link.lost else problem
            self.show(DMOV=1)
            self.publish()
            self._forward()

    def _forward(self) -> None:
        self.FLNK.forward()
        if self._written:  # by a record down the link, which found this one active
            self.db.defer(self.process_safely)

    def _start(self, order: Order, button: str = "") -> None:
        self._problem, self._resume = "", order
        self.show(DMOV=0, LVIO=0, MISS=0, RCNT=0, **{name: int(name == button) for name in _HELD_DOWN})
        self._hold_callback()
        if self.SPMG >= Spmg.MOVE or isinstance(order, Preset):
            self.axis.submit(order)

    def _hold_callback(self) -> None:
        if self.notify is not None:
            self._arrivals += (self.notify,)
            self.notify = None

    def finished(self, outcome: Outcome) -> None:
        done = outcome.arrived or outcome.error or self.SPMG >= Spmg.MOVE
        if self._resume is not None and not done:
            return  # paused
        if self._user_position is not None and outcome.arrived:
            self._keep_user_position(self._user_position)
        elif self.axis.known and not outcome.arrived:
            self.aim_here()
        was_moving = not self.DMOV
        if was_moving and self.SPMG == Spmg.MOVE:
            self.show(SPMG=Spmg.PAUSE.value)
        if outcome.error and self.on_failure is not None:
            self.on_failure(outcome.error)
        self._resume = self._user_position = None
        if was_moving or outcome.error:
            self._problem = "" if self.axis.link.lost else outcome.error
            self.show(DMOV=1, MISS=int(outcome.missed), RCNT=outcome.retries, **dict.fromkeys(_HELD_DOWN, 0))
        self.publish()
        self._complete(outcome.error, forward=was_moving)

    def _complete(self, error: str, forward: bool) -> None:
        arrivals, self._arrivals = self._arrivals, ()
        if forward:
            self.notify = arrivals[-1] if arrivals else None  # it waits for the linked records too
            self._forward()
            self.notify = None
        for callback in arrivals:
            self._release(callback, error)

    # Puts that move.

    def _put_position(self, field: str, value: float) -> None:
        self._may_move()
        if field == "VAL" and self.SET and not self.FOFF:
            self._keep_user_position(value)
            self._go_nowhere()
            return
        dial = self.to_dial(value) if field == "VAL" else value
        if field == "RVAL":
            dial = self.axis.settings.phy_conv(value)
        if not self.SET:
            self._move(dial)
        elif not self.DMOV:
            raise PutError("the position cannot be redefined during a move")
        else:
            self._user_position = None if self.FOFF else self.VAL
            self.aim_at(dial)
            if self._user_position is not None:
                self.VAL = self._user_position
            self._start(Preset(dial))

    def _move(self, dial: float) -> None:
        if not SoftLimits(self.DLLM, self.DHLM).allow(dial):
            self.show(LVIO=1)
            self._go_nowhere()
            return
        self.aim_at(dial)
        deadband = self.RDBD if self.by_encoder else None
        self._start(Move(dial, None, self.BDST, self._rate(self.BVEL), deadband, self.RTRY, self.DLY))

    def _rate(self, speed: float) -> float | None:
        """In pulses a second. A speed of 0 leaves it to VELO."""
        speed = min(speed, self.VMAX or math.inf)
        return min(max(speed / abs(self.MRES), MIN_RATE), MAX_RATE) if speed else None

    def _put_step(self, field: str, value: float) -> None:
        if field == "RLV":
            self._put_position("VAL", self.VAL + value)
        elif value:
            self._put_position("VAL", self.VAL + (self.TWV if field == "TWF" else -self.TWV))

    def _put_sequence(self, field: str, value: int) -> None:
        if value:
            self._may_move()
            self._start(SEQUENCES[field], field)

    def _put_jog(self, field: str, value: int) -> None:
        """The MCU jogs only from its panel, so this is a move to the soft limit, to be stopped on the way."""
        if not value:
            if getattr(self, field):
                self._halt()
            return
        self._may_move()
        ends = (self.DLLM, self.DHLM)
        if not any(ends):
            low, high = sorted(self.axis.settings.phy_conv(end // 2) for end in (COUNTS[0], COUNTS[-1]))
            ends = low, high
        direction = self.sign if field == "JOGF" else -self.sign
        end = ends[direction > 0]
        if not (end - self.DRBV) * direction > 0:
            self.show(LVIO=1)
            self._go_nowhere()
            return
        self.aim_at(end)
        self._start(Move(end, self._rate(self.JVEL)), field)

    def _put_stop(self, _: str, value: int) -> None:
        if value:
            self._halt()

    def _halt(self) -> None:
        self._hold_callback()
        if not isinstance(self._resume, Preset):  # which moves nothing, and must not be left half done
            self._resume, self._problem = None, ""
            self.axis.submit(AxisCommand.HALT)

    def _put_spmg(self, _: str, value: int) -> None:
        held, self.SPMG = self.SPMG < Spmg.MOVE, value
        if value == Spmg.STOP:
            self._halt()
        elif isinstance(self._resume, Preset):
            return
        elif value == Spmg.PAUSE:
            self.axis.submit(AxisCommand.HALT)
        elif held and self._resume is not None:
            self._hold_callback()
            self.axis.submit(self._resume)

    def _release(self, callback: Notify, error: str) -> None:
        if error:
            callback.fail(error)
        callback.record_done(self)
