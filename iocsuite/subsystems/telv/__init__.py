"""The vacuum interlock as a part of the facility."""

from __future__ import annotations

from typing import TYPE_CHECKING

from iocs.telv.config import TelvConfig
from iocsuite.facility.subsystem import Subsystem, Tile

# Each process needs only one of the IOC, the simulator and the screens, so they are imported where used.
if TYPE_CHECKING:
    from iocsuite.facility.simulation import Simulation
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc


def _build_ioc(config: TelvConfig, site: Site) -> Ioc:
    from iocs.telv.ioc import build_ioc

    addresses = {name: site.address(f"telv.{name}", node.address) for name, node in config.nodes.items()}
    return build_ioc(config, addresses, site.state_folder("telv"))


def _simulate(config: TelvConfig, simulation: Simulation) -> None:
    from iocsuite.subsystems.telv.hardware import SimulatedNode

    for name, node in config.nodes.items():
        if node.address is None:
            SimulatedNode(simulation, name)


def _screens(config: TelvConfig, site: Site) -> list[Screen]:
    from opi.screens.telv import screens

    return screens({name: node.channels for name, node in config.nodes.items()})


def _hints(config: TelvConfig, site: Site) -> list[tuple[str, str]]:
    name, node = list(config.nodes.items())[-1]
    hints = [(f"caget {name}:VAC1:PRES {name}:PERMIT", "read the vacuum interlock")]
    if node.address is None:
        hints.append((f"caput SIM:{name}:VAC1:LEAK 1", "spring a leak, and read them again"))
    return hints


SUBSYSTEM = Subsystem(
    TelvConfig, _build_ioc, _simulate, _screens, _hints, tile=Tile("Vacuum", 618, 118), position=10
)
