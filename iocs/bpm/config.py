"""The [bpm] table of the facility file."""

from typing import Annotated, Final, Self

from pydantic import Field, model_validator

from drivers.optvme.boards import OPT_PORTS
from drivers.optvme.protocol import Place
from iocs.config import DeviceAddress, NamePart, Table
from iocs.permits import PermitNames

RING_SECONDS: Final = 60  # the least that the ring holds, at the highest rate
TIMING_SLOT: Final = Place(2)
FIRST_MASTER_SLOT: Final = 3
MAX_NODE_BPMS: Final = (21 - FIRST_MASTER_SLOT + 1) * OPT_PORTS

_Loss = Annotated[float, Field(ge=-40, le=40)]


class Monitor(Table):
    """One BPM's place along the linac, and its calibration."""

    s: float = 0.0
    cx: float = Field(default=3.256, gt=0, le=1000)  # mm/V
    cy: float = Field(default=3.256, gt=0, le=1000)
    feedthrough: tuple[_Loss, _Loss, _Loss, _Loss] = (0, 0, 0, 0)  # dB lost


class Node(Table):
    """A crate's address, and the BPMs that it reads."""

    address: DeviceAddress | None = None
    bpms: tuple[NamePart, ...] = Field(default=(), max_length=MAX_NODE_BPMS)


class Detector(Table):
    """How the detectors' output depends on the charge of the beam."""

    volts_per_db: float = Field(default=0.1, ge=0.02, le=1)
    volts_at_1nc: float = Field(default=6.0, ge=0, le=10)
    least_charge: float = Field(default=0.01, ge=0)
    least_volts: float = Field(default=0.05, ge=0, le=10)  # a live detector gives more, even without beam


class BpmConfig(Table):
    """The BPMs, the nodes that read them, and the settings of the shot ring."""

    project: str | None = None
    master: NamePart | None = None
    nodes: dict[NamePart, Node] = Field(default={}, max_length=100)
    monitors: dict[NamePart, Monitor] = {}
    detector: Detector = Detector()
    # In the order of the timing module's numbers for them, each with the last BPM of its line.
    destinations: dict[NamePart, NamePart] = Field(default={}, max_length=16)
    max_rate: float = Field(default=1000, gt=0, le=50_000)
    display_rate: float = Field(default=60, gt=0, le=1000)
    ring_size: int = Field(default=600, ge=1, le=3_000_000)
    ring_address: DeviceAddress | None = None
    keep_days: float | None = Field(default=None, gt=0, le=100_000)
    permits: PermitNames = ()  # of the gun

    @model_validator(mode="after")
    def _one_source_of_nodes(self) -> Self:
        if self.project is None and not self.nodes:
            raise ValueError("expected `nodes`, or a `project` file")
        return self

    def place_of(self, node: str) -> object:
        """What tells a node's crate from other hardware, for saved state."""
        return self.nodes.get(node, Node()).address or node


def board_places(count: int) -> list[Place]:
    """A node's BPMs fill the ports of its masters in order."""
    return [Place(FIRST_MASTER_SLOT + index // OPT_PORTS, index % OPT_PORTS + 1) for index in range(count)]
