"""What a part of the facility tells the command line and the supervisor about itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Final, Generic, NamedTuple, TypeVar

from pydantic import BaseModel

if TYPE_CHECKING:
    from iocs.alarms.config import Rule
    from iocsuite.facility.simulation import Simulation
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc

C = TypeVar("C", bound=BaseModel)

SIMULATOR: Final = "simulator"  # the name of the one process that is no subsystem


class Stage(IntEnum):
    """Each stage starts when the one before is ready, and stops before it."""

    SIMULATOR = 0
    IOC = 1
    CLIENT = 2  # needs the IOCs' PVs


class ListenPort(NamedTuple):
    """A TCP port that must be free before the facility starts."""

    interface: str
    port: int
    option: str  # the flag that moves it


class Tile(NamedTuple):
    """A subsystem's button in the overview's drawing, which is 1060 by 200 pixels."""

    text: str
    x: int
    y: int


@dataclass(frozen=True)
class Subsystem(Generic[C]):
    """A part of the facility. It runs, as one process, if the facility file has a table with its name.

    Beside its module may lie builtin.toml, drills.toml, alarms.toml and madoca.toml.
    """

    config: type[C]
    # Only declares: `iocsuite pvs` calls it too, so it must open no file or socket.
    build_ioc: Callable[[C, Site], Ioc] | None = None
    # Adds the hardware and its SIM: PVs to the simulator.
    simulate: Callable[[C, Simulation], None] | None = None
    # The first is the subsystem's top screen.
    screens: Callable[[C, Site], Sequence[Screen]] | None = None
    # Commands to try, as (command, what it shows), for the end of `iocsuite up`.
    hints: Callable[[C, Site], Sequence[tuple[str, str]]] | None = None
    # For a process that is more than its IOC. It blocks until SIGTERM, and calls its last argument when ready.
    run: Callable[[C, Site, Callable[[], None]], None] | None = None
    listens: Callable[[C], ListenPort] | None = None
    stage: Stage = Stage.IOC
    # Slow modules that its process imports while it waits for its stage.
    preload: tuple[str, ...] = ()
    # Subsystems that `--only` brings along with this one.
    needs: tuple[str, ...] = ()
    # Its button in the overview's drawing. With or without one, its top screen's `summary` gets a card there.
    tile: Tile | None = None
    # Alarm rules that depend on its table, beside those of its alarms.toml.
    alarm_rules: Callable[[C], Iterable[Rule]] | None = None
    # For an alarm service: by subsystem, the PV with its worst severity, for the overview.
    severity_pvs: Callable[[C, Site], Mapping[str, str]] | None = None
    # Files for `iocsuite screens` to write too, by name. It is given the path of each subsystem's top screen.
    client_files: Callable[[C, Site, Mapping[str, str]], Mapping[str, str]] | None = None
    # Whether its IOC is made from the other IOCs' records, and so is not among them.
    watches_others: bool = False
    # The suite's own subsystems are listed in this order. Installed ones follow, by name.
    position: int = 0
