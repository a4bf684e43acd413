"""The commands and replies of the light link. No I/O.

The first word of each record is a tag, which the reply repeats, so a late reply cannot pass for a newer one.
"""

import struct
from dataclasses import dataclass
from typing import Final

from drivers.lightlink.framing import Deframer, frame

CYCLE_SECONDS: Final = 1 / 15
POOL_WORDS: Final = 26
MAX_BLOCK_WORDS: Final = 64
# A byte on the timing link is the length of a gap in the clock, in pulses. This one resets the dome.
RESET_GAP: Final = 4

_POLL, _SET_BYTE, _SET_WORD, _SELECT, _READ = range(0xA1, 0xA6)
_POOL, _ACK, _BLOCK = range(0xD1, 0xD4)
_COMMAND_COUNTS: Final = {_POLL: (3,), _SET_BYTE: (8,), _SET_WORD: (8,), _SELECT: (4,), _READ: (5,)}
_REPLY_COUNTS: Final = {_POOL: (POOL_WORDS,), _ACK: (5,), _BLOCK: range(3, MAX_BLOCK_WORDS + 4)}
_SET_BODY: Final = struct.Struct(">IHHH")
_POOL_BODY: Final = struct.Struct(">16hHBBhHIBB")


@dataclass(frozen=True)
class Poll:
    """Read all data and return the pool."""


@dataclass(frozen=True)
class Set:
    """A one- or two-byte setting. The station makes it only if `number` follows its last one."""

    number: int
    address: int
    data: bytes
    press: int = 0  # the button press that this answers


@dataclass(frozen=True)
class Select:
    """Choose the word that each pool brings to the ground station's front panel."""

    address: int


@dataclass(frozen=True)
class Read:
    """A command to send some words of the station's memory."""

    address: int
    words: int


@dataclass(frozen=True)
class Request:
    """The station asks for a channel to be raised or lowered. After a reset it asks with no increment."""

    channel: int
    increment: int = 0
    press: int = 0  # 1 to 255 for a button


@dataclass(frozen=True)
class Pool:
    """A station's data pool: its readings, its status and any request from its front panel."""

    readings: tuple[int, ...]  # left-adjusted signed fractions of 10 V
    status: int
    request: Request | None
    panel_word: int
    last_setting: int
    resets: int  # since power-on, modulo 256
    rejected: int  # damaged commands, likewise


@dataclass(frozen=True)
class Ack:
    """A station's acknowledgement, which says what setting it last applied."""

    last_setting: int


@dataclass(frozen=True)
class MemoryBlock:
    """The reply to a read of memory."""

    data: bytes


Command = Poll | Set | Select | Read
Reply = Pool | Ack | MemoryBlock


def following(number: int) -> int:
    """The number of the setting after this one."""
    return (number + 1) & 0xFFFF_FFFF


def answers(reply: Reply, command: Command) -> bool:
    if isinstance(command, Read):
        return isinstance(reply, MemoryBlock) and len(reply.data) == 2 * command.words
    return isinstance(reply, Pool if isinstance(command, Poll) else Ack)


def encode(tag: int, message: Command | Reply) -> bytes:
    header, body = _pack(message)
    return frame(header, tag.to_bytes(2) + body)


def _pack(message: Command | Reply) -> tuple[int, bytes]:
    match message:
        case Poll():
            return _POLL, b""
        case Set(number, address, data, press):
            header = _SET_BYTE if len(data) == 1 else _SET_WORD
            return header, _SET_BODY.pack(number, address, int.from_bytes(data), press)
        case Select(address):
            return _SELECT, address.to_bytes(2)
        case Read(address, words):
            return _READ, struct.pack(">HH", address, words)
        case Pool(readings, status, request, panel_word, last_setting, resets, rejected):
            asked = (request.channel, request.press, request.increment) if request else (0, 0, 0)
            return _POOL, _POOL_BODY.pack(
                *readings, status, *asked, panel_word, last_setting, resets, rejected
            )
        case Ack(last_setting):
            return _ACK, last_setting.to_bytes(4)
        case MemoryBlock(data):
            return _BLOCK, data


def _command(header: int, body: bytes) -> Command:
    if header == _POLL:
        return Poll()
    if header == _SELECT:
        return Select(int.from_bytes(body))
    if header == _READ:
        return Read(*struct.unpack(">HH", body))
    number, address, value, press = _SET_BODY.unpack(body)
    return Set(number, address, value.to_bytes(2)[header == _SET_BYTE :], press)


def _reply(header: int, body: bytes) -> Reply:
    if header == _ACK:
        return Ack(int.from_bytes(body))
    if header == _BLOCK:
        return MemoryBlock(body)
    *readings, status, channel, press, increment, panel_word, last, resets, rejected = _POOL_BODY.unpack(body)
    request = Request(channel, increment, press) if channel else None
    return Pool(tuple(readings), status, request, panel_word, last, resets, rejected)


class CommandReader(Deframer):
    """Decodes the commands in the bytes that a station receives."""

    def __init__(self) -> None:
        super().__init__(_COMMAND_COUNTS)

    def read(self, data: bytes) -> list[tuple[int, Command]]:
        """Each complete command, with its tag."""
        return [(int.from_bytes(body[:2]), _command(header, body[2:])) for header, body in self.feed(data)]


class ReplyReader(Deframer):
    """Decodes the replies in the bytes that a station sends."""

    def __init__(self) -> None:
        super().__init__(_REPLY_COUNTS)

    def read(self, data: bytes) -> list[tuple[int, Reply]]:
        """Each complete reply, with its tag."""
        return [(int.from_bytes(body[:2]), _reply(header, body[2:])) for header, body in self.feed(data)]
