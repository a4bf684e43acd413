"""What an operator can change in a run, and the rules that keep it consistent."""

import contextlib
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Final, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator

from drivers.camac.wiring import INTERLOCK_TORR, LOWEST_TORR, MV_PER_PULSE
from iocs.config import Table

MAX_KW: Final = 1000


def to_pulses(megavolts: float) -> int:
    return round(megavolts / MV_PER_PULSE)


def _whole_pulses(megavolts: float) -> float:
    if abs(megavolts / MV_PER_PULSE - to_pulses(megavolts)) > 1e-3:
        raise ValueError(f"expected a multiple of {MV_PER_PULSE} MV")
    return megavolts


def _measurable(torr: float) -> float:
    if not LOWEST_TORR < torr < INTERLOCK_TORR:
        raise ValueError(f"expected more than {LOWEST_TORR:g} and less than {INTERLOCK_TORR:g} Torr")
    return torr


Pressure = Annotated[float, AfterValidator(_measurable)]
# The largest is what the pulse train generator delivers within a cycle.
Step = Annotated[float, Field(ge=MV_PER_PULSE, le=0.45), AfterValidator(_whole_pulses)]


class Parameters(Table):
    """`p1` to `p4` part the rows of the paper's Table 1."""

    target: float = Field(default=800.0, ge=1, le=MAX_KW)  # kW
    p1: Pressure = 1e-7
    p2: Pressure = 2e-7
    p3: Pressure = 3e-7
    p4: Pressure = 5e-7
    accept: Pressure = 5e-8
    up_large: Step = 0.05
    up_small: Step = 0.005
    down_small: Step = 0.005
    down_large: Step = 0.05
    hold: float = Field(default=5.0, ge=0, le=86_400)  # seconds for which the vacuum must stay acceptable
    trip_limit: int = Field(default=8, ge=0, le=1000)
    trip_window: float = Field(default=60.0, ge=1, le=86_400)  # seconds

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for lower, upper in pairwise(("p1", "p2", "p3", "p4")):
            if getattr(self, lower) >= getattr(self, upper):
                raise ValueError(f"expected {lower} below {upper}")
        if self.accept > self.p3:
            raise ValueError("expected accept at or below p3")
        for small, large in (("up_small", "up_large"), ("down_small", "down_large")):
            if getattr(self, small) > getattr(self, large):
                raise ValueError(f"expected {small} at or below {large}")
        return self

    def changed(self, **values: float) -> "Parameters":
        """Raises ValueError, with a reason that fits one line."""
        try:
            return Parameters.model_validate(self.model_dump() | values)
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise ValueError(reason.replace("Input should be", "expected")) from None


def _sound_part(base: Parameters, values: Mapping[str, float]) -> tuple[Parameters, dict[str, str]]:
    """`base` with all the values that fit, and why each other does not."""
    with contextlib.suppress(ValueError):
        return base.changed(**values), {}
    rejected = dict.fromkeys(values, "")
    for _ in values:  # one value may make room for another
        for name in tuple(rejected):
            try:
                base = base.changed(**{name: values[name]})
            except ValueError as error:
                rejected[name] = str(error)
            else:
                del rejected[name]
    return base, rejected


def recover(
    defaults: Parameters, autosaved: Mapping[str, float], copy: Mapping[str, float]
) -> tuple[Parameters, dict[str, str]]:
    """The parameters after a start, and why autosave's value was not used for each name where it was not.

    `copy` is the unit's own record of those that differed from the defaults. It stands in for a value that is
    wrong, and for one that autosave left at its default because it could not read it.
    """
    base, _ = _sound_part(defaults, {name: value for name, value in copy.items() if name in autosaved})
    lost = {
        name: "autosave did not restore it"
        for name, value in autosaved.items()
        if value == getattr(defaults, name) != copy.get(name, value)
    }
    parameters, rejected = _sound_part(
        base, {name: value for name, value in autosaved.items() if name not in lost}
    )
    return parameters, lost | rejected
