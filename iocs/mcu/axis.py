"""Carrying out the commands for one axis: stopping, backlash, retries and settling. There are no PVs here."""

import asyncio
import logging
import math
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any, Final, Protocol

from drivers.link import LinkError
from drivers.mcu.client import Withdrawn
from drivers.mcu.conversion import tidy
from drivers.mcu.protocol import Activity, AxisStatus, Rejected, Result, Signal, Word
from drivers.mcu.settings import Setting, Settings
from drivers.timing import at_most
from iocs.mcu.commands import (
    USUAL_PACE,
    AxisCommand,
    Command,
    FixedSequence,
    Jog,
    Move,
    Outcome,
    Pace,
    Phase,
    Preset,
    StepAfterJog,
)
from records.core import clock

log = logging.getLogger(__name__)

NOT_DONE: Final = "the MCU did not act on the order"
_SLIP_STEPS: Final = 10  # by which the encoder may differ from the pulses without a doubt
_STOP_REPEAT_SECONDS: Final = 0.5
_STOP_SECONDS: Final = 3.0  # that an axis may take to stop, beyond its ramp

_SEQUENCE_IS_DONE: Final[dict[Activity, Callable[[AxisStatus], bool]]] = {
    Activity.INITIALIZE: lambda status: status.initialized is Result.DONE and not status.pulses,
    Activity.EXTRACT: lambda status: Signal.MINUS_LIMIT in status.signals,
    Activity.INSERT: lambda status: Signal.PLUS_LIMIT in status.signals,
    Activity.NOMINAL: lambda status: not status.pulses,
}


class _Failed(Exception):
    pass


class _OnEndSwitch(_Failed):
    pass


class Link(Protocol):
    """The MCU, as its axes see it."""

    lost: str  # the reason, while there is no contact
    remote: bool

    async def send(self, *words: Word, wanted: Callable[[], bool] = ...) -> None: ...
    async def write(self, name: str, index: int, *numbers: float) -> None: ...
    def reread_settings(self) -> None: ...


class Listener(Protocol):
    """What an axis reports to its motor record."""

    def took_settings(self, settings: Settings) -> None: ...
    def took_status(self, status: AxisStatus, target: float | None) -> None: ...
    def came_to_rest(self) -> None: ...
    def finished(self, outcome: Outcome) -> None: ...
    def publish(self) -> None: ...
    def connection_changed(self) -> None: ...


