"""The linac's motor control units as a part of the facility."""

from __future__ import annotations

from typing import TYPE_CHECKING

from iocs.mcu.config import McuConfig
from iocsuite.facility.subsystem import Subsystem, Tile

if TYPE_CHECKING:
    from iocsuite.facility.simulation import Simulation
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc


def _build_ioc(config: McuConfig, site: Site) -> Ioc:
    from iocs.mcu.ioc import build_ioc

    addresses = {name: site.address(f"mcu.{name}", unit.address) for name, unit in config.units.items()}
    return build_ioc(config, addresses, site.state_folder("mcu"))


def _simulate(config: McuConfig, simulation: Simulation) -> None:
    from iocsuite.subsystems.mcu.hardware import simulated_units

    simulation.shared(simulated_units)


def _screens(config: McuConfig, site: Site) -> list[Screen]:
    from opi.screens.mcu import Unit, screens

    return screens(
        [Unit(name, list(unit.all_axes()), unit.address is None) for name, unit in config.units.items()]
    )


def _hints(config: McuConfig, site: Site) -> list[tuple[str, str]]:
    simulated = [name for name, unit in config.units.items() if unit.address is None]
    return [
        (f"caput -c -w 10 LI:{name}:M01 5", "move a motor, and wait until it arrives")
        for name in simulated[-1:]
    ]


SUBSYSTEM = Subsystem(
    McuConfig, _build_ioc, _simulate, _screens, _hints, tile=Tile("Motors", 190, 138), position=60
)
