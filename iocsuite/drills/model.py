"""What a drill file holds."""

import math
from typing import Annotated, Final, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, StrictBool, model_validator

from iocs.config import Table
from iocsuite.facility import registry
from iocsuite.userio.validation import suggest

Value = float | str | tuple[float, ...] | tuple[str, ...]

LONGEST_SECONDS: Final = 86_400
_TESTS: Final = {"equals", "above", "below", "contains", "severity"}
# Each kind of step, with the other keys that it takes.
_KEYS: Final = {
    "put": {"at", "value", "within", "wait", "refused", "restore"},
    "expect": {"at", "within", "hold", "tolerance", "relative", *_TESTS},
    "note": {"at"},
}


def _is_number(value: object) -> bool:
    return (isinstance(value, int) and abs(value) < 2**64) or (
        isinstance(value, float) and math.isfinite(value)
    )


def _value(value: object) -> object:
    if isinstance(value, list) and value:
        if all(map(_is_number, value)) or all(isinstance(each, str) for each in value):
            return tuple(value)
    elif isinstance(value, str) or _is_number(value):
        return int(value) if isinstance(value, bool) else value
    raise ValueError("expected a number, a text, or a list of either")


def _pv_name(text: str) -> str:
    name = text.strip()
    if not 0 < len(name.encode()) <= 1000 or not name.isprintable():
        raise ValueError("expected a PV name")
    return name


def _subsystem(name: str) -> str:
    if name not in registry.names():
        raise ValueError(f"no such subsystem ({suggest(name, registry.names())})")
    return name


PvName = Annotated[str, AfterValidator(_pv_name)]
Number = Annotated[float, Field(strict=True)]
Seconds = Annotated[float, Field(strict=True, ge=0, le=LONGEST_SECONDS)]
Given = Annotated[Value, PlainValidator(_value)]


class Step(Table):
    """One of `put`, `expect` and `note`, with its keys."""

    at: Seconds | None = None
    within: Seconds = 5
    put: PvName | None = None
    value: Given | None = None
    wait: StrictBool = True
    refused: StrictBool = False
    restore: StrictBool = True
    expect: PvName | None = None
    equals: Given | None = None
    tolerance: Annotated[Number, Field(ge=0)] = 0
    above: Number | None = None
    below: Number | None = None
    relative: StrictBool = False
    contains: Annotated[str, Field(min_length=1)] | None = None
    severity: Literal["NO_ALARM", "MINOR", "MAJOR", "INVALID"] | None = None
    hold: Seconds = 0
    note: PvName | None = None

    @property
    def pv(self) -> str:
        return self.put or self.expect or self.note or ""

    @property
    def wants_text(self) -> bool:
        return self.contains is not None or isinstance(self.equals, str)

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        keys = self.model_fields_set
        if len(kinds := keys & _KEYS.keys()) != 1:
            raise ValueError("expected exactly one of put, expect and note")
        (kind,) = kinds
        if unexpected := sorted(keys - _KEYS[kind] - kinds):
            raise ValueError(f"{unexpected[0]} does not go with {kind}")
        if kind == "put":
            self._check_put()
        elif kind == "expect":
            self._check_expectation()
        return self

    def _check_put(self) -> None:
        if self.value is None:
            raise ValueError("put needs a value")
        if self.refused and not self.wait:
            raise ValueError("a refusal is only heard by a put that waits")
        if self.within == 0:
            raise ValueError("a put needs more than 0 s")

    def _check_expectation(self) -> None:
        keys = self.model_fields_set
        if not keys & _TESTS:
            raise ValueError(f"expect needs one of {', '.join(sorted(_TESTS))}")
        first = self.equals[0] if isinstance(self.equals, tuple) else self.equals
        numbers = keys & {"above", "below", "tolerance", "relative"}
        if (self.wants_text or isinstance(first, str)) and numbers:
            raise ValueError(f"{min(numbers)} is for numbers, not text")
        if self.contains is not None and self.equals is not None:
            raise ValueError("contains does not go with equals")
        if "tolerance" in keys and self.equals is None:
            raise ValueError("tolerance needs equals")
        if self.relative and not keys & {"equals", "above", "below"}:
            raise ValueError("relative needs equals, above or below")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError("above must be less than below")


class Drill(Table):
    """A scripted test of a running facility: its preconditions, steps and cleanup."""

    description: str = ""
    needs: tuple[Annotated[str, AfterValidator(_subsystem)], ...] = ()
    given: tuple[Step, ...] = ()
    steps: tuple[Step, ...]
    cleanup: tuple[Step, ...] = ()
    restore: tuple[PvName, ...] = ()

    @property
    def all_steps(self) -> tuple[Step, ...]:
        return (*self.given, *self.steps, *self.cleanup)

    @property
    def pvs(self) -> list[str]:
        return list(dict.fromkeys([*(step.pv for step in self.all_steps), *self.restore]))

    @property
    def written(self) -> set[str]:
        return {step.put for step in self.all_steps if step.put} | set(self.restore)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if any(step.put for step in self.given):
            raise ValueError("given only looks: move its put to steps")
        if not any(step.expect or step.refused for step in self.steps):
            raise ValueError("steps expect nothing, so the drill could not fail")
        for steps in (self.given, self.steps, self.cleanup):
            times = [step.at for step in steps if step.at is not None]
            if times != sorted(times):
                raise ValueError("the times given with `at` must not go back")
        noted = set()
        for step in self.all_steps:
            noted.add(step.note)
            if step.relative and step.pv not in noted:
                raise ValueError(f'relative needs an earlier {{ note = "{step.pv}" }}')
        return self
