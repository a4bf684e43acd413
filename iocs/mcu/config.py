"""The [mcu] table of the facility file."""

import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.mcu.conversion import Conversion
from drivers.mcu.protocol import AXES, COUNTS
from drivers.mcu.settings import Settings, SignalLogic, SoftLimits, Speeds
from iocs.config import DeviceAddress, NamePart, Table

AxisName = Literal["M01", "M02", "M03", "M04", "M05", "M06", "M07", "M08", "M09", "M10", "M11", "M12"]


def _checked_conversion(numbers: tuple[float, ...]) -> tuple[float, ...]:
    Conversion.of(numbers)
    return numbers


def _fitting(size: int) -> AfterValidator:
    def check(text: str) -> str:
        if len(text.encode()) > size:
            raise ValueError(f"expected at most {size} bytes")
        return text

    return AfterValidator(check)


_Equation = Annotated[tuple[float, ...], AfterValidator(_checked_conversion)]


class Simulated(Table):
    """A simulated mechanism, and what its MCU is set to until something is saved to flash. In the axis's units."""

    step: float = 0.001
    encoder_counts: float = Field(default=1.0, ge=0)  # a step; 0 for no encoder
    phy_conv: _Equation | None = None  # with pulse_conv, in the place of `step`
    pulse_conv: _Equation | None = None
    enphy_conv: _Equation | None = None
    end_switches: tuple[float, float] = (-26.0, 26.0)
    soft_limits: tuple[float, float] = (-25.0, 25.0)
    low_speed: float = 2.0
    speed: float = 5.0
    ramp_time: float = 0.2

    def settings(self) -> Settings:
        to_units = Conversion.of(self.phy_conv or (0, 0, self.step))
        to_pulses = Conversion.of(self.pulse_conv or (0, 0, 1 / self.step))
        by_encoder = self.enphy_conv or self.phy_conv or (0, 0, self.step / (self.encoder_counts or 1))
        step = abs(to_units.slope())
        if not step > 0:
            raise ValueError("expected phy_conv to change with the pulse count at the origin")
        speeds = Speeds.of((self.low_speed / step, self.speed / step, self.ramp_time, self.ramp_time))
        limits = SoftLimits(*self.soft_limits)
        return Settings(to_units, Conversion.of(by_encoder), to_pulses, speeds, SignalLogic(), limits)

    @model_validator(mode="after")
    def _is_a_mechanism(self) -> Self:
        if self.step == 0:
            raise ValueError("expected a step other than 0")
        if (self.phy_conv is None) != (self.pulse_conv is None):
            raise ValueError("expected phy_conv and pulse_conv together")
        if self.phy_conv and not self.enphy_conv and self.encoder_counts not in (0, 1):
            raise ValueError("expected an enphy_conv too, since an encoder count is not a step")
        if self.soft_limits[0] > self.soft_limits[1]:
            raise ValueError("expected the lower of the soft_limits first")
        ends = [self.settings().pulse_conv(end) for end in self.end_switches]
        if any(map(math.isnan, ends)) or not COUNTS[0] <= min(ends) <= 0 <= max(ends) <= COUNTS[-1]:
            raise ValueError("expected end_switches on either side of the origin, within 2^27 steps")
        return self


class Axis(Table):
    """One axis's description, units, precision and highest speed."""

    description: Annotated[str, _fitting(40)] = ""
    units: Annotated[str, _fitting(7)] = "mm"
    precision: int = Field(default=3, ge=0, le=12)
    max_speed: float = Field(default=20.0, gt=0)
    simulated: Simulated = Simulated()


class Unit(Table):
    """An MCU's address and axes."""

    address: DeviceAddress | None = None
    axis_count: int = Field(default=AXES, ge=1, le=AXES)
    axes: dict[AxisName, Axis] = {}

    def all_axes(self) -> dict[str, Axis]:
        """By name, in order, with the defaults for those that the file leaves out."""
        given: dict[str, Axis] = {str(name): axis for name, axis in self.axes.items()}
        names = [f"M{number:02}" for number in range(1, self.axis_count + 1)]
        return {name: given.get(name, _PLAIN) for name in names}

    @model_validator(mode="after")
    def _has_its_axes(self) -> Self:
        if extra := sorted(self.axes.keys() - self.all_axes().keys()):
            raise ValueError(f"{extra[0]} is beyond the axis_count of {self.axis_count}")
        return self


class McuConfig(Table):
    """The motor control units, by name."""

    units: dict[NamePart, Unit] = Field(min_length=1, max_length=100)


_PLAIN = Axis()
