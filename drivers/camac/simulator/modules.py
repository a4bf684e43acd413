"""CAMAC modules. All their times are real seconds, passed in."""

import math
from collections.abc import Callable, Sequence
from typing import Final

from drivers.camac import functions
from drivers.camac.modules import DOWN, PULSES_PER_SECOND, SOR_PULSE_SECONDS, UP, GeneratorRange, adc_word
from drivers.camac.protocol import Reply

NOT_ACCEPTED: Final = Reply()
NO_Q: Final = Reply(x=True)
DONE: Final = Reply(x=True, q=True)


class Module:
    """The base of simulated modules: it defines the dataway operations that each answers."""

    def act(self, function: int, subaddress: int, data: int, now: float) -> Reply:
        return NOT_ACCEPTED

    def clear(self, now: float) -> None:
        """The dataway's C."""

    def initialise(self, now: float) -> None:
        """The dataway's Z."""
        self.clear(now)

    def lam(self, now: float) -> bool:
        return False


class StatusInput(Module):
    """F0 reads a word of contacts. Past the last one there is no Q, which ends an address scan."""

    def __init__(self, words: Sequence[Callable[[], int]]) -> None:
        self._words = words

    def act(self, function: int, subaddress: int, data: int, now: float) -> Reply:
        if function != functions.READ:
            return NOT_ACCEPTED
        return Reply(self._words[subaddress](), True, True) if subaddress < len(self._words) else NO_Q


class Adc(Module):
    """F0 reads an input as 16 bits, two's complement, over ±10.24 V."""

    def __init__(self, inputs: Sequence[Callable[[], float]]) -> None:
        self._inputs = inputs

    def act(self, function: int, subaddress: int, data: int, now: float) -> Reply:
        if function != functions.READ:
            return NOT_ACCEPTED
        if subaddress >= len(self._inputs):
            return NO_Q
        return Reply(adc_word(self._inputs[subaddress]()), True, True)


class StatusOutput(Module):
    """F16 starts a 0.3 s pulse on each output whose bit is set, and F0 reads which are high."""

    def __init__(self, on_rising_edge: Callable[[int], object]) -> None:
        self._on_rising_edge = on_rising_edge
        self._ends: dict[int, float] = {}

    def _high(self, now: float) -> int:
        return sum(bit for bit, end in self._ends.items() if now < end)

    def act(self, function: int, subaddress: int, data: int, now: float) -> Reply:
        if subaddress or function not in (functions.READ, functions.WRITE):
            return NOT_ACCEPTED
        if function == functions.READ:
            return Reply(self._high(now), True, True)
        if rising := data & ~self._high(now):
            self._ends |= {1 << bit: now + SOR_PULSE_SECONDS for bit in range(24) if rising >> bit & 1}
            self._on_rising_edge(rising)
        return DONE

    def clear(self, now: float) -> None:
        self._ends.clear()


class PulseTrainGenerator(Module):
    """With the reference generator that it steps, which is outside the crate and keeps its output.

    F16 starts a train, up at A0 and down at A1, and gives no Q while one runs. F0 reads the pulses that
    remain, and F9 drops them. The LAM comes up at the end of a train.
    """

    def __init__(self, kind: GeneratorRange) -> None:
        self._kind = kind
        self._origin = 0
        self._train = 0  # negative for down
        self._began = -math.inf
        self._lam_due = self._lam_enabled = False

    def _sent(self, now: float) -> int:
        if not self._train:
            return 0
        return min(abs(self._train), max(0, int((now - self._began) * PULSES_PER_SECOND)))

    def remaining(self, now: float) -> int:
        return abs(self._train) - self._sent(now)

    def position(self, now: float) -> int:
        moved = self._sent(now) if self._train > 0 else -self._sent(now)
        return min(max(self._origin + moved, self._kind.lowest), self._kind.highest)

    def volts(self, now: float) -> float:
        return self.position(now) * self._kind.step

    def act(self, function: int, subaddress: int, data: int, now: float) -> Reply:
        if function == functions.WRITE and subaddress in (UP, DOWN):
            return self._start(data if subaddress == UP else -data, now)
        if subaddress:
            return NOT_ACCEPTED
        match function:
            case functions.READ:
                return Reply(self.remaining(now), True, True)
            case functions.TEST_LAM:
                return Reply(x=True, q=self.lam(now))
            case functions.CLEAR:
                self.clear(now)
            case functions.CLEAR_LAM:
                self._lam_due = self.remaining(now) > 0
            case functions.ENABLE | functions.DISABLE:
                self._lam_enabled = function == functions.ENABLE
            case _:
                return NOT_ACCEPTED
        return DONE

    def _start(self, train: int, now: float) -> Reply:
        if self.remaining(now):
            return NO_Q
        self._origin, self._train, self._began, self._lam_due = self.position(now), train, now, True
        return DONE

    def clear(self, now: float) -> None:
        self._origin, self._train, self._lam_due = self.position(now), 0, False

    def initialise(self, now: float) -> None:
        self.clear(now)
        self._lam_enabled = False

    def lam(self, now: float) -> bool:
        return self._lam_enabled and self._lam_due and not self.remaining(now)
