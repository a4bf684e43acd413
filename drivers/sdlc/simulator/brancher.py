"""The message tree brancher, and what can go wrong on its fibres. No I/O."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

from drivers.sdlc.protocol import MAX_SIGNAL, Frame, decode, encode

# The longest light that the brancher passes from one port. A full turn takes about 9,000 bits.
JABBER_BITS: Final = 10_000
_UNNUMBERED_INFORMATION: Final = 0x03


@dataclass
class Port:
    """The fibre from the brancher to one station, with its faults."""

    hear: Callable[[Frame], list[Frame]]
    cut: bool = False
    babbling: bool = False
    fenced: bool = False  # it has babbled, so its light is passed only in its own turn


class Brancher:
    """Gives each polled station its turn, in the order of the polls."""

    def __init__(self, rng: random.Random) -> None:
        self.ports: dict[int, Port] = {}
        self.cut = False  # the trunk
        self.bit_error_rate = 0.0
        self.frame_loss = 0.0  # the fraction of frames lost, each way
        self._rng = rng

    def carry(self, signal: str) -> str:
        """What the primary hears in answer to `signal`."""
        if self.cut:
            return ""
        turns = []
        commands, _ = decode(self._with_errors(signal))
        for frame in self._drop_lost(commands):
            port = self.ports.get(frame.address)
            if port is None or port.cut:
                continue
            if not port.babbling:
                turns.append(encode(self._drop_lost(port.hear(frame))))
            elif frame.last:
                turns.append(self._babble(frame.address))
        return self._with_errors(self._with_collisions("".join(turns)))[:MAX_SIGNAL]

    def _drop_lost(self, frames: list[Frame]) -> list[Frame]:
        if not self.frame_loss:
            return frames
        return [frame for frame in frames if self._rng.random() >= self.frame_loss]

    def _babble(self, address: int) -> str:
        """Sound frames that never end the turn, then noise."""
        frames = encode(Frame(address, _UNNUMBERED_INFORMATION, self._rng.randbytes(40)) for _ in range(12))
        rest = JABBER_BITS - len(frames)
        return f"{frames}{self._rng.getrandbits(rest):0{rest}b}"

    def _with_collisions(self, signal: str) -> str:
        """A station that starts to babble shines over the others, until the brancher fences it in."""
        for port in self.ports.values():
            if port.babbling and not port.fenced and not port.cut:
                head = signal[:JABBER_BITS].ljust(JABBER_BITS, "0")
                light = int(head, 2) | self._rng.getrandbits(JABBER_BITS)
                signal = f"{light:0{JABBER_BITS}b}{signal[JABBER_BITS:]}"
            port.fenced = port.babbling
        return signal

    def _with_errors(self, signal: str) -> str:
        if not self.bit_error_rate:
            return signal
        bits, rate = bytearray(signal, "ascii"), -math.log1p(-self.bit_error_rate)
        position = self._rng.expovariate(rate)
        while position < len(bits):
            bits[int(position)] ^= 1
            position = int(position) + 1 + self._rng.expovariate(rate)
        return bits.decode()
