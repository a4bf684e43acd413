"""Records on the line: header, word count, words, checksum and a final zero.

One damaged record in 256 would pass an 8-bit checksum, so the last two words are a CRC-32 of all before them.
"""

import zlib
from collections import Counter
from collections.abc import Container, Mapping
from enum import Enum
from typing import Final

CRC_WORDS: Final = 2


class FramingFault(Enum):
    """The part of a received record that was wrong."""

    HEADER = "header"
    COUNT = "count"
    CHECKSUM = "checksum"  # or the final zero, or the CRC


def frame(header: int, body: bytes) -> bytes:
    """`body` is a whole number of words."""
    data = bytes((header, len(body) // 2 + CRC_WORDS)) + body
    data += zlib.crc32(data).to_bytes(4)
    return data + bytes((-sum(data) & 0xFF, 0))


class Deframer:
    """Finds the sound records in a stream of bytes, however it is cut into pieces.

    After damage it tries each following byte as a header, so a sound record is never lost to the one before.
    """

    def __init__(self, counts: Mapping[int, Container[int]]) -> None:
        """`counts` is the link command table: the word counts that each valid header may have."""
        self._counts = counts
        self._buffer = bytearray()
        self._in_step = True
        self.framing_errors: Counter[FramingFault] = Counter()  # one for each time that it fell out of step

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The header and body of each record that is now complete."""
        buffer, found = self._buffer, []
        buffer += data
        while buffer:
            if buffer[0] not in self._counts:
                self._skip(FramingFault.HEADER)
            elif len(buffer) < 2:
                break
            elif buffer[1] not in self._counts[buffer[0]]:
                self._skip(FramingFault.COUNT)
            elif len(buffer) < (size := 2 * buffer[1] + 4):
                break
            elif buffer[:size] != frame(buffer[0], body := bytes(buffer[2 : size - 6])):
                self._skip(FramingFault.CHECKSUM)
            else:
                found.append((buffer[0], body))
                del buffer[:size]
                self._in_step = True
        return found

    def restart(self) -> None:
        """The line has gone quiet: stop waiting for the rest of a record."""
        if self._buffer:
            self._skip(FramingFault.COUNT)
        self._buffer.clear()
        self._in_step = True

    def _skip(self, framing_errors: FramingFault) -> None:
        if self._in_step:
            self.framing_errors[framing_errors] += 1
        self._in_step = False
        del self._buffer[0]