class Axis:
    """Carries out the commands for one axis, and holds its latest status and settings."""

    listener: Listener
    # Both are there from the first contact on.
    status: AxisStatus
    settings: Settings

    def __init__(self, link: Link, number: int, spawn: Callable[[Coroutine[Any, Any, Any]], object]) -> None:
        self.link = link
        self.number = number
        self.known = False
        self.busy = False
        self.phase = Phase.TRAVEL
        self.retries = 0  # of the latest move
        self._spawn = spawn
        self._next: Command | None = None  # whatever is under way gives way to it
        self._aim: float | None = None  # of a move's drive that is under way
        self._ramp = 0.0  # of the latest drive, if it had its own
        self._halting = False  # a stop is to be sent; it outlasts an outage
        self._stop_by: float | None = None  # a stop was sent, and the axis has not yet been seen at rest
        self._proven_slip = 0.0  # that an encoder showed while it was seen to follow the motor
        self._polls = 0
        self._writes = 0
        self._wake = asyncio.Event()

    @property
    def is_stopping(self) -> bool:
        return self._halting or self._stop_by is not None

    @property
    def slip(self) -> float:
        """How far the pulses are ahead of the encoder."""
        return self.status.position - self.status.encoder_position

    @property
    def unproven_slip(self) -> float:
        """Lost steps, or an encoder that has failed: they look alike until the axis moves."""
        return min(abs(self.slip), abs(self.slip - self._proven_slip))

    @property
    def allowed_slip(self) -> float:
        return max(_SLIP_STEPS * abs(self.settings.phy_conv.slope()), abs(self.settings.enphy_conv.slope()))

    # From the MCU.

    def take_settings(self, settings: Settings) -> None:
        """A status must follow, for the listener to publish them."""
        if not self._writes:  # or else they are about to be out of date
            self.settings = settings
            self.listener.took_settings(settings)

    def take_status(self, status: AxisStatus, target: float | None = None) -> None:
        """`target` is that of the last move_to, if it has just been read."""
        self.status, self.known = status, True
        if not status.pulses and not status.encoder:
            self._proven_slip = 0.0
        self._follow_up()
        self.listener.took_status(status, target)

    def polled(self) -> None:
        """The status is up to date, whether or not it changed."""
        self._polls += 1
        self._follow_up()
        self._wake.set()

    def connection_changed(self) -> None:
        self._wake.set()
        self.listener.connection_changed()

    def _follow_up(self) -> None:
        if not self.busy and (self._halting or self.status.moving):
            self.submit(AxisCommand.HALT if self._halting else AxisCommand.WATCH)

    # From clients.

    def submit(self, command: Command) -> None:
        """Replace all earlier commands. The listener hears once, when the axis has nothing left to do."""
        in_motion = self.busy or (self.known and self.status.moving)
        if command is AxisCommand.HALT or (
            in_motion and command is not AxisCommand.WATCH and not self._may_finish_drive(command)
        ):
            self._halting = True
        self._next = command
        self._wake.set()
        if not self.busy:
            self.busy = True
            self._spawn(self._work())

    def halt_on_contact(self) -> None:
        self._halting = True

    def is_driving_beyond(self, allow: Callable[[float], bool]) -> bool:
        return self._aim is not None and not allow(self._aim)

    def change(self, name: str, setting: Setting) -> Coroutine[Any, Any, None]:
        """Await the result, which raises LinkError or Rejected. The listener then hears what is in force."""
        self._writes += 1
        return self._change(name, setting)

    async def _change(self, name: str, setting: Setting) -> None:
        try:
            await self.link.write(name, self.number, *setting.numbers())
            change: dict[str, Any] = {name: setting}
            self.settings = replace(self.settings, **change)
        finally:
            self._writes -= 1
            self.link.reread_settings()
            self.take_settings(self.settings)
            self.listener.took_status(self.status, None)

    def _may_finish_drive(self, command: Command) -> bool:
        """Whether the present drive only brings the axis nearer to the new target, or passes it by little."""
        if not isinstance(command, Move) or self._aim is None:
            return False
        rest = command.target - self._aim
        return rest * (self._aim - self.status.position) >= 0 or abs(rest) <= command.overshoot

    async def _work(self) -> None:
        outcome = Outcome()
        try:
            while self._next is not None:
                await self._rest(self._polls - 1)
                command, self._next = self._next, None
                outcome = await self._attempt(command)
        except (LinkError, Rejected, _Failed) as error:
            outcome = Outcome(error=str(error), on_end_switch=isinstance(error, _OnEndSwitch))
        except Exception as error:  # or clients would wait for ever
            log.exception("axis %d failed", self.number)
            outcome = Outcome(error=repr(error))
        self._halting, self._stop_by = self.is_stopping, None
        self.busy, self._next, self._aim, self.phase = False, None, None, Phase.TRAVEL
        self.listener.finished(outcome)

    async def _attempt(self, command: Command) -> Outcome:
        """The failure of a command that has been replaced does not take the next with it."""
        try:
            return await self._obey(command)
        except (LinkError, Rejected, _Failed, Withdrawn) as error:
            if isinstance(error, LinkError) and isinstance(command, Jog):
                self._halting = True  # it may be running, and nobody could release it
            if self._next is None:
                raise
            self._halting |= isinstance(error, LinkError)
            return Outcome()
        finally:
            self._aim = None

    async def _obey(self, command: Command) -> Outcome:
        if isinstance(command, AxisCommand):
            return Outcome()
        self.phase = Phase.TRAVEL
        self.listener.came_to_rest()
        if isinstance(command, StepAfterJog):
            return Outcome()
        if isinstance(command, Move):
            return await self._move(command)
        if isinstance(command, Jog):
            await self._drive(command.end, command.pace)
        elif isinstance(command, Preset):
            await self._sequence(self._is_at(command.position), "preset", command.position)
        elif isinstance(command, FixedSequence):
            speed = () if command.speed is None else (command.speed,)
            await self._sequence(
                _SEQUENCE_IS_DONE[command.activity], "exec", command.activity.name.lower(), *speed
            )
        elif command.backlash:
            here = self._within(self.status.position)
            await self._drive(self._within(here - command.backlash))
            self._enter(Phase.BACKLASH)
            await self._drive(here, command.backlash_pace)
        return Outcome(done=True)

    async def _move(self, move: Move) -> Outcome:
        self.retries = 0
        while True:
            # Without an encoder only the first attempt falls short, as in the motor module.
            fraction = move.fraction if move.by_encoder or not self.retries else 1
            is_trusted = not move.by_encoder or await self._encoder_follows(move)
            if is_trusted:
                await self._approach(move, fraction)
            await self._settle(move.settle)
            reached = self.status.encoder_position if move.by_encoder else self.status.position
            near = is_trusted and abs(reached - move.target) <= move.deadband
            if near or (fraction == 1 and not move.by_encoder):
                return Outcome(done=True)
            if self.retries >= move.retries:
                return Outcome(done=True, missed=True)
            self.retries += 1
            self._enter(Phase.TRAVEL)

    async def _encoder_follows(self, move: Move) -> bool:
        """Before slip is made up for, a short drive must show that the encoder works. If not, it is undone."""
        if self.unproven_slip <= self.allowed_slip:
            return True
        start, slip, play = self._within(self.status.position), self.slip, abs(move.backlash)
        if math.isnan(slip):
            return False
        # Towards where the pulses put the target, so that tests which are cut short cannot add up.
        length = math.copysign(4 * self.allowed_slip + play, move.target + self._proven_slip - start)
        end = max(
            (self._within(start + way) for way in (length, -length)), key=lambda x: tidy(abs(x - start))
        )
        await self._drive(end)
        if abs(self.slip - slip) < (abs(end - start) + play) / 2 and abs(end - start) > play:
            self._proven_slip = self.slip
            return True
        await self._drive(start)
        return False

    async def _approach(self, move: Move, fraction: float) -> None:
        here, pace = self.status.position, move.backlash_pace if move.backlash else USUAL_PACE
        aim = self._within(move.target + self.slip) if move.by_encoder else move.target
        if move.backlash and not self._is_at(aim)(self.status):
            share = (aim - here) / move.backlash
            if share < 0 or (share > 1 and pace != USUAL_PACE):
                here = self._within(aim - move.backlash)
                await self._drive(here, may_finish=True)
                self._enter(Phase.BACKLASH)
        last = aim if fraction == 1 else self._within(here + fraction * (aim - here))
        await self._drive(last, pace, may_finish=True)

    def _within(self, position: float) -> float:
        return self.settings.sl_position.nearest(tidy(position))

    def _is_at(self, position: float) -> Callable[[AxisStatus], bool]:
        return lambda status: abs(self.settings.pulse_conv(position) - status.pulses) <= 0.5001

    def _enter(self, phase: Phase) -> None:
        self.phase = phase
        self.listener.publish()

    async def _settle(self, seconds: float) -> None:
        if seconds > 0:
            self._enter(Phase.SETTLING)
            async with at_most(seconds):
                while self._next is None and not self.link.lost:
                    await self._wait_for_change()
            await self._rest(self._polls - 1)
            self._give_way()

    async def _drive(self, aim: float, pace: Pace = USUAL_PACE, *, may_finish: bool = False) -> None:
        words = [] if pace == USUAL_PACE else [pace.speed or self.settings.param_set.drift]
        words += [] if pace.ramp is None else [pace.ramp]
        self._aim, self._ramp = aim if may_finish else None, pace.ramp or 0.0
        await self._sequence(self._is_at(aim), "move_to", aim, *words)
        self._aim = None

    async def _sequence(self, is_done: Callable[[AxisStatus], bool], command: str, *arguments: Word) -> None:
        """Returns only if a later status shows it done. A result alone may be that of an earlier sequence."""
        self._give_way()
        before = self.status
        await self.link.send(command, self.number, *arguments, wanted=lambda: self._next is None)
        await self._rest(self._polls)
        self._give_way()
        if is_done(self.status):
            return
        result = self.status.result
        if result is Result.END_LIMIT and command != "preset":
            raise _OnEndSwitch("the axis is on an end switch")
        if result is Result.FAILED and command == "exec":
            raise _Failed("the sequence did not find its switch")
        raise _Failed(NOT_DONE if self.status == before or result is Result.DONE else "stopped at the MCU")

    def _give_way(self) -> None:
        if self._next is not None:
            raise Withdrawn

    async def _rest(self, stale: int) -> None:
        """Until a poll later than number `stale` finds the axis still.

        Stops are sent from here alone, so that none can overtake the move that follows it.
        """
        repeat_at = 0.0
        while True:
            if self._halting:
                await self.link.send("stop", self.number)
                self._halting, self._aim, stale = False, None, self._polls
                repeat_at = clock.monotonic() + _STOP_REPEAT_SECONDS
                if self._stop_by is None:
                    ramp = max(self._ramp, self.settings.param_set.deceleration_time)
                    self._stop_by = clock.monotonic() + ramp + _STOP_SECONDS
            elif self.link.lost:
                raise LinkError(self.link.lost)
            elif self._polls > stale and not self.status.moving:
                self._stop_by = None
                return
            elif self._polls > stale and self._stop_by is not None and clock.monotonic() > repeat_at:
                self._halting = True
                if clock.monotonic() > self._stop_by:
                    raise _Failed("the axis does not stop")
            else:
                await self._wait_for_change()

    async def _wait_for_change(self) -> None:
        self._wake.clear()
        await self._wake.wait()
