"""A crate's bus over TCP. The thesis's computers sit on the bus itself, so all of this is our choice.

Numbers are big-endian. Each frame has an 8-byte header: version, kind, sequence number and body length.
"""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any, Final, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

VERSION: Final = 1
HEADER: Final = struct.Struct(">BBHI")
MAX_BODY: Final = 1 << 20
MAX_WORDS: Final = 1 << 15  # in one access
MAX_ARMED: Final = 80  # twenty masters
NO_LINK: Final = 0x80  # in a board's state in a shot; the low four bits are its inhibit signals

_ACCESS: Final = struct.Struct(">?BBIH")
_TIME: Final = struct.Struct(">q")
_RESULT: Final = struct.Struct(">BH")

ShotFrames = NDArray[np.void]


class Kind(IntEnum):
    """What a message to or from a crate is for."""

    ACCESS = 1  # register reads and writes, done in order, with a result for each
    ARM = 2  # from now on, read these input boards at each gun trigger
    SHOTS = 3  # from the crate, unasked
    RESUME = 4  # like ARM, after sending the shots that the crate has kept from after some time


class Outcome(IntEnum):
    """Whether a register access succeeded, or why not."""

    OK = 0
    EMPTY_SLOT = 1
    NO_LINK = 2
    DEBUG_MODE = 3
    READ_ONLY = 4
    BAD_REGISTER = 5
    BAD_VALUE = 6

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", " ")


class MalformedFrame(ValueError):
    """Bytes are not a frame of this protocol."""


class Place(NamedTuple):
    """Where a board is: a slot of the crate, and a port of the master in it."""

    slot: int
    port: int = 0  # an OPT-VME port or a RIO address; 0 is the module in the slot itself


@dataclass(frozen=True, slots=True)
class Access:
    """A read or a write of consecutive registers of one board."""

    place: Place
    register: int
    count: int
    words: tuple[int, ...] | None = None  # makes it a write

    @classmethod
    def write(cls, place: Place, register: int, *words: int) -> Self:
        return cls(place, register, len(words), words)


class Result(NamedTuple):
    """The outcome of an access, with the words that it read."""

    outcome: Outcome
    words: tuple[int, ...] = ()


def frame(kind: Kind, sequence: int, body: bytes) -> bytes:
    return HEADER.pack(VERSION, kind, sequence, len(body)) + body


def parse_header(header: bytes) -> tuple[Kind, int, int]:
    """The kind, sequence number and body length."""
    version, kind, sequence, length = HEADER.unpack(header)
    if version != VERSION or not min(Kind) <= kind <= max(Kind) or length > MAX_BODY:
        raise MalformedFrame(f"{header.hex()} is not a header of version {VERSION}")
    return Kind(kind), sequence, length


def _packed(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)


def encode_accesses(accesses: Iterable[Access]) -> bytes:
    return b"".join(
        _ACCESS.pack(each.words is not None, *each.place, each.register, each.count)
        + _packed(each.words or ())
        for each in accesses
    )


def decode_accesses(body: bytes) -> list[Access]:
    accesses, at, reply = [], 0, 0
    try:
        while at < len(body):
            is_write, slot, port, register, count = _ACCESS.unpack_from(body, at)
            words = struct.unpack_from(f">{count}H", body, at + _ACCESS.size) if is_write else None
            accesses.append(Access(Place(slot, port), register, count, words))
            at += _ACCESS.size + 2 * count * is_write
            reply += _RESULT.size + 2 * count
            if count > MAX_WORDS or reply > MAX_BODY:
                raise MalformedFrame("the accesses are too large for one frame")
    except struct.error:
        raise MalformedFrame(f"the access at byte {at} is cut short") from None
    return accesses


def encode_results(results: Iterable[Result]) -> bytes:
    return b"".join(_RESULT.pack(outcome, len(words)) + _packed(words) for outcome, words in results)


def decode_results(body: bytes) -> list[Result]:
    results, at = [], 0
    try:
        while at < len(body):
            outcome, count = _RESULT.unpack_from(body, at)
            results.append(
                Result(Outcome(outcome), struct.unpack_from(f">{count}H", body, at + _RESULT.size))
            )
            at += _RESULT.size + 2 * count
    except (struct.error, ValueError):
        raise MalformedFrame(f"the result at byte {at} is cut short or unknown") from None
    return results


def encode_places(places: Iterable[Place]) -> bytes:
    return b"".join(map(bytes, places))


def decode_places(body: bytes) -> list[Place]:
    if len(body) % 2 or len(body) > 2 * MAX_ARMED:
        raise MalformedFrame(f"expected the slot and port of up to {MAX_ARMED} boards")
    return [Place(slot, port) for slot, port in zip(body[::2], body[1::2], strict=True)]


def encode_resume(after_ns: int, places: Iterable[Place]) -> bytes:
    return _TIME.pack(after_ns) + encode_places(places)


def decode_resume(body: bytes) -> tuple[int, list[Place]]:
    if len(body) < _TIME.size:
        raise MalformedFrame("expected the time after which to resume")
    return _TIME.unpack_from(body)[0], decode_places(body[_TIME.size :])


@cache
def shot_dtype(boards: int) -> np.dtype[Any]:
    """One trigger in a SHOTS frame.

    In the crate with the timing module `count` counts triggers. The other crates know only its low four bits,
    which come with their interrupt, and no destination.
    """
    return np.dtype([
        ("time_ns", ">i8"), ("count", ">i8"), ("destination", "u1"), ("state", "u1", (boards,)),
        ("words", ">u2", (boards, 4)),
    ])  # fmt: skip


def decode_shots(body: bytes, boards: int) -> ShotFrames:
    if not body or len(body) % shot_dtype(boards).itemsize:
        raise MalformedFrame(f"{len(body)} bytes are not whole shots of {boards} boards")
    return np.frombuffer(body, shot_dtype(boards))
