"""The [rf] table of the facility file."""

from collections import Counter
from typing import Annotated, Final, Self

from pydantic import Field, model_validator

from iocs.config import DeviceAddress, NamePart, Table
from iocs.permits import PermitNames
from iocs.rf.parameters import Parameters

UnitNumber = Annotated[int, Field(ge=1, le=99)]
_MOST_UNITS: Final = 17  # whose readings fit one transfer


def unit_name(number: int) -> str:
    return f"U{number:02}"


class Node(Table):
    """A serial driver and its highway. The units' crates are numbered from 1, in this order."""

    units: tuple[UnitNumber, ...] = Field(min_length=1, max_length=_MOST_UNITS)
    address: DeviceAddress | None = None
    permits: PermitNames = ()


class Logs(Table):
    """Intervals are in seconds."""

    intl_interval: float = Field(default=5.0, ge=0.2, le=3600)
    fast_interval: float = Field(default=25.0, ge=0.2, le=3600)
    full_interval: float = Field(default=3600.0, ge=1, le=86_400)
    run_interval: float = Field(default=1.0, ge=0.2, le=3600)
    fast_records: int = Field(default=600, ge=2, le=10_000)
    trip_dumps: int = Field(default=100, ge=1, le=100_000)  # kept for each unit


class Simulated(Table):
    """The options of the simulated RF hardware."""

    bus_timing: bool = True
    new_cavities: tuple[UnitNumber, ...] = ()  # units whose first cavity has just been installed


class RfConfig(Table):
    """The RF nodes, the conditioning parameters and the log settings."""

    nodes: dict[NamePart, Node] = Field(min_length=1, max_length=20)
    conditioning: Parameters = Parameters()
    logs: Logs = Logs()
    simulated: Simulated = Simulated()

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        units = Counter(number for node in self.nodes.values() for number in node.units)
        for number, count in units.items():
            if count > 1:
                raise ValueError(f"unit {number} is listed {count} times")
        for name in self.nodes.keys() & {"ALL", "LOG", *map(unit_name, units)}:
            raise ValueError(f"a node cannot be called {name}, since other PVs start with RF:{name}")
        return self
