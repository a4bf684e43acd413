"""The modules as a computer sees them: ADC, status output register and pulse train generator."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from typing import Final, NamedTuple

from drivers.camac.client import Camac, CamacError
from drivers.camac.functions import READ, WRITE
from drivers.camac.highway import NotSent
from drivers.camac.protocol import Action, Fault, Register
from drivers.link import LinkError

ADC_CHANNELS: Final = 16
ADC_VOLTS_PER_COUNT: Final = 10.24 / 0x8000
SOR_PULSE_SECONDS: Final = 0.3
PULSES_PER_SECOND: Final = 512
UP: Final = 0  # the subaddresses of a pulse train generator
DOWN: Final = 1

PROBE_PULSES: Final = 20  # a move that no error of a sound ADC can hide
NOT_FOLLOWING: Final = "the reference does not follow its pulses"

_ATTEMPTS: Final = 4
_OFFSET_VOLTS: Final = 0.015  # what a sound readback may be off by, noise included
_GAIN_ERROR: Final = 0.002
_RAIL_VOLTS: Final = 10.2
_PROOF_PULSES: Final = 16


def adc_volts(word: int) -> float:
    return ((word & 0xFFFF ^ 0x8000) - 0x8000) * ADC_VOLTS_PER_COUNT


def is_saturated(word: int) -> bool:
    return abs(adc_volts(word)) >= _RAIL_VOLTS


def adc_word(volts: float) -> int:
    counts = round(volts / ADC_VOLTS_PER_COUNT)
    return 0x7FFF if counts > 0x7FFF else 0x8000 if counts < -0x8000 else counts & 0xFFFF


class GeneratorRange(NamedTuple):
    """A kind of reference voltage generator. Its position is its output, counted in pulses from 0 V."""

    step: float  # volts
    lowest: int
    highest: int

    def position(self, word: int) -> int:
        """From the ADC that reads the output."""
        return round(adc_volts(word) / self.step)

    def tolerance(self, pulses: float) -> float:
        """By how many pulses a sound ADC may misread a position or a distance."""
        return _OFFSET_VOLTS / self.step + _GAIN_ERROR * abs(pulses)

    def clip(self, position: int) -> int:
        return min(max(position, self.lowest), self.highest)


UNIPOLAR: Final = GeneratorRange(0.0025, 0, 4000)
BIPOLAR: Final = GeneratorRange(0.005, -2000, 2000)


class Reference:
    """A reference voltage generator, stepped by a pulse train generator and read back by an ADC.

    Its position is the count of the pulses that were sent. The ADC gives the first count, and then only checks it.
    It replaces the count only after it has followed a move, so a broken readback cannot ask for ever more pulses.
    """

    def __init__(self, camac: Camac, generator: Register, readback: Register, kind: GeneratorRange) -> None:
        self._camac = camac
        self._generator = generator
        self._kind = kind
        # In this order: once no pulses remain, the voltage that follows is final.
        self.read_actions = (Action(READ, generator), Action(READ, readback))
        self.count = 0  # until the first reading, a guess that is kept if that agrees
        self.measured = 0  # what the ADC last read. Within its tolerance of zero, that is 0.
        self.doubt = ""  # why the position is not known
        self.proven = False  # the readback has followed a move, and has agreed with the count since
        self.located = False  # it has been proven at some time, so the count is more than a first reading
        self._saturated = False
        self._anchor: tuple[int, int] | None = None  # a count and its reading, from which a move is measured
        self._unanswered = 0  # a train that may or may not have run
        self._written_off = 0  # pulses of such trains that were not counted, on the readback's word
        self._written_off_up = 0  # those of them that went up
        self._travel = 0  # the sum of all counted trains
        self._probe_failed = False

    @property
    def upper_bound(self) -> int:
        """The position. In doubt it is the higher of count and reading, from which lowering is safe."""
        return max(self.count, self.measured) if self.doubt and not self._saturated else self.count

    def observe(self, remaining: int, word: int) -> None:
        """Judge the data of `read_actions`. While a train runs, nothing can be judged."""
        kind, reading = self._kind, self._kind.position(word)
        self.measured = 0 if abs(reading) <= kind.tolerance(0) else reading
        self._saturated = is_saturated(word)
        if remaining:
            return
        if self._unanswered:
            self._decide_unanswered(reading)
        if self._saturated:
            self._take_back_write_offs()
            self.doubt, self.proven = "the reference's readback is saturated", False
            return
        followed = self._has_followed(reading)
        agrees = abs(reading - self.count) <= kind.tolerance(self.count)
        if not agrees and (followed or self._anchor is None):
            self.count = kind.clip(self.measured)
            agrees = abs(reading - self.count) <= kind.tolerance(self.count)
        if followed:
            self.proven, self.located, self._probe_failed = True, True, False
            self._written_off = self._written_off_up = 0
        elif not agrees:
            self._take_back_write_offs()
        if followed or self._anchor is None or self._has_strayed(reading):
            self._anchor = self.count, reading
        self.proven &= agrees
        self.doubt = "" if agrees and not self._probe_failed else NOT_FOLLOWING

    def _has_strayed(self, reading: int) -> bool:
        count, then = self._anchor or (self.count, reading)
        return abs((reading - then) - (self.count - count)) > self._kind.tolerance(self.count - count)

    def _has_followed(self, reading: int) -> bool:
        has_moved = self._anchor is not None and abs(self.count - self._anchor[0]) >= _PROOF_PULSES
        return has_moved and not self._has_strayed(reading)

    def _decide_unanswered(self, reading: int) -> None:
        """A stuck readback denies every train, so it is believed only up to a budget of pulses."""
        pulses, self._unanswered = self._unanswered, 0
        count, then = self._anchor or (self.count, self.count)
        moved = (reading - then) - (self.count - count)
        expected = self._kind.clip(self.count + pulses) - self.count
        is_denied = abs(moved) < abs(moved - expected) and abs(moved) <= self._kind.tolerance(0)
        if is_denied and self._written_off < PROBE_PULSES and not self.doubt:
            self._written_off += abs(pulses)
            self._written_off_up += max(pulses, 0)
            self.proven = False
        else:
            self._add(pulses)

    def _take_back_write_offs(self) -> None:
        """The readback that denied them has turned out to be doubtful."""
        self._add(self._written_off_up)
        self._written_off_up = 0

    def _add(self, pulses: int) -> None:
        self.count = self._kind.clip(self.count + pulses)
        self._travel += pulses

    async def step(self, pulses: int, *, expires: float = math.inf) -> None:
        """Send one train, down if negative. After a LinkError it may be running: read back before another."""
        register = self._generator._replace(subaddress=UP if pulses > 0 else DOWN)
        try:
            await self._camac.demand([Action(WRITE, register, abs(pulses))], expires=expires)
        except BaseException as error:
            if _may_have_run(error):
                self._unanswered += pulses
            raise
        self._add(pulses)

    async def probe(self) -> None:
        """Move a little and back, to learn whether the readback follows. Raises LinkError."""
        await self._settle()
        start, has_room = self._travel, min(self.count, self.measured) - PROBE_PULSES >= self._kind.lowest
        with contextlib.suppress(LinkError):
            await self.step(-PROBE_PULSES if has_room else PROBE_PULSES)
        await self._settle()
        for _ in range(_ATTEMPTS):
            if self._travel != start:
                with contextlib.suppress(LinkError):
                    await self.step(start - self._travel)
                await self._settle()
        if not self.proven:
            self._probe_failed, self.doubt = True, self.doubt or NOT_FOLLOWING

    async def move_to(self, position: int, is_wanted: Callable[[], bool] = lambda: True) -> None:
        """Return once the output is there, or the move is no longer wanted. Raises LinkError."""
        if not self._kind.lowest <= position <= self._kind.highest:
            raise ValueError(f"{position * self._kind.step:g} V is out of the generator's range")
        await self._settle()
        if self.doubt and is_wanted():
            await self.probe()
        failure = LinkError(NOT_FOLLOWING)
        for _ in range(_ATTEMPTS):
            if self.doubt or self.count == position or not is_wanted():
                break
            try:
                await self.step(position - self.count)
            except LinkError as error:
                failure = error
            await self._settle()
        if self.doubt:
            raise LinkError(self.doubt)
        if self.count != position and is_wanted():
            raise failure

    async def _settle(self) -> None:
        failure = LinkError("the pulse train does not end")
        for _ in range(2 * _ATTEMPTS):
            try:
                remaining, word = await self._camac.demand(self.read_actions)
            except CamacError as error:
                failure = error
                continue
            self.observe(remaining, word)
            if not remaining:
                return
            await asyncio.sleep(min(remaining, UNIPOLAR.highest) / PULSES_PER_SECOND + 0.005)
        raise failure


def _may_have_run(error: BaseException) -> bool:
    if isinstance(error, CamacError):
        return error.reply.fault in (Fault.PARITY, Fault.TIMEOUT)
    return not isinstance(error, NotSent)
