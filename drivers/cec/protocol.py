"""CEC messages: five big-endian 16-bit header words, then the data words.

    length in bytes | type code | first element | element count | error | data...

The type codes, scaling and status bits are the chassis's. The header layout and error codes are our
choice: the protocol's own document is not public.
"""

import struct
from dataclasses import dataclass, replace
from enum import IntEnum, IntFlag
from typing import Final

CHANNELS: Final = 5
FULL_SCALE_VOLTS: Final = 10.24
RESET_LATCHES: Final = 1  # in the control word
LIFE_ELEMENT: Final = CHANNELS  # of the status: a counter that the application advances. It is our addition.
LIFE_SECONDS: Final = 0.01  # for each count, from power-on
MAX_WORDS: Final = 512

_HEADER: Final = struct.Struct(">5H")


class TypeCode(IntEnum):
    """What a message reads or sets."""

    READINGS = 0
    LIMITS = 1  # in pairs: a channel's upper limit, then its lower
    STATUS = 2
    SET_LIMITS = 3
    CONTROL = 4


class Trip(IntFlag):
    """A channel's status word."""

    HI = 1
    LO = 2
    FIRST = 4


class ErrorCode(IntEnum):
    """Why a chassis refused a request, if it did."""

    NONE = 0
    BAD_TYPE = 1
    BAD_RANGE = 2
    BAD_LENGTH = 3


ELEMENTS: Final = {
    TypeCode.READINGS: CHANNELS,
    TypeCode.LIMITS: 2 * CHANNELS,
    TypeCode.STATUS: CHANNELS + 1,
    TypeCode.SET_LIMITS: 2 * CHANNELS,
    TypeCode.CONTROL: 1,
}


class MalformedMessage(ValueError):
    """A datagram is not a CEC message."""


@dataclass(frozen=True, slots=True)
class Message:
    """A CEC request or reply, decoded."""

    type_code: int
    first: int
    count: int
    words: tuple[int, ...] = ()
    error: int = ErrorCode.NONE

    @property
    def is_setting(self) -> bool:
        return self.type_code in (TypeCode.SET_LIMITS, TypeCode.CONTROL)

    def encode(self) -> bytes:
        length = _HEADER.size + 2 * len(self.words)
        header = _HEADER.pack(length, self.type_code, self.first, self.count, self.error)
        return header + struct.pack(f">{len(self.words)}H", *self.words)

    def refusal(self, error: ErrorCode) -> "Message":
        return replace(self, words=(), error=error)

    def answers(self, request: "Message") -> bool:
        """Whether this can be the reply to `request`. A setting is acknowledged by its own echo."""
        if (self.type_code, self.first, self.count) != (request.type_code, request.first, request.count):
            return False
        if self.error:
            return True
        return self.words == request.words if request.is_setting else len(self.words) == request.count


def decode(datagram: bytes) -> Message:
    count, odd = divmod(len(datagram) - _HEADER.size, 2)
    if odd or not 0 <= count <= MAX_WORDS:
        raise MalformedMessage(f"{len(datagram)} bytes are not a header and up to {MAX_WORDS} words")
    length, type_code, first, elements, error = _HEADER.unpack_from(datagram)
    if length != len(datagram):
        raise MalformedMessage(f"the header gives {length} bytes, but there are {len(datagram)}")
    return Message(
        type_code, first, elements, struct.unpack_from(f">{count}H", datagram, _HEADER.size), error
    )


def to_volts(word: int) -> float:
    return word * FULL_SCALE_VOLTS / 0xFFFF


def to_word(volts: float) -> int:
    """The nearest word. Raises ValueError outside the chassis's range."""
    if not 0 <= volts <= FULL_SCALE_VOLTS:
        raise ValueError(f"{volts} V is outside 0 to {FULL_SCALE_VOLTS} V")
    return round(volts / FULL_SCALE_VOLTS * 0xFFFF)
