"""The words on the serial highway, and the datagrams that carry them to and from the serial driver.

A command and its reply are three words each:

    command sync   T1  C(6)  N(5)  A(4)      parity
    data sync      T2  X  Q  F(5)  DH(8)     parity
    data sync      DL(16)                    parity

A word is held as an integer: the sync type above the 16 data bits, and odd parity below them.
"""

import struct
from collections.abc import Sequence
from enum import Enum
from functools import lru_cache
from typing import Final, NamedTuple

FIFO_WORDS: Final = 512
MAX_ACTIONS: Final = FIFO_WORDS // 3
REPLY_TIMEOUT: Final = 0.010  # how long the serial driver waits for an ACC
MAX_DATA: Final = 0xFF_FFFF

COMMAND_SYNC: Final = 1
DATA_SYNC: Final = 2

Words = tuple[int, ...]
SILENCE: Final[Words] = (0, 0, 0)  # what the serial driver stores when no ACC answered

_T1: Final = 0x8000
_T2: Final = 0x8000
_X: Final = 0x4000
_Q: Final = 0x2000
_HEADER: Final = struct.Struct(">HH")


class Fault(Enum):
    """Why an action has no result. After T1 and T2 it was not carried out; after the others it may have been."""

    T1 = "dataway busy (T1)"
    T2 = "damaged command (T2)"
    PARITY = "damaged reply"
    TIMEOUT = "no reply from the crate"


class Register(NamedTuple):
    """A CAMAC address: crate, station and subaddress (C, N, A)."""

    crate: int
    station: int
    subaddress: int


class Action(NamedTuple):
    """A CAMAC function (F) on a register, with the data of a write."""

    function: int
    register: Register
    data: int = 0


class Reply(NamedTuple):
    """The result of an action: its data, X and Q, or a fault of the highway."""

    data: int = 0
    x: bool = False  # the module accepted the command
    q: bool = False
    fault: Fault | None = None

    @property
    def status(self) -> int:
        """As ESONE's ctstat: bit 0 is no Q and bit 1 no X. The bits above number the fault, from 1."""
        number = 0 if self.fault is None else list(Fault).index(self.fault) + 1
        return number << 2 | (not self.x) << 1 | (not self.q)


class MalformedTransfer(ValueError):
    """A datagram that is not a valid transfer."""


def make_word(sync: int, data: int) -> int:
    return sync << 17 | data << 1 | ~data.bit_count() & 1


def _intact(words: Sequence[int]) -> bool:
    """Whether these are three words with the right syncs and odd parity."""
    if len(words) != 3:
        return False
    first, second, third = words
    # Each sync type has one bit set, so a whole word with odd parity has an even count.
    odd = (first.bit_count() | second.bit_count() | third.bit_count()) & 1
    return not odd and first >> 17 == COMMAND_SYNC and second >> 17 == third >> 17 == DATA_SYNC


def _words(address: int, control: int, data: int) -> Words:
    return (
        make_word(COMMAND_SYNC, address),
        make_word(DATA_SYNC, control | data >> 16),
        make_word(DATA_SYNC, data & 0xFFFF),
    )


def _require(name: str, value: int, highest: int) -> None:
    if not (isinstance(value, int) and 0 <= value <= highest):
        raise ValueError(f"{name} {value!r} is not a whole number from 0 to {highest}")


def check_register(register: Register) -> Register:
    """Raises ValueError."""
    for name, value, highest in zip(Register._fields, register, (63, 31, 15), strict=True):
        _require(name, value, highest)
    return register


@lru_cache(maxsize=8192)  # a control loop repeats the same few commands
def encode_command(action: Action) -> Words:
    """Raises ValueError for a field that does not fit."""
    crate, station, subaddress = check_register(action.register)
    _require("function", action.function, 31)
    _require("data", action.data, MAX_DATA)
    return _words(crate << 9 | station << 4 | subaddress, action.function << 8, action.data)


def addressed_crate(words: Words) -> int | None:
    """The crate whose ACC takes these words for its own, damaged or not."""
    return words[0] >> 10 & 63 if words and words[0] >> 17 == COMMAND_SYNC else None


@lru_cache(maxsize=8192)
def decode_command(words: Words) -> Action | None:
    """None for a parity error, an irregular sequence or a missing word, which an ACC answers with T2."""
    if not _intact(words):
        return None
    address, control, low = (word >> 1 & 0xFFFF for word in words)
    register = Register(address >> 9 & 63, address >> 4 & 31, address & 15)
    return Action(control >> 8 & 31, register, (control & 0xFF) << 16 | low)


def encode_reply(command: Words, reply: Reply) -> Words:
    """C, N, A and F are echoed as they were received."""
    address = command[0] >> 1 & 0x7FFF | (_T1 if reply.fault is Fault.T1 else 0)
    control = command[1] >> 1 & 0x1F00 if len(command) > 1 else 0
    control |= (_T2 if reply.fault is Fault.T2 else 0) | (_X if reply.x else 0) | (_Q if reply.q else 0)
    return _words(address, control, reply.data)


def decode_reply(command: Words, words: Words) -> Reply:
    if not _intact(words):
        return Reply(fault=Fault.TIMEOUT if words == SILENCE else Fault.PARITY)
    address, control = words[0] >> 1, words[1] >> 1
    if control & _T2:
        return Reply(fault=Fault.T2)
    if (address ^ command[0] >> 1) & 0x7FFF or (control ^ command[1] >> 1) & 0x1F00:
        return Reply(fault=Fault.PARITY)  # the echo of some other command
    if address & _T1:
        return Reply(fault=Fault.T1)
    return Reply((control & 0xFF) << 16 | words[2] >> 1 & 0xFFFF, control & _X != 0, control & _Q != 0)


def encode_transfer(sequence: int, words: Sequence[int]) -> bytes:
    """One filling of a FIFO: a sequence number, the count of words, and each word in 32 bits, big-endian."""
    if not 0 < len(words) <= FIFO_WORDS:
        raise ValueError(f"a transfer holds 1 to {FIFO_WORDS} words, not {len(words)}")
    return struct.pack(f">HH{len(words)}I", sequence, len(words), *words)


def decode_transfer(datagram: bytes) -> tuple[int, Words]:
    """The sequence number and the words. Raises MalformedTransfer."""
    if len(datagram) < _HEADER.size:
        raise MalformedTransfer("shorter than a header")
    sequence, count = _HEADER.unpack_from(datagram)
    if not 0 < count <= FIFO_WORDS or len(datagram) != _HEADER.size + 4 * count:
        raise MalformedTransfer(f"{len(datagram)} bytes cannot be a transfer of {count} words")
    return sequence, struct.unpack_from(f">{count}I", datagram, _HEADER.size)
