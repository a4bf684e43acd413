"""The ring over TCP, in place of the thesis's shared memory network. Numbers are little-endian.

The IOC greets with its layout. Then each REQUEST gets a REPLY, followed by that many shot records.
"""

import json
import struct
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

MAGIC: Final = b"SHOTRING"
VERSION: Final = 1
GREETING: Final = struct.Struct("<8sHI")  # magic, version, bytes of layout
REQUEST: Final = struct.Struct("<qI")  # the last event that the reader has stored, and the most shots to send
REPLY: Final = struct.Struct(
    "<qI"
)  # the newest event that the ring has overwritten, and the shots that follow
MAX_BPMS: Final = 500
MAX_SHOTS: Final = 4096
MAX_EVENT: Final = 1 << 48
MAX_LAYOUT_BYTES: Final = 1 << 18

SIGNALS: Final = ("V1", "V2", "V3", "V4", "X", "Y", "ERR", "AVG")
# Table 2.4: what stands for a value that could not be read, and for one that is switched off.
FAIL: Final = np.float32(8.88e32)
OFF: Final = np.float32(-8.88e32)

ShotRecords = NDArray[np.void]


class MalformedRing(ValueError):
    """Bytes are not of this protocol."""


@dataclass(frozen=True)
class Layout:
    """What the signals of a shot are."""

    bpms: tuple[str, ...]
    distances: tuple[float, ...]  # m from the gun
    destinations: tuple[str, ...]
    last_bpms: tuple[str, ...]  # of each destination's line
    volts_at_1nc: float
    volts_per_decade: float
    least_charge: float  # nC; less is no beam

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        shape = (len(self.bpms), len(SIGNALS))
        return np.dtype(
            [("event", "<i8"), ("time_ns", "<i8"), ("destination", "<i4"), ("signals", "<f4", shape)]
        )

    def charge(self, average: NDArray[np.floating[Any]]) -> NDArray[np.float32]:
        """nC from AVG signals. It is NaN for NaN and for the flags."""
        decades = (without_flags(average) - self.volts_at_1nc) / self.volts_per_decade
        charge = np.power(10, decades, dtype=np.float32)
        return np.where(charge < self.least_charge, np.float32(0), charge)

    def destination(self, number: int) -> str:
        return self.destinations[number] if 0 <= number < len(self.destinations) else str(number)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        try:
            fields = json.loads(text)
            layout = cls(
                tuple(map(str, fields["bpms"])),
                tuple(map(float, fields["distances"])),
                tuple(map(str, fields["destinations"])),
                tuple(map(str, fields["last_bpms"])),
                *(float(fields[key]) for key in ("volts_at_1nc", "volts_per_decade", "least_charge")),
            )
        except (ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
            raise MalformedRing(f"not a layout of shots: {error!r}") from None
        lists_agree = len(layout.bpms) == len(layout.distances) and len(layout.destinations) == len(
            layout.last_bpms
        )
        if not (0 < len(layout.bpms) <= MAX_BPMS and lists_agree and layout.volts_per_decade > 0):
            raise MalformedRing("the parts of a layout of shots do not agree")
        return layout


def without_flags(values: NDArray[np.floating[Any]]) -> NDArray[np.float32]:
    """With NaN for FAIL and OFF."""
    return np.where(np.abs(values) < FAIL, values, np.nan).astype(np.float32, copy=False)


def greeting(layout: Layout) -> bytes:
    text = layout.to_json().encode()
    return GREETING.pack(MAGIC, VERSION, len(text)) + text


def layout_size(header: bytes) -> int:
    magic, version, size = GREETING.unpack(header)
    if magic != MAGIC or size > MAX_LAYOUT_BYTES:
        raise MalformedRing("this is not a ring of shots")
    if version != VERSION:
        raise MalformedRing(f"the ring speaks version {version}, and this reader {VERSION}")
    return int(size)
