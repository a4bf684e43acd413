"""Carrying out the orders for one axis: stopping, backlash, retries and settling. There are no PVs here."""

import asyncio
import logging
import math
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from drivers.link import LinkError
from drivers.mcu.conversion import tidy
from drivers.mcu.protocol import Activity, AxisStatus, Rejected, Result, Word
from drivers.mcu.settings import Setting, Settings
from drivers.timing import at_most

log = logging.getLogger(__name__)


class _Failed(Exception):
    pass


@dataclass(frozen=True)
class Move:
    """Positions are the MCU's physical values, and speeds are in pulses a second."""

    target: float
    speed: float | None = None  # None is the drift speed
    backlash: float = 0.0  # the last stretch, whose sign is the direction of every approach
    backlash_speed: float | None = None
    deadband: float | None = None  # how near the encoder must come; None goes by pulses alone
    retries: int = 0
    settle: float = 0.0


class Preset(NamedTuple):
    """An order to redefine the present position, without moving."""

    position: float


class AxisCommand(Enum):
    """The orders to an axis that take no argument."""

    HALT = auto()
    WATCH = auto()  # somebody else is moving the axis


Order = Move | Preset | Activity | AxisCommand


class Outcome(NamedTuple):
    """How the last of a run of orders ended."""

    arrived: bool = False  # at the target of a Move or Preset, as nearly as it could
    error: str = ""
    missed: bool = False
    retries: int = 0


class Link(Protocol):
    """The MCU, as its axes see it."""

    lost: str  # the reason, while there is no contact
    remote: bool

    async def send(self, *words: Word) -> None: ...
    def reread_settings(self) -> None: ...


class Listener(Protocol):
    """What an axis reports to its motor record."""

    def took_settings(self, settings: Settings) -> None: ...
    def took_status(self, status: AxisStatus, target: float | None) -> None: ...
    def finished(self, outcome: Outcome) -> None: ...
    def connection_changed(self) -> None: ...


