"""SDLC frames, and the bits that carry them. No I/O.

A signal is a str of "0" and "1", first bit first. In that form zero insertion and the hunt for flags are
each one call into C, however long the frame.
"""

import binascii
import struct
from collections.abc import Iterable
from enum import IntEnum, IntFlag
from typing import Final, NamedTuple

FLAG: Final = "01111110"
MODULUS: Final = 8
POLL_FINAL: Final = 0x10
MAX_INFO: Final = 132  # bytes in an I frame
MAX_SIGNAL: Final = 1 << 20  # bits in one packet

# Ahead of a signal in a byte stream: the format's version, and the number of bits.
PACKET_HEADER: Final = struct.Struct(">BI")
_PACKET_VERSION: Final = 1

_MIRRORED: Final = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_GOOD_REMAINDER: Final = 0x1D0F  # 0xF0B8, mirrored
_SHORTEST: Final = 32  # bits of address, control and FCS


class Kind(IntEnum):
    """Control bytes without their counts and poll/final bit."""

    I = 0x00  # noqa: E741
    RR = 0x01
    RNR = 0x05
    SNRM = 0x83
    DISC = 0x43
    UA = 0x63
    DM = 0x0F
    FRMR = 0x87
    UNKNOWN = 0xFF


class Rejection(IntFlag):
    """The last byte of an FRMR."""

    UNKNOWN_CONTROL = 0x01
    INFO_NOT_ALLOWED = 0x02
    TOO_LONG = 0x04
    BAD_COUNT = 0x08


def _kind_of(control: int) -> Kind:
    code = 0 if not control & 1 else control & 0x0F if not control & 2 else control & ~POLL_FINAL
    return next((kind for kind in Kind if kind == code), Kind.UNKNOWN)


_KINDS: Final = tuple(map(_kind_of, range(256)))


class Frame(NamedTuple):
    """The address is always the secondary's."""

    address: int
    control: int
    info: bytes = b""

    @property
    def kind(self) -> Kind:
        return _KINDS[self.control]

    @property
    def last(self) -> bool:
        """The poll bit of a command, or the final bit of a response."""
        return self.control & POLL_FINAL != 0

    @property
    def ns(self) -> int:
        return self.control >> 1 & 7

    @property
    def nr(self) -> int:
        return self.control >> 5


def information(address: int, ns: int, nr: int, info: bytes, last: bool) -> Frame:
    return Frame(address, nr << 5 | last << 4 | ns % MODULUS << 1, info)


def supervisory(address: int, kind: Kind, nr: int) -> Frame:
    """RR or RNR, with poll/final."""
    return Frame(address, nr << 5 | POLL_FINAL | kind)


def unnumbered(address: int, kind: Kind, info: bytes = b"") -> Frame:
    """With poll/final."""
    return Frame(address, POLL_FINAL | kind, info)


def _mirrored_check(mirrored: bytes) -> bytes:
    # Bytes go low bit first. Mirrored, they read in line order, where the CRC is the one that binascii has.
    return (binascii.crc_hqx(mirrored, 0xFFFF) ^ 0xFFFF).to_bytes(2)


def _between_flags(frame: Frame) -> str:
    mirrored = (b"%c%c%b" % frame).translate(_MIRRORED)
    marked = int.from_bytes(b"\1" + mirrored + _mirrored_check(mirrored))  # the 1 keeps leading zeros
    return bin(marked)[3:].replace("11111", "111110")


def encode(frames: Iterable[Frame]) -> str:
    """One flag closes a frame and opens the next."""
    body = FLAG.join(map(_between_flags, frames))
    return FLAG + body + FLAG if body else ""


def decode(signal: str) -> tuple[list[Frame], int]:
    """The sound frames in `signal`, and the number that were aborted, misshapen or failed their check."""
    frames, damaged = [], 0
    # Splitting on the ones alone also finds flags that share a zero, and aborts.
    pieces = signal.split("111111")
    for index in range(1, len(pieces) - 1):
        piece = pieces[index]
        if len(piece) <= 2 or piece[0] == "1":
            continue  # flags back to back, or what follows an abort
        frame = _checked(piece[1:-1]) if pieces[index + 1][:1] == "0" else None
        if frame is None:
            damaged += 1
        else:
            frames.append(frame)
    return frames, damaged


def _checked(stuffed: str) -> Frame | None:
    bits = stuffed.replace("111110", "11111")
    if len(bits) < _SHORTEST or len(bits) % 8 or stuffed.endswith("11111"):
        return None
    mirrored = int(bits, 2).to_bytes(len(bits) // 8)
    if binascii.crc_hqx(mirrored, 0xFFFF) != _GOOD_REMAINDER:
        return None
    data = mirrored.translate(_MIRRORED)
    return Frame(data[0], data[1], data[2:-2])


def pack(signal: str) -> bytes:
    """A packet: the header, then the bits, first bit highest, with zeros to fill the last byte."""
    bits = int(signal or "0", 2) << -len(signal) % 8
    return PACKET_HEADER.pack(_PACKET_VERSION, len(signal)) + bits.to_bytes((len(signal) + 7) // 8)


def packet_bits(header: bytes) -> int:
    """How many bits follow. Raises ValueError."""
    version, count = PACKET_HEADER.unpack(header)
    if version != _PACKET_VERSION:
        raise ValueError(f"expected a packet of version {_PACKET_VERSION}, found {version}")
    if count > MAX_SIGNAL:
        raise ValueError(f"a packet may have at most {MAX_SIGNAL} bits, found {count}")
    return int(count)


def unpack(body: bytes, count: int) -> str:
    return bin(int.from_bytes(b"\1" + body))[3 : 3 + count]
