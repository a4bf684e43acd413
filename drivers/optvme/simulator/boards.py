"""Remote boards. An output changes only when it is written, so it holds its value if the link fails."""

import random
from collections.abc import Callable
from functools import partial

import numpy as np

from drivers.optvme.boards import (
    DIFFERENTIAL,
    EXTERNAL_TRIGGER,
    PATTERN_BANKS,
    PATTERN_MAX_RATE,
    PATTERN_REGISTERS,
    PATTERN_WORDS,
    BoardType,
    PatternRegister,
    Register,
    joined,
    pattern_address,
    to_code,
    to_volts,
    two_words,
)
from drivers.optvme.protocol import Outcome
from drivers.plant.imperfections import AnalogInput, ControllerFaults

_ZERO = 0x8000
_SINGLE_ENDED_PICKUP = 3  # how much noisier than a differential input


class Refusal(Exception):
    """A simulated board rejects an access, with this outcome."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome.text)
        self.outcome = outcome


class PatternChannel:
    """Plays a bank of its memory round and round. Stopped, it holds the word that it had reached."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.memory = np.zeros(PATTERN_BANKS * PATTERN_WORDS, np.uint16)
        self.registers = [0] * PATTERN_REGISTERS
        self.registers[PatternRegister.RATE : PatternRegister.RATE + 2] = two_words(1000)
        self._clock = clock
        self._started = 0.0
        self._held = _ZERO

    def output(self) -> int:
        run, bank = self.registers[PatternRegister.RUN], self.registers[PatternRegister.BANK]
        length = _pair(self.registers, PatternRegister.LENGTHS + 2 * bank)
        if not (run and length):
            return self._held
        played = int((self._clock() - self._started) * _pair(self.registers, PatternRegister.RATE))
        return int(self.memory[bank * PATTERN_WORDS + played % length])

    def configure(self, register: int, words: tuple[int, ...]) -> None:
        """Any change starts the pattern from its first word."""
        wanted = self.registers.copy()
        wanted[register : register + len(words)] = words
        if len(wanted) != PATTERN_REGISTERS:
            raise Refusal(Outcome.BAD_REGISTER)
        lengths = [_pair(wanted, PatternRegister.LENGTHS + 2 * bank) for bank in range(PATTERN_BANKS)]
        rate_ok = 1 <= _pair(wanted, PatternRegister.RATE) <= PATTERN_MAX_RATE
        if not rate_ok or wanted[PatternRegister.BANK] >= PATTERN_BANKS or max(lengths) > PATTERN_WORDS:
            raise Refusal(Outcome.BAD_VALUE)
        self._held, self._started, self.registers = self.output(), self._clock(), wanted


def _pair(registers: list[int], at: int) -> int:
    return joined(registers[at : at + 2])


