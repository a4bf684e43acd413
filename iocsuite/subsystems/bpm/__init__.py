"""BPM acquisition as a part of the facility."""

from __future__ import annotations

from typing import TYPE_CHECKING

from iocs.bpm.config import BpmConfig, Node
from iocs.bpm.project import Project, ProjectError, project_of
from iocsuite.facility.subsystem import Subsystem, Tile
from iocsuite.userio.errors import UserError

if TYPE_CHECKING:
    from drivers.link import Address
    from iocsuite.facility.simulation import Simulation
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc


def ring_address(site: Site) -> Address:
    """Where the IOC serves its ring, and so where the Filler finds it."""
    return site.address("bpm.ring", site.facility.config("bpm").ring_address)


def _project(config: BpmConfig, site: Site) -> Project:
    try:
        return project_of(config, site.facility.folder)
    except ProjectError as error:
        raise UserError(f"{site.facility.source}: bpm: {error}") from None


def _real_address(config: BpmConfig, node: str) -> Address | None:
    return config.nodes.get(node, Node()).address


def _build_ioc(config: BpmConfig, site: Site) -> Ioc:
    from iocs.bpm.ioc import build_ioc

    project = _project(config, site)
    addresses = {name: site.address(f"bpm.{name}", _real_address(config, name)) for name in project.nodes}
    return build_ioc(config, project, addresses, ring_address(site), site.state_folder("bpm"))


def _simulate(config: BpmConfig, simulation: Simulation) -> None:
    from iocsuite.subsystems.bpm.hardware import SimulatedLinac

    project = _project(config, simulation.site)
    if _real_address(config, project.master) is None:
        simulated = [name for name in project.nodes if _real_address(config, name) is None]
        SimulatedLinac(simulation, config, project, simulated)


def _screens(config: BpmConfig, site: Site) -> list[Screen]:
    from opi.screens.bpm import screens

    return screens(_project(config, site).nodes)


def _hints(config: BpmConfig, site: Site) -> list[tuple[str, str]]:
    return [("caget LI:BPM:X", "see the linac's orbit")]


SUBSYSTEM = Subsystem(
    BpmConfig,
    _build_ioc,
    _simulate,
    _screens,
    _hints,
    needs=("optvme",),
    tile=Tile("BPMs", 340, 36),
    position=70,
)
