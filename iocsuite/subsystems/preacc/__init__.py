"""The preaccelerator as a part of the facility."""

from __future__ import annotations

from typing import TYPE_CHECKING

from iocs.preacc.config import LINES, PAGES, PreaccConfig
from iocsuite.facility.subsystem import Subsystem, Tile

# Each process needs only one of the IOC, the simulator and the screens, so they are imported where used.
if TYPE_CHECKING:
    from iocsuite.facility.simulation import Simulation
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc


def _build_ioc(config: PreaccConfig, site: Site) -> Ioc:
    from iocs.preacc.ioc import Links, build_ioc

    links = Links(*(site.address(f"preacc.{link}", getattr(config, link)) for link in Links._fields))
    return build_ioc(config, links, site.state_folder("preacc"))


def _simulate(config: PreaccConfig, simulation: Simulation) -> None:
    from iocsuite.subsystems.preacc.hardware import SimulatedPreaccelerator

    SimulatedPreaccelerator(simulation, dome=config.dome is None, ground=config.ground is None)


def _screens(config: PreaccConfig, site: Site) -> list[Screen]:
    from opi.screens.preacc import screens

    return screens(PAGES, LINES)


def _hints(config: PreaccConfig, site: Site) -> list[tuple[str, str]]:
    if config.dome is not None or config.ground is not None:
        return [("caget PRE:DOME:ARC_RB", "read the ion source's arc current")]
    return [("caput PRE:NOMINAL 1", "bring up the preaccelerator; PRE:GND:TOR2_RB is its beam")]


SUBSYSTEM = Subsystem(
    PreaccConfig, _build_ioc, _simulate, _screens, _hints, tile=Tile("Preaccelerator", 0, 138), position=40
)