class RemoteBoard:
    """Wire it by replacing items of `ai` and `di`. As built, each input reads the output of the same number."""

    def __init__(
        self, kind: BoardType, rng: random.Random, clock: Callable[[], float], *, full_scale: int = 10,
        jumpers: int = DIFFERENTIAL,
    ) -> None:  # fmt: skip
        self.kind = kind
        self.full_scale = full_scale
        self.fibre_cut = False
        self.debug = False  # the switch that gives the board to the VMEbus that it sits on
        self.ao = [_ZERO] * kind.ao  # what the pins carry
        self.do = [0] * kind.do
        self.di_strobes = 0
        self.ai: list[Callable[[], float]] = [partial(self.volts, n) for n in range(kind.ai)]
        self.di: list[Callable[[], int]] = [partial(self._looped_back, n) for n in range(kind.di)]
        self.patterns = [PatternChannel(clock) for _ in range(kind.patterns)]
        self.on_output: list[Callable[[], None]] = []
        self.adcs: list[AnalogInput] = []  # one for each input, or none for ideal ones
        self.faults = ControllerFaults()
        self._life = 1
        self._image = [kind.id, full_scale, jumpers, self._life] + [0] * kind.readable_words
        self._rng = rng
        self._jumpers = jumpers
        self._staged: dict[int, int] = {}  # by register, until their strobe
        self._converted = [1 << (kind.adc_bits - 1)] * kind.ai

    def volts(self, channel: int) -> float:
        return to_volts(self.ao[channel], self.full_scale) if channel < len(self.ao) else 0.0

    def _looped_back(self, port: int) -> int:
        return self.do[port] if port < len(self.do) else 0

    def convert(self) -> None:
        """Sample the analog inputs, as the internal timer or an external trigger does."""
        noise = self.full_scale / 2**self.kind.accurate_bits / 1.5  # three sigma is one accurate step
        noise *= 1 if self._jumpers & DIFFERENTIAL else _SINGLE_ENDED_PICKUP
        volts = [self._rng.gauss(source(), noise) for source in self.ai]
        if self.adcs:
            volts = [adc.convert(each) for adc, each in zip(self.adcs, volts, strict=True)]
        self._converted = [to_code(each, self.full_scale, self.kind.adc_bits) for each in volts]

    def read(self, register: int, count: int) -> tuple[int, ...]:
        if register >= Register.PATTERN_MEMORY:
            return tuple(self._memory(register, count).tolist())
        if register + count > self.kind.readable_words:
            raise Refusal(Outcome.BAD_REGISTER)
        if not self.faults.hung:
            self._refresh()
        return tuple(self._image[register : register + count])

    def _refresh(self) -> None:
        self._life = self._life % 0xFFFF + 1
        if not self._jumpers & EXTERNAL_TRIGGER:
            self.convert()
        banks = {
            Register.ID: [self.kind.id, self.full_scale, self._jumpers, self._life],
            Register.AI: self._converted,
            Register.DI: [source() % (1 << self.kind.port_bits) for source in self.di],
            Register.DI_STROBES: [self.di_strobes],
            Register.AO_ACTUAL: self.ao + [channel.output() for channel in self.patterns],
            Register.DO_ACTUAL: self.do,
            Register.AO: [self._staged.get(Register.AO + n, code) for n, code in enumerate(self.ao)],
            Register.DO: [self._staged.get(Register.DO + n, word) for n, word in enumerate(self.do)],
            Register.PATTERN: [word for channel in self.patterns for word in channel.registers],
        }
        image = [0] * Register.PATTERN
        for first, words in banks.items():
            image[first : first + len(words)] = words
        self._image = image

    def write(self, register: int, words: tuple[int, ...]) -> None:
        if self.faults.acts:
            self._write(register, words)
        if self.faults.loses_replies:
            raise Refusal(Outcome.NO_LINK)

    def _write(self, register: int, words: tuple[int, ...]) -> None:
        channel, offset = divmod(register - Register.PATTERN, PATTERN_REGISTERS)
        if register >= Register.PATTERN_MEMORY:
            self._memory(register, len(words))[:] = words
        elif 0 <= channel < len(self.patterns):
            self.patterns[channel].configure(offset, words)
        elif register == Register.STROBE and len(words) == 1 and not self.kind.rio:
            self._strobe(words[0])
        else:
            self._stage(register, words)

    def _stage(self, register: int, words: tuple[int, ...]) -> None:
        is_digital = register >= Register.DO
        first, count = (Register.DO, self.kind.do) if is_digital else (Register.AO, self.kind.ao)
        if not first <= register <= first + count - len(words):
            raise Refusal(Outcome.BAD_REGISTER)
        if is_digital and any(word >> self.kind.port_bits for word in words):
            raise Refusal(Outcome.BAD_VALUE)
        self._staged.update(enumerate(words, register))
        if self.kind.rio:
            self._strobe(0xFFFF)

    def _strobe(self, bits: int) -> None:
        for first, outputs in ((Register.AO, self.ao), (Register.DO, self.do)):
            for n in range(len(outputs)):
                if bits >> (first + n - Register.AO) & 1:
                    outputs[n] = self._staged.pop(first + n, outputs[n])
        for listener in self.on_output:
            listener()

    def _memory(self, register: int, count: int) -> np.ndarray[tuple[int, ...], np.dtype[np.uint16]]:
        for number, channel in enumerate(self.patterns):
            first = register - pattern_address(number, 0)
            if 0 <= first <= len(channel.memory) - count:
                return channel.memory[first : first + count]
        raise Refusal(Outcome.BAD_REGISTER)
