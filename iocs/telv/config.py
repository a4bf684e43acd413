"""The [telv] table of the facility file."""

import math
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field

from drivers.cec.protocol import CHANNELS
from iocs.config import DeviceAddress, NamePart, Table

Curve = tuple[tuple[float, float], ...]


def _checked_curve(points: Curve) -> Curve:
    if not 2 <= len(points) <= 1000:
        raise ValueError("expected 2 to 1000 [volts, pressure] points")
    if any(left[0] >= right[0] for left, right in pairwise(points)):
        raise ValueError("expected the volts to rise from point to point")
    if any(pressure <= 0 for _, pressure in points):
        raise ValueError("expected pressures above zero")
    return points


class Gauge(Table):
    """A gauge's curve: straight lines in log pressure between points, and beyond the outer ones."""

    units: str = Field(default="Torr", max_length=7)
    curve: Annotated[Curve, AfterValidator(_checked_curve)] = ((0.0, 1e-11), (10.0, 1e-1))

    def pressure(self, volts: float) -> float:
        segments = list(pairwise(self.curve))
        (v0, p0), (v1, p1) = next((pair for pair in segments if volts <= pair[1][0]), segments[-1])
        decades = math.log10(p0) + (math.log10(p1) - math.log10(p0)) * (volts - v0) / (v1 - v0)
        return float(10.0 ** min(decades, 300))


class Node(Table):
    """One interlock chassis: its address, channels and type of gauge."""

    address: DeviceAddress | None = None
    channels: int = Field(CHANNELS, ge=1, le=CHANNELS)
    gauge: Gauge = Gauge()


class TelvConfig(Table):
    """The vacuum interlock chassis, by name."""

    nodes: dict[NamePart, Node] = Field(min_length=1, max_length=100)
