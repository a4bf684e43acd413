"""RF conditioning as a part of the facility."""

from __future__ import annotations

from typing import TYPE_CHECKING

from iocs.rf.config import RfConfig, unit_name
from iocsuite.facility.subsystem import Subsystem, Tile

# Each process needs only one of the IOC, the simulator and the screens, so they are imported where used.
if TYPE_CHECKING:
    from iocsuite.facility.simulation import Simulation
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc


def _build_ioc(config: RfConfig, site: Site) -> Ioc:
    from iocs.rf.ioc import build_ioc

    addresses = {name: site.address(f"rf.{name}", node.address) for name, node in config.nodes.items()}
    return build_ioc(config, addresses, site.data / "rf", keep_state=not site.listing)


def _simulate(config: RfConfig, simulation: Simulation) -> None:
    from iocsuite.subsystems.rf.hardware import simulate_node

    for name, node in config.nodes.items():
        if node.address is None:
            simulate_node(simulation, name, node.units, config.simulated)


def _screens(config: RfConfig, site: Site) -> list[Screen]:
    from drivers.camac.wiring import Interlock, StatusBit
    from opi.screens.rf import screens

    nodes = {name: [unit_name(number) for number in node.units] for name, node in config.nodes.items()}
    with_permits = [name for name, node in config.nodes.items() if node.permits]
    return screens(
        nodes, [f"{bit.name}" for bit in StatusBit], [f"{bit.name}" for bit in Interlock], with_permits
    )


def _hints(config: RfConfig, site: Site) -> list[tuple[str, str]]:
    if any(node.address is not None for node in config.nodes.values()):
        return []
    unit = unit_name(next(iter(config.nodes.values())).units[0])
    return [
        ("caput SIM:SPEED 200; caput RF:ALL:COND:START 1", "condition the RF cavities in four minutes"),
        (f"camonitor RF:{unit}:PWR RF:{unit}:COND:STATE", "watch one unit climb"),
    ]


SUBSYSTEM = Subsystem(
    RfConfig, _build_ioc, _simulate, _screens, _hints, tile=Tile("RF", 618, 56), position=20
)
