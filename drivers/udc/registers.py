"""How a communication register is declared. The firmware, the records and the manual all read this."""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any

from drivers.udc.protocol import LIFE


class Access(Enum):
    """Who may write a register, and what a write means."""

    STATUS = "status"
    SETTING = "setting"
    COMMAND = "command"  # acts when 1 is written, and reads 0
    GUARD = "guard"  # for the interlock system: taken in local too, and no client can write it


@dataclass(frozen=True, eq=False)
class Register:
    """One value in a station's communication register: its name, format, scaling and limits."""

    name: str
    code: str  # as in `struct`; all are big-endian
    description: str
    access: Access = Access.STATUS
    units: str = ""
    scale: float = 1  # units for each count
    precision: int = 0
    limits: tuple[float, float] | None = None
    rated: bool = False  # limits and deadband are fractions of the station's full scale
    states: tuple[str, ...] = ()
    major: tuple[str, ...] = ()  # states that are alarms
    minor: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()  # a name for each bit, lowest first
    gain: str = ""  # the register that says by which power of ten this one was amplified
    rails: tuple[int, ...] = ()  # the counts at which an amplifier of any gain is saturated
    deadband: float | None = 0  # for the archiver; None is not worth archiving
    offset: int = 0  # set by the map

    @cached_property
    def format(self) -> struct.Struct:
        return struct.Struct(">" + self.code)

    @cached_property
    def is_text(self) -> bool:
        return self.code.endswith("s")

    def bounds(self, full_scale: float) -> tuple[float, float] | None:
        if self.states:
            return 0, len(self.states) - 1
        if self.limits is None or not self.rated:
            return self.limits
        return self.limits[0] * full_scale, self.limits[1] * full_scale

    def from_raw(self, raw: Any) -> Any:
        if self.scale != 1:
            return raw / round(1 / self.scale)  # the float nearest the decimal, which a product is not
        return raw.partition(b"\0")[0].decode("ascii", "replace") if self.is_text else raw

    def encode(self, value: Any) -> bytes:
        """Raises ValueError."""
        if self.is_text:
            return self.format.pack(value.encode("ascii", "replace"))
        if not math.isfinite(value):
            raise ValueError(f"{value} is not a finite number")
        try:
            return self.format.pack(value if self.code == "f" else round(value / self.scale))
        except (struct.error, OverflowError):
            raise ValueError(f"{value:g} does not fit the register") from None


class RegisterMap:
    """The communication register of one type of device. Its registers follow each other without gaps."""

    def __init__(self, type: str, code: int, title: str, registers: Iterable[Register]) -> None:
        self.type = type
        self.code = code
        self.title = title
        placed, offset = [], 0
        for register in registers:
            placed.append(replace(register, offset=offset))
            offset += register.format.size
        self.registers = tuple(placed)
        self.by_name = {register.name: register for register in placed}
        self.by_offset = {register.offset: register for register in placed}
        self.format = struct.Struct(">" + "".join(register.code for register in placed))
        if offset > LIFE.start or len(self.by_name) < len(placed):
            raise ValueError(f"{type}: expected distinct registers in at most {LIFE.start} bytes")
