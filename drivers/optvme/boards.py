"""The remote boards, and the registers of all modules.

Channels, resolutions, ranges and times are the thesis's (Tables 2.3 and 3.4). The registers are our choice.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Final

OPT_PORTS: Final = 4
RIO_ADDRESSES: Final = 62
READ_ONLY_CYCLE: Final = 20e-6
READ_WRITE_CYCLE: Final = 40e-6

PATTERN_BANKS: Final = 4
PATTERN_WORDS: Final = 128 * 1024
PATTERN_MAX_RATE: Final = 100_000

OPT_MASTER_ID: Final = 0x0658
RIO_MASTER_ID: Final = 0x0100
TIMING_ID: Final = 0x0200


class Register(IntEnum):
    """Of a remote board. Channel n of a bank is at the bank's address plus n."""

    ID = 0x00
    RANGE = 0x01  # the range jumper, in volts
    JUMPERS = 0x02  # DIFFERENTIAL and EXTERNAL_TRIGGER
    LIFE = 0x03  # changes at each read, and skips 0. A board that has no such counter reads 0.
    AI = 0x10
    DI = 0x20
    DI_STROBES = 0x28  # the seventeenth bit of each input port
    AO_ACTUAL = 0x30
    DO_ACTUAL = 0x38
    AO = 0x40
    DO = 0x48
    STROBE = 0x4F  # bit n converts AO n, and bit 8 + n outputs DO n
    PATTERN = 0x50  # PATTERN_REGISTERS for each channel
    PATTERN_MEMORY = 0x10_0000  # by channel, bank and word


DIFFERENTIAL: Final = 1
EXTERNAL_TRIGGER: Final = 2
PATTERN_REGISTERS: Final = 16


class PatternRegister(IntEnum):
    """Values of two words have the high one first."""

    RUN = 0
    BANK = 1
    RATE = 2  # two words, Hz
    LENGTHS = 4  # two words for each bank


class MasterRegister(IntEnum):
    """The registers of a master board in the crate."""

    ID = 0
    LINKS = 1  # bit n: the board on port n + 1 answers
    MODES = 2  # four words, 1 for read-write mode; a master starts in read-only mode


class TimingRegister(IntEnum):
    """Of the module that triggers the gun and counts its shots."""

    ID = 0
    EPOCH = 1  # three words that change whenever the count starts again from zero
    GUN = 4
    RATE = 5  # two words, mHz
    LIFE = 7  # as that of a remote board. A module may also lack the register.


@dataclass(frozen=True)
class BoardType:
    """A model of remote board: its id, and the number and width of its channels."""

    name: str
    id: int
    rio: bool = False
    ai: int = 0
    ao: int = 0
    di: int = 0  # ports
    do: int = 0
    patterns: int = 0
    port_bits: int = 16
    adc_bits: int = 16
    accurate_bits: int = 16
    ranges: tuple[int, ...] = (10,)
    response_seconds: float = 0.0  # of a RIO slave
    addresses: int = 1

    @property
    def has_outputs(self) -> bool:
        return bool(self.ao or self.do or self.patterns)

    @property
    def readable_words(self) -> int:
        """How many registers can be read, from the first on. A RIO slave does not tell its outputs."""
        return Register.AO_ACTUAL if self.rio else Register.PATTERN + self.patterns * PATTERN_REGISTERS


def _rio(letter: str, seconds: float, **channels: int) -> BoardType:
    return BoardType(f"RIO-{letter}", RIO_MASTER_ID + ord(letter), True, response_seconds=seconds, **channels)  # type: ignore[arg-type]


BOARD_TYPES: Final = {
    each.name: each
    for each in (
        BoardType("HIMV-731", 0x731, ai=2, ao=2, di=2, do=2, accurate_bits=14, ranges=(5, 10)),
        BoardType("HIMV-616", 0x616, di=4, do=4),
        BoardType("HIMV-714", 0x714, ai=16, accurate_bits=13, ranges=(5, 10)),
        BoardType("HIMV-615", 0x615, di=4),
        BoardType("HIMV-724", 0x724, patterns=2, ranges=(1, 5, 10)),
        _rio("A", 0.2e-3, ai=1, ao=1, di=1, do=1, port_bits=8),
        _rio("B", 0.2e-3, di=2, do=2),
        _rio("C", 1.1e-3, ai=16, adc_bits=12, accurate_bits=12),
        _rio("E", 0.2e-3, ai=1, di=1, do=1, port_bits=8),
        _rio("F", 27e-3, ai=4, adc_bits=12, accurate_bits=12, addresses=5),
        _rio("G", 0.6e-3, di=1, do=4),
    )
}


def to_volts(code: int, full_scale: float, bits: int = 16) -> float:
    """Converters use offset binary, so the top code is one step short of full scale."""
    return (code / (1 << (bits - 1)) - 1) * full_scale


def to_code(volts: float, full_scale: float, bits: int = 16) -> int:
    """The nearest code. Raises ValueError for NaN."""
    share = min(max(volts / full_scale, -1.0), 1.0)
    return min(round((share + 1) * (1 << (bits - 1))), (1 << bits) - 1)


def pattern_register(channel: int, register: int = 0) -> int:
    return Register.PATTERN + channel * PATTERN_REGISTERS + register


def pattern_address(channel: int, bank: int) -> int:
    return Register.PATTERN_MEMORY + (channel * PATTERN_BANKS + bank) * PATTERN_WORDS


def two_words(value: int) -> tuple[int, int]:
    return value >> 16, value & 0xFFFF


def joined(words: Sequence[int]) -> int:
    return sum(word << 16 * place for place, word in enumerate(reversed(words)))
