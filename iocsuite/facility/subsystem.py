"""What a part of the facility tells the command line and the supervisor about itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Final, Generic, NamedTuple, TypeVar

from pydantic import BaseModel

if TYPE_CHECKING:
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


class Listener(NamedTuple):
    """A TCP port that must be free before the facility starts."""

    interface: str
    port: int
    option: str  # the flag that moves it


@dataclass(frozen=True)
class Subsystem(Generic[C]):
    """The package `iocsuite.subsystems.NAME` holds one as SUBSYSTEM, and its built-in table as builtin.toml.

    It runs, as one process, if the facility file has a table NAME.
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
    listens: Callable[[C], Listener] | None = None
    stage: Stage = Stage.IOC
    # Slow modules that its process imports while it waits for its stage.
    preload: tuple[str, ...] = ()
    # Subsystems that `--only` brings along with this one.
    needs: tuple[str, ...] = ()
