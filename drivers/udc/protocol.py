"""What the message tree carries in I frames, and a UDC's address space. No I/O."""

import struct
from enum import IntEnum
from typing import Final, NamedTuple

MAX_STATIONS: Final = 50
MAX_DATA: Final = 128

CRG_SIZE: Final = 128  # the communication register, at address 0
LIFE: Final = slice(
    0x7E, 0x80
)  # in it: a counter that the application advances, or 0 in firmware without one
SCRATCH: Final = range(0x0080, 0x0092)  # USER1 and USER2
TASK_TABLE: Final = range(0x00A0, 0x00A8)  # the state of each task
SRAM: Final = range(0x2000, 0x4000)  # USER4
ROM: Final = range(0x4000, 0x8000)  # USER3

# A finished scan lies at the start of SRAM: for each point, position in µm and current in pA.
SCAN_POINT: Final = struct.Struct(">ii")
MAX_SCAN_POINTS: Final = 1000

_HEADER: Final = struct.Struct(">BHB")


class Code(IntEnum):
    """What a message is: a report, a read or a write."""

    REPORT = 0  # the whole communication register, which ends every turn
    READ = 1
    WRITE = 2


class Result(IntEnum):
    """Whether a UDC carried out an order, or why not."""

    DONE = 0
    MALFORMED = 1
    NO_MEMORY = 2
    READ_ONLY = 3
    LOCAL = 4
    OUT_OF_RANGE = 5
    INTERLOCKED = 6
    NOT_NOW = 7


_EXPLANATIONS: Final[dict[int, str]] = {
    Result.MALFORMED: "the order is malformed",
    Result.NO_MEMORY: "no memory at that address",
    Result.READ_ONLY: "that address is read-only",
    Result.LOCAL: "the station is in local",
    Result.OUT_OF_RANGE: "the value is out of range",
    Result.INTERLOCKED: "an interlock forbids it",
    Result.NOT_NOW: "not in this mode or state",
}


class Rejected(Exception):
    """A station understood an order, and turned it down."""

    def __init__(self, result: int) -> None:
        super().__init__(_EXPLANATIONS.get(result, f"refused with code {result}"))
        self.result = result


class Message(NamedTuple):
    """`detail` is the count of bytes in an order, and the Result in a reply."""

    code: int
    address: int
    detail: int
    data: bytes = b""

    def encode(self) -> bytes:
        return _HEADER.pack(self.code, self.address, self.detail) + self.data


REPORT_HEADER: Final = Message(Code.REPORT, 0, Result.DONE).encode()


def decode(info: bytes) -> Message | None:
    if len(info) < _HEADER.size:
        return None
    code, address, detail = _HEADER.unpack_from(info)
    return Message(code, address, detail, info[_HEADER.size :])


def read_order(address: int, count: int) -> Message:
    """Raises ValueError."""
    if not 0 < count <= MAX_DATA:
        raise ValueError(f"an order covers 1 to {MAX_DATA} bytes, not {count}")
    if not 0 <= address <= 0x10000 - count:
        raise ValueError(f"{count} bytes from {address:#x} are outside 0 to 0xffff")
    return Message(Code.READ, address, count)


def write_order(address: int, data: bytes) -> Message:
    """Raises ValueError."""
    return read_order(address, len(data))._replace(code=Code.WRITE, data=data)
