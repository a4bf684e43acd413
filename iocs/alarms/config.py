"""The [alarms] table of the facility file."""

import re
from itertools import pairwise
from typing import Annotated, Final, Literal, Self

from pydantic import AfterValidator, AliasChoices, Field, StrictBool, StrictInt, model_validator

from iocs.config import Table

ROOT: Final = "ALL"
_RESERVED: Final = (ROOT, "LIST", "OF")


def _group(text: str) -> str:
    if len(text) > 40 or not re.fullmatch(r"[A-Z0-9_-]+(:[A-Z0-9_-]+){0,3}", text):
        raise ValueError('expected up to four names in capitals, as in "TELV:VACUUM", and 40 characters')
    if (top := text.partition(":")[0]) in _RESERVED:
        raise ValueError(f"{top} is a name that the service itself uses")
    return text


def _one_line(text: str) -> str:
    if not (line := " ".join(text.split())).isprintable() or len(line.encode()) > 300:
        raise ValueError("expected at most 300 bytes of printable text")
    return line


_Line = Annotated[str, AfterValidator(_one_line)]
_Pattern = Annotated[str, Field(pattern=r"^[!-~]{1,100}$")]
_Word = Annotated[StrictInt, Field(ge=0, lt=2**32)]
_Limit = Annotated[float, Field(strict=True)]


class Rule(Table):
    """A PV's own severity always counts. Thresholds, `mask` and `stale` add to it."""

    group: Annotated[str, AfterValidator(_group)]
    pvs: tuple[_Pattern, ...] = Field(min_length=1)
    description: _Line = ""
    guidance: _Line = ""
    delay: float = Field(default=0.0, ge=0, le=86400)
    latch: StrictBool = True
    lolo: _Limit | None = None
    low: _Limit | None = None
    high: _Limit | None = None
    hihi: _Limit | None = None
    hysteresis: float = Field(default=0.0, ge=0)
    mask: _Word = 0
    reference: _Word = 0
    severity: Literal["MINOR", "MAJOR"] = "MAJOR"  # of bits that differ from the reference
    bits: tuple[_Line, ...] = Field(default=(), max_length=32)
    cause: _Pattern | None = None  # a watched PV whose alarm explains why these are lost
    stale: Annotated[_Limit, Field(gt=0)] | None = None

    @property
    def limits(self) -> list[float]:
        return [limit for limit in (self.lolo, self.low, self.high, self.hihi) if limit is not None]

    @property
    def has_own_test(self) -> bool:
        return bool(self.limits or self.mask or self.stale)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if any(lower >= upper for lower, upper in pairwise(self.limits)):
            raise ValueError("expected lolo < low < high < hihi")
        if self.reference & ~self.mask:
            raise ValueError("expected a mask that covers every bit of the reference")
        if "severity" in self.model_fields_set and not self.mask:
            raise ValueError("severity needs a mask; low and high are MINOR, and lolo and hihi MAJOR")
        return self


class AlarmsConfig(Table):
    """The alarm rules, the PVs to ignore, and how long a PV may stay invalid."""

    standard: StrictBool = True
    ignore: tuple[_Pattern, ...] = ()
    timeout: float = Field(default=5.0, ge=0, le=3600, validation_alias=AliasChoices("timeout", "patience"))
    startup: float = Field(default=60.0, ge=0, le=3600)
    rules: tuple[Rule, ...] = Field(default=(), max_length=5000)

    @model_validator(mode="before")
    @classmethod
    def _one_timeout(cls, table: object) -> object:
        if isinstance(table, dict) and {"timeout", "patience"} <= table.keys():
            raise ValueError("expected either timeout or patience: they are two names for one setting")
        return table
