"""The MCU's commands and replies: one line of ASCII each."""

import re
from collections.abc import Iterable, Sequence
from enum import IntEnum, IntFlag, StrEnum
from typing import Final, NamedTuple, Self

AXES: Final = 12
BOARDS: Final = 3
INPUT_BITS: Final = 12  # on each board
OUTPUT_BITS: Final = 4
ALL: Final = 0  # in a query, in the place of an axis or a board
COUNTS: Final = range(-(2**27), 2**27)
MAX_REQUEST: Final = 512  # bytes
MAX_REPLY: Final = 8192

Word = str | float
Row = Sequence[str]

_NUMBER: Final = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|nan", re.ASCII)


class Fault(StrEnum):
    """Why an MCU refused a command."""

    COMMAND = "command"  # there is no such command
    ARGUMENT = "argument"
    LOCAL = "local"
    BUSY = "busy"
    LIMIT = "limit"  # the target is beyond a soft limit


class Rejected(Exception):
    """The MCU understood a request well enough to turn it down."""

    def __init__(self, fault: Fault, reason: str) -> None:
        super().__init__(reason)
        self.fault = fault


class Activity(IntEnum):
    """What an axis is doing: one of the five fixed sequences, or the front panel's jog."""

    IDLE = 0
    INITIALIZE = 1
    EXTRACT = 2
    INSERT = 3
    NOMINAL = 4
    MOVE_TO = 5
    JOG = 6


# The words that `exec` takes.
SEQUENCES: Final = {
    each.name.lower(): each
    for each in (Activity.INITIALIZE, Activity.EXTRACT, Activity.INSERT, Activity.NOMINAL)
}


class Result(IntEnum):
    """How an axis's last sequence ended."""

    NONE = 0
    DONE = 1
    STOPPED = 2
    END_LIMIT = 3
    FAILED = 4


class Signal(IntFlag):
    """The bits of an axis's status: its switches, its direction, its encoder and its counters."""

    PLUS_LIMIT = 1
    MINUS_LIMIT = 2
    ORIGIN = 4
    FORWARD = 8  # the last pulses counted up
    ENCODER = 16  # one is fitted
    COUNTS_LOST = 32  # the counters have been neither initialized nor preset since power-up


class AxisStatus(NamedTuple):
    """One row of the reply to `position?`."""

    pulses: int
    encoder: int
    position: float  # NaN where the conversion has no value
    encoder_position: float
    activity: Activity
    result: Result  # of the last sequence
    initialized: Result  # of the last initialize
    signals: Signal
    revision: int  # changes with any of the axis's settings

    @classmethod
    def parse(cls, row: Row) -> Self:
        """Raises ValueError."""
        pulses, encoder, position, by_encoder, activity, result, initialized, signals, revision = row
        return cls(
            count(pulses), count(encoder), number(position), number(by_encoder), Activity(count(activity)),
            Result(count(result)), Result(count(initialized)), Signal(count(signals) & 0x3F), count(revision),
        )  # fmt: skip

    @property
    def moving(self) -> bool:
        return self.activity is not Activity.IDLE


def number(word: str) -> float:
    if not _NUMBER.fullmatch(word):
        raise ValueError(f"{word[:20]!r} is not a number")
    return float(word)


def count(word: str) -> int:
    value = number(word)
    if not value.is_integer() or int(value) not in COUNTS:
        raise ValueError(f"{word[:20]!r} is not a 28-bit integer")
    return int(value)


def _text(words: Iterable[Word]) -> str:
    return " ".join(f"{word:d}" if isinstance(word, int) else str(word) for word in words)


def _line(text: str) -> bytes:
    return text.rstrip().encode("ascii", "replace") + b"\n"


def encode_request(words: Iterable[Word]) -> bytes:
    return _line(_text(words))


def decode_request(line: bytes) -> tuple[str, list[str]]:
    """The command, in lower case, and its arguments. The command of a blank line is empty."""
    command, *arguments = line.decode("ascii", "replace").lower().split() or [""]
    return command, arguments


def encode_reply(command: str, rows: Iterable[Iterable[Word]]) -> bytes:
    return _line(f"{command} ok {'; '.join(map(_text, rows))}")


def encode_rejection(command: str, rejection: Rejected) -> bytes:
    return _line(f"{command[:40]} error {rejection.fault} {rejection}")


def decode_reply(command: str, line: bytes) -> list[list[str]]:
    """A row of words for each axis or board. Raises Rejected, or ValueError if it is no reply to `command`."""
    echo, verdict, rest = (*line.decode("ascii").strip().split(" ", 2), "", "")[:3]
    if echo != command or verdict not in ("ok", "error"):
        raise ValueError(f"{line[:40]!r} is no reply to {command}")
    if verdict == "error":
        fault, _, reason = rest.partition(" ")
        raise Rejected(Fault(fault), reason)
    return [row.split() for row in rest.split(";")] if rest else []
