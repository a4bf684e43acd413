"""The modules as a computer sees them: ADC, status output register and pulse train generator."""

import asyncio
import math
from typing import Final, NamedTuple

from drivers.camac.client import Camac
from drivers.camac.functions import READ, WRITE
from drivers.camac.protocol import Action, Register
from drivers.link import LinkError

ADC_CHANNELS: Final = 16
ADC_VOLTS_PER_COUNT: Final = 10.24 / 0x8000
SOR_PULSE_SECONDS: Final = 0.3
PULSES_PER_SECOND: Final = 512
UP: Final = 0  # the subaddresses of a pulse train generator
DOWN: Final = 1

_ATTEMPTS: Final = 4


def adc_volts(word: int) -> float:
    return ((word & 0xFFFF ^ 0x8000) - 0x8000) * ADC_VOLTS_PER_COUNT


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


UNIPOLAR: Final = GeneratorRange(0.0025, 0, 4000)
BIPOLAR: Final = GeneratorRange(0.005, -2000, 2000)


class Reference:
    """A reference voltage generator, stepped by a pulse train generator and read back by an ADC."""

    def __init__(self, camac: Camac, generator: Register, readback: Register, kind: GeneratorRange) -> None:
        self._camac = camac
        self._generator = generator
        self._kind = kind
        # In this order: once no pulses remain, the voltage that follows is final.
        self.read_actions = (Action(READ, generator), Action(READ, readback))

    async def step(self, pulses: int, *, expires: float = math.inf) -> None:
        """Send one train, down if negative. After a LinkError it may be running: read back before another."""
        register = self._generator._replace(subaddress=UP if pulses > 0 else DOWN)
        await self._camac.demand([Action(WRITE, register, abs(pulses))], expires=expires)

    async def move_to(self, position: int) -> None:
        """Return once the output is there. Each train is worked out from a reading. Raises LinkError."""
        if not self._kind.lowest <= position <= self._kind.highest:
            raise ValueError(f"{position * self._kind.step:g} V is out of the generator's range")
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                if distance := position - await self._settled():
                    await self.step(distance)
                reached = await self._settled() == position
                break
            except LinkError:
                if not attempts_left:
                    raise
        # No further train: on the word of a broken readback it would run the output to its end.
        if not reached:
            raise LinkError("the reference does not follow its pulses")

    async def _settled(self) -> int:
        for _ in range(_ATTEMPTS):
            remaining, word = await self._camac.demand(self.read_actions)
            if not remaining:
                return self._kind.position(word)
            await asyncio.sleep(min(remaining, UNIPOLAR.highest) / PULSES_PER_SECOND + 0.005)
        raise LinkError("the pulse train does not end")
