"""How the motor record starts and ends motion.

It is never left active, so every field can be written during a move. It also keeps the put-callbacks that
wait for arrival to itself: in the record's one place for them, they would hold up a put-callback to STOP.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Final

from drivers.mcu.conversion import tidy
from drivers.mcu.protocol import Activity
from iocs.mcu.commands import (
    AxisCommand,
    Command,
    FixedSequence,
    Jog,
    JogRelease,
    Move,
    Outcome,
    Phase,
    Preset,
    StepAfterJog,
)
from iocs.mcu.motor.fields import Mip, Msta, Spmg
from iocs.mcu.motor.readback import MotorReadback, nothing
from iocs.orders import Order, OrderQueue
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
    """The layer of the motor record that keeps its orders, and hands them to its axis."""

    orders: OrderQueue[object] = state(None)  # type: ignore[arg-type]  # those of the whole MCU
    label = state("")  # its name in the log
    on_jog: Callable[[bool], None] = state(nothing)  # a jog is about to start, or is known to be over
    on_stop_owed: Callable[[bool], None] = state(nothing)  # a stop has failed, or none is left to send
    _written: tuple[tuple[str, Any, Any], ...] = state(())  # field, value, previous value; for the next cycle
    _arrivals: tuple[tuple[Notify, Order[object]], ...] = state(())
    _motion: Order[object] | None = state(None)
    _stop: Order[object] | None = state(None)
    _resume: Command | None = state(None)  # what is under way, or what SPMG's Go or Move would carry on with

    def _keep_user_position(self, position: float) -> None:
        self.show(OFF=tidy(position - self.DVAL * self.sign), VAL=position)

    def _check_control(self) -> None:
        if self.axis.link.lost:
            raise PutError(self.axis.link.lost)
        if not self.axis.link.remote:
            raise PutError("the MCU is in local mode")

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

    # Starting and stopping.

    def _start(self, command: Command, text: str, button: str = "") -> None:
        self._motion = self.orders.submit((self.label, "motion"), button or command, f"{self.label} {text}")
        self._problem, self.axis.retries = "", 0
        self.show(DMOV=0, LVIO=0, MISS=0, **{name: int(name == button) for name in _HELD_DOWN})
        self._wait_for_arrival()
        self._carry_on(command)

    def _wait_for_arrival(self) -> None:
        """The put that is being processed ends with the open order."""
        if self.notify is not None and self._motion is not None:
            self._arrivals += ((self.notify, self._motion),)
            self.notify = None

    def _carry_on(self, command: Command) -> None:
        """With the order that is open."""
        self._resume = command
        if self.SPMG >= Spmg.MOVE or isinstance(command, Preset):
            if isinstance(command, Jog):
                self._set_jogging(True)
            self.axis.submit(command)

    def _set_jogging(self, jogging: bool) -> None:
        if jogging != self.may_be_jogging:
            self.may_be_jogging = jogging
            self.on_jog(jogging)

    def stop(self) -> Order[object]:
        """As a put to STOP, for a group command."""
        order = self._halt("STOP was put")
        self.publish()
        return order

    def _halt(self, reason: str) -> Order[object]:
        self._abandon(reason)
        return self._pause()

    def _abandon(self, reason: str) -> None:
        if not isinstance(self._resume, Preset):  # which moves nothing, and must not be left half done
            self.orders.cancel((self.label, "motion"), reason)
            self._resume = None
            if not self.axis.is_stopping:
                self._problem = ""
            self.axis.submit(AxisCommand.HALT)

    def _pause(self) -> Order[object]:
        """The put that is being processed ends when the axis has been seen at rest."""
        self._stop = self.orders.submit((self.label, "stop"), None, f"{self.label} stop")
        if self.notify is not None:
            self._stop.when_ended(partial(self._release, self.notify))
            self.notify = None
        if not isinstance(self._resume, Preset):
            self.axis.submit(AxisCommand.HALT)
        return self._stop

    # From the axis.

    def came_to_rest(self) -> None:
        """It is about to start on the latest command."""
        self.on_stop_owed(False)
        if not isinstance(self._resume, Jog):
            self._set_jogging(False)
        if isinstance(self._resume, JogRelease):
            self.aim_here()
        self._end_stop("")

    def connection_changed(self) -> None:
        if self.axis.link.lost and self._resume is not None and not self.axis.busy:  # SPMG held it
            self.finished(Outcome(error=self.axis.link.lost))
        super().connection_changed()

    def _lost_position(self) -> None:
        super()._lost_position()
        if self._resume is not None:
            self._abandon("the MCU has lost its counts")

    def finished(self, outcome: Outcome) -> None:
        command, error = self._resume, outcome.error
        self.on_stop_owed(self.axis.is_stopping)
        if not self.axis.is_stopping:
            self._set_jogging(False)
        if command is not None and not (outcome.done or error or self.SPMG >= Spmg.MOVE):  # paused
            self.publish()
            self._end_stop("")
            return
        if outcome.missed and not (
            self.by_encoder and self._motion is not None
        ):  # that one has its own alarm
            error = f"the retries ran out at {self.RBV:g}"
        if outcome.done and self._user_position is not None:
            self._keep_user_position(self._user_position)
        elif self.axis.known and not (outcome.done and isinstance(command, Move | Preset)):
            self.aim_here()
        was_moving = not self.DMOV
        if was_moving and self.SPMG == Spmg.MOVE:
            self.show(SPMG=Spmg.PAUSE.value)
        if outcome.done and isinstance(command, Jog):
            self.show(LVIO=1)
        if error and error != self._problem and self._motion is None and self._stop is None:
            self.on_failure(error)
        self._resume = self._user_position = None
        if was_moving or error:
            has_own_alarm = outcome.on_end_switch or (outcome.missed and self.by_encoder)
            self._problem = "" if self.axis.link.lost or has_own_alarm else error
            self.show(DMOV=1, MISS=int(outcome.missed), **dict.fromkeys(_HELD_DOWN, 0))
        self.publish()
        self._end_motion(error or ("" if outcome.done else "the axis was stopped"), forward=was_moving)
        self._end_stop(outcome.error)

    def _end_stop(self, error: str) -> None:
        order, self._stop = self._stop, None
        if order is not None and error:
            order.lose(error)
        elif order is not None:
            order.confirm()

    def _end_motion(self, error: str, forward: bool) -> None:
        """Even a put that was superseded completes only now, so that its client finds the axis at rest."""
        order, arrivals, self._motion, self._arrivals = self._motion, self._arrivals, None, ()
        if order is not None and error:
            order.lose(error)
        elif order is not None and order.is_open:
            if self.MSTA & Msta.SLIP_STALL:
                self.on_failure(
                    f"ended with the encoder at {self.to_user(self.axis.status.encoder_position):g}, not {self.VAL:g}"
                )
            order.confirm()
        if forward:
            self.notify = arrivals[-1][0] if arrivals else None  # it waits for the linked records too
            self._forward()
            self.notify = None
        for callback, each in arrivals:
            each.when_ended(partial(self._release, callback))

    def _release(self, callback: Notify, error: str | None) -> None:
        if error:
            callback.fail(error)
        callback.record_done(self)

    def _progress(self) -> Mip:
        axis, command = self.axis, self._resume
        if isinstance(command, JogRelease | StepAfterJog) and axis.busy:
            braking = Mip.JOG_STOP if axis.is_stopping else Mip.JOG_BL1
            return Mip.JOG_BL2 if axis.phase is Phase.BACKLASH else braking
        if not axis.busy or (self.SPMG < Spmg.MOVE and not isinstance(command, Preset)):
            return Mip.STOP if command is not None or axis.busy else Mip(0)
        bits = Mip.STOP if axis.is_stopping and not self.DMOV else Mip(0)
        if isinstance(command, Move):
            phases = {Phase.TRAVEL: Mip.MOVE, Phase.BACKLASH: Mip.MOVE_BL, Phase.SETTLING: Mip.DELAY_REQ}
            return bits | phases[axis.phase] | (Mip.RETRY if axis.retries else 0)
        if isinstance(command, Jog):
            return bits | (Mip.JOGF if self.JOGF else Mip.JOGR)
        if isinstance(command, FixedSequence):
            return bits | (Mip.HOMF if self.HOMF else Mip.HOMR if self.HOMR else Mip.MOVE)
        if isinstance(command, Preset):
            return Mip.LOAD_P
        return bits or (Mip(0) if self.DMOV else Mip.EXTERNAL)
