"""A station's program and cards. No I/O, and time is passed in."""

import math
import random
import struct
from collections import deque
from collections.abc import Callable, Sequence
from typing import Final

from drivers.lightlink import memory
from drivers.lightlink.memory import Outputs
from drivers.lightlink.protocol import (
    MAX_BLOCK_WORDS,
    Ack,
    Command,
    CommandReader,
    MemoryBlock,
    Poll,
    Pool,
    Read,
    Reply,
    Request,
    Select,
    Set,
    encode,
    following,
)
from drivers.plant.imperfections import ControllerFaults

RESTART_SECONDS: Final = 0.3
# A press is forgotten once the ground station has been silent this long: it must not act at some later time.
PRESS_SECONDS: Final = 2.0
_MAX_PRESSES: Final = 100
_WARM: Final = b"\xa5\x5a"

Sample = Callable[[], tuple[Sequence[float], int]]  # the volts at the 16 inputs, and the status bits


class Station:
    """A simulated station, which answers commands from its memory and its cards."""

    def __init__(self, sample: Sample, rng: random.Random) -> None:
        self._sample = sample
        self._rng = rng
        self._reader = CommandReader()
        self._presses: deque[Request] = deque()
        self._last_press = 0
        self._last_heard = -math.inf
        self._deaf_until = -math.inf
        self._powered = True
        self._sampled: tuple[tuple[int, ...], int] = (0,) * len(memory.ADCS), 0
        self.faults = ControllerFaults()
        self._start_cold()

    def _start_cold(self) -> None:
        self._memory = bytearray(b"\xff" * 0x10000)
        self._memory[: len(memory.RAM)] = _WARM.ljust(len(memory.RAM), b"\0")
        self.outputs = Outputs()
        self.outputs.store(memory.relay_address(1), b"\1" * len(memory.RELAYS))
        # Starting anywhere makes the station refuse a setting that was worked out before power-on.
        self._last_setting = self._rng.getrandbits(32)
        self._awaited: set[int] = set()
        self._panel_address = self._resets = self._life = 0
        self._presses.clear()
        self._reader.framing_errors.clear()

    # What happens to it.

    def set_power(self, on: bool, now: float) -> None:
        if on == self._powered:
            return
        self._powered = on
        if on:
            self._start_cold()
            self._deaf_until = now + RESTART_SECONDS
        else:
            self.outputs = Outputs()

    def reset(self, now: float) -> None:
        """The reset line clears the converters and timers. Relays latch, and RAM keeps its contents."""
        if not self._powered:
            return
        self._deaf_until = now + RESTART_SECONDS
        self._reader.restart()
        if self._memory[memory.WARM_WORD : memory.WARM_WORD + 2] != _WARM:
            self._start_cold()
            return
        for channel in memory.SETTABLE:
            self.outputs.set_counts(channel, 0)
        self._awaited = set(memory.SETTABLE)
        self._panel_address = 0
        self._resets += 1

    def hang(self) -> None:
        """The program stops until the next reset. The cards keep their outputs."""
        self._deaf_until = math.inf

    def press(self, channel: int, increment: int, now: float) -> bool:
        """One press of the raise or lower button. False if the ground station will not hear of it."""
        if (
            not self._running(now)
            or now - self._last_heard > PRESS_SECONDS
            or len(self._presses) >= _MAX_PRESSES
        ):
            return False
        self._last_press = self._last_press % 255 + 1
        self._presses.append(Request(channel, increment, self._last_press))
        return True

    def _running(self, now: float) -> bool:
        return self._powered and now >= self._deaf_until

    # The link.

    def receive(self, data: bytes, now: float) -> bytes:
        """Take bytes from the line, and return what is sent back."""
        if not self._running(now):
            return b""
        replies = []
        for tag, command in self._reader.read(data):
            if now - self._last_heard > PRESS_SECONDS:
                self._presses.clear()
            self._last_heard = now
            before = self._last_setting
            reply = encode(tag, self._obey(command))
            if before == self._last_setting or not self.faults.loses_replies:
                replies.append(reply)
        return b"".join(replies)

    def _obey(self, command: Command) -> Reply:
        match command:
            case Poll():
                return self._pool()
            case Read(address, words):
                return MemoryBlock(self._read(address, 2 * min(words, MAX_BLOCK_WORDS)))
            case Select(address):
                self._panel_address = address
            case Set(number) if number == following(self._last_setting):
                self._last_setting = number
                if self.faults.acts:
                    self.apply(command)
        return Ack(self._last_setting)

    def apply(self, setting: Set) -> None:
        for address, byte in enumerate(setting.data, setting.address):
            if address in memory.RAM:
                self._memory[address] = byte
        self.outputs.store(setting.address, setting.data)
        self._awaited = {each for each in self._awaited if memory.channel_address(each) != setting.address}
        if self._presses and self._presses[0].press == setting.press:
            self._presses.popleft()

    def _pool(self) -> Pool:
        if not self.faults.hung:
            volts, status = self._sample()
            self._sampled = tuple(map(_convert, volts)), status
            self._life = (self._life + 1) % memory.NO_LIFE
        readings, status = self._sampled
        struct.pack_into(">16hH", self._memory, memory.READINGS, *readings, status)
        # Highest first, so that the timers are right before the supplies come up.
        request = Request(max(self._awaited)) if self._awaited else next(iter(self._presses), None)
        panel_word = int.from_bytes(self._read(self._panel_address, 2))
        rejected = self._reader.framing_errors.total()
        return Pool(
            readings, status, request, panel_word, self._last_setting, self._resets % 256, rejected % 256
        )

    def _read(self, address: int, size: int) -> bytes:
        self._memory[memory.OUTPUTS.start : memory.OUTPUTS.stop] = bytes(self.outputs)
        struct.pack_into(">I", self._memory, memory.LAST_SETTING, self._last_setting)
        struct.pack_into(">I", self._memory, memory.AWAITED, sum(1 << channel for channel in self._awaited))
        struct.pack_into(">H", self._memory, memory.LIFE, self._life)
        block = self._memory[address : address + size]
        return bytes(block + self._memory[: size - len(block)])


def _convert(volts: float) -> int:
    top = memory.FULL_SCALE_COUNTS
    return max(-top, min(top - 1, round(volts / memory.FULL_SCALE_VOLTS * top))) * memory.WORD_PER_COUNT