class Axis:
    """Carries out the orders for one axis, and holds its latest status and settings."""

    listener: Listener
    # Both are there from the first contact on.
    status: AxisStatus
    settings: Settings

    def __init__(self, link: Link, number: int, spawn: Callable[[Coroutine[Any, Any, Any]], object]) -> None:
        self.link = link
        self.number = number
        self.known = False
        self.busy = False
        self._spawn = spawn
        self._order: Order | None = None  # the next; whatever is under way gives way to it
        self._aim: float | None = None  # of the move_to that is under way
        self._halting = False  # a stop is due; it outlasts an outage
        self._polls = 0
        self._writes = 0
        self._wake = asyncio.Event()

    # From the MCU.

    def take_settings(self, settings: Settings) -> None:
        """A status must follow, for the listener to publish them."""
        if not self._writes:  # or else they are about to be out of date
            self.settings = settings
            self.listener.took_settings(settings)

    def take_status(self, status: AxisStatus, target: float | None = None) -> None:
        """`target` is that of the last move_to, if it has just been read."""
        self.status, self.known = status, True
        if not self.busy and (self._halting or status.moving):
            self.submit(AxisCommand.HALT if self._halting else AxisCommand.WATCH)
        self.listener.took_status(status, target)

    def polled(self) -> None:
        """The status is up to date, whether or not it changed."""
        self._polls += 1
        self._wake.set()

    def connection_changed(self) -> None:
        self._wake.set()
        self.listener.connection_changed()

    # From clients.

    def submit(self, order: Order) -> None:
        """Replace all earlier orders. The listener hears once, when the axis has nothing left to do."""
        in_motion = self.busy or (self.known and self.status.moving)
        if order is AxisCommand.HALT or (
            in_motion and order is not AxisCommand.WATCH and not self._lies_ahead(order)
        ):
            self._halting = True
        self._order = order
        self._wake.set()
        if not self.busy:
            self.busy = True
            self._spawn(self._work())

    def change(self, name: str, setting: Setting) -> Coroutine[Any, Any, None]:
        """Await the result, which raises LinkError or Rejected. The listener then hears what is in force."""
        self._writes += 1
        return self._change(name, setting)

    async def _change(self, name: str, setting: Setting) -> None:
        try:
            await self.link.send(name, self.number, *setting.numbers())
            change: dict[str, Any] = {name: setting}
            self.settings = replace(self.settings, **change)
        finally:
            self._writes -= 1
            self.link.reread_settings()
            self.take_settings(self.settings)
            self.listener.took_status(self.status, None)

    def _lies_ahead(self, order: Order) -> bool:
        """Whether the present move only brings the axis nearer to the new target, and may as well finish."""
        if not isinstance(order, Move) or self._aim is None:
            return False
        return (order.target - self._aim) * (self._aim - self.status.position) >= 0

    async def _work(self) -> None:
        outcome = Outcome()
        try:
            while self._order is not None:
                await self._rest(self._polls - 1)
                order, self._order = self._order, None
                outcome = await self._obey(order)
        except (LinkError, Rejected, _Failed) as error:
            outcome = Outcome(error=str(error))
        except Exception as error:  # or clients would wait for ever
            log.exception("axis %d failed", self.number)
            outcome = Outcome(error=repr(error))
        self.busy, self._order, self._aim = False, None, None
        self.listener.finished(outcome)

    async def _obey(self, order: Order) -> Outcome:
        if isinstance(order, Move):
            return await self._move(order)
        if isinstance(order, Preset):
            await self.link.send("preset", self.number, order.position)
            await self._rest(self._polls)
            return Outcome(arrived=True)
        if isinstance(order, Activity):
            await self._sequence("exec", order.name.lower())
        return Outcome()

    async def _move(self, move: Move) -> Outcome:
        retries = 0
        while True:
            for aim, speed in self._legs(move):
                self._aim = aim
                await self._sequence("move_to", aim, *(() if speed is None else (speed,)))
                self._aim = None
                if self._order is not None or self.status.result is not Result.DONE:
                    return Outcome(retries=retries)
            await self._settle(move.settle)
            near = move.deadband is None or abs(self.status.encoder_position - move.target) <= move.deadband
            if near or retries >= move.retries or self._order is not None:
                return Outcome(arrived=True, missed=not near, retries=retries)
            retries += 1

    def _legs(self, move: Move) -> list[tuple[float, float | None]]:
        here, within = self.status.position, self.settings.sl_position.nearest
        slip = here - self.status.encoder_position
        aim = move.target if move.deadband is None or math.isnan(slip) else within(tidy(move.target + slip))
        if not move.backlash:
            return [(aim, move.speed)]
        if 0 <= (aim - here) / move.backlash <= 1:
            return [(aim, move.backlash_speed)]
        return [(within(tidy(aim - move.backlash)), move.speed), (aim, move.backlash_speed)]

    async def _settle(self, seconds: float) -> None:
        if seconds > 0:
            async with at_most(seconds):
                while self._order is None:
                    await self._wait_for_change()

    async def _sequence(self, command: str, *arguments: Word) -> None:
        await self.link.send(command, self.number, *arguments)
        await self._rest(self._polls)
        if self.status.result is Result.FAILED:
            raise _Failed("the sequence did not find its switch")
        if self._order is None and self.status.result in (Result.STOPPED, Result.NONE):
            raise _Failed("stopped at the MCU")

    async def _rest(self, stale: int) -> None:
        """Until a poll later than number `stale` finds the axis still.

        Stops are sent from here alone, so that none can overtake the move that follows it.
        """
        while True:
            if self._halting:
                await self.link.send("stop", self.number)
                self._halting, self._aim, stale = False, None, self._polls
            elif self.link.lost:
                raise LinkError(self.link.lost)
            elif self._polls > stale and not self.status.moving:
                return
            else:
                await self._wait_for_change()

    async def _wait_for_change(self) -> None:
        self._wake.clear()
        await self._wake.wait()
