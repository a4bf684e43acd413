"""A station's memory map. Its I/O cards are addressed as memory, high byte first."""

from typing import Final

# Channels. Each of the first ten has both a converter to set it and one to read it.
ADCS: Final = range(1, 17)
DACS: Final = range(1, 11)
TIMERS: Final = range(17, 27)
RELAYS: Final = range(1, 9)  # the channels that can be switched off
SETTABLE: Final = (*DACS, *TIMERS)

RAM: Final = range(0x0400)
WARM_WORD: Final = 0x0000  # tells a reset from power-on
READINGS: Final = 0x8000
STATUS: Final = 0x8020
# The next four are adjacent, so that one block shows them as they were at one moment.
OUTPUTS: Final = range(0x8040, 0x807C)  # a word for each channel, then a byte for each relay
LAST_SETTING: Final = 0x807C  # 32 bits
AWAITED: Final = 0x8080  # 32 bits: bit n is set while channel n waits to be restored
LIFE: Final = 0x8084  # counts the pools that the program has made
NO_LIFE: Final = 0xFFFF  # which it skips: this is what a station without the counter has there
STATE_WORDS: Final = (LIFE + 2 - OUTPUTS.start) // 2

FULL_SCALE_COUNTS: Final = 2048
FULL_SCALE_VOLTS: Final = 10.0
WORD_PER_COUNT: Final = 16  # 12 bits, left-adjusted


def channel_address(channel: int) -> int:
    return OUTPUTS.start + 2 * (channel - 1)


def relay_address(channel: int) -> int:
    return channel_address(TIMERS.stop) + channel - 1


# For each byte of an output card: its channel, and the bits that it keeps.
_CARDS: Final = {
    **{channel_address(channel): (channel, 0xFF) for channel in SETTABLE},
    **{channel_address(channel) + 1: (channel, 0xF0 if channel in DACS else 0xFF) for channel in SETTABLE},
    **{relay_address(channel): (channel, 0x01) for channel in RELAYS},
}


def writable(address: int) -> bool:
    return address in RAM or address in _CARDS


def channels_at(address: int, size: int) -> set[int]:
    """The channels that a setting of these bytes touches."""
    return {_CARDS[each][0] for each in range(address, address + size) if each in _CARDS}


def word_volts(word: int) -> float:
    """A word read as a converter would give it."""
    return (((word & 0xFFFF) ^ 0x8000) - 0x8000) / 0x8000 * FULL_SCALE_VOLTS


def to_bytes(channel: int, counts: int) -> bytes:
    if channel in TIMERS:
        return counts.to_bytes(2)
    return (counts * WORD_PER_COUNT).to_bytes(2, signed=True)


class Outputs:
    """What the output cards of a station hold."""

    def __init__(self, data: bytes = b"") -> None:
        self._data = bytearray(len(OUTPUTS))
        self.store(OUTPUTS.start, data)

    def __bytes__(self) -> bytes:
        return bytes(self._data)

    def store(self, address: int, data: bytes) -> None:
        """Bytes and bits that no card has are dropped."""
        for each, byte in enumerate(data, address):
            if each in _CARDS:
                self._data[each - OUTPUTS.start] = byte & _CARDS[each][1]

    def at(self, address: int, size: int) -> bytes:
        return bytes(self._data[address - OUTPUTS.start :][:size])

    def differences(self, other: "Outputs") -> set[int]:
        """The channels whose setting or relay differs."""
        pairs = enumerate(zip(self._data, other._data, strict=True), OUTPUTS.start)
        return {_CARDS[address][0] for address, (ours, theirs) in pairs if ours != theirs}

    def counts(self, channel: int) -> int:
        start = channel_address(channel) - OUTPUTS.start
        word = self._data[start : start + 2]
        return (
            int.from_bytes(word) if channel in TIMERS else int.from_bytes(word, signed=True) // WORD_PER_COUNT
        )

    def set_counts(self, channel: int, counts: int) -> None:
        self.store(channel_address(channel), to_bytes(channel, counts))

    def is_on(self, channel: int) -> bool:
        return channel not in RELAYS or bool(self._data[relay_address(channel) - OUTPUTS.start])
