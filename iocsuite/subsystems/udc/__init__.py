"""The message tree as a part of the facility."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from iocs.udc.config import UdcConfig
from iocsuite.facility.subsystem import Subsystem, Tile

if TYPE_CHECKING:
    from iocs.alarms.config import Rule
    from iocsuite.facility.simulation import Simulation
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc

DEVICE = "udc.brancher"


def _build_ioc(config: UdcConfig, site: Site) -> Ioc:
    from iocs.udc.ioc import build_ioc

    return build_ioc(config, site.address(DEVICE, config.address), site.state_folder("udc"))


def _simulate(config: UdcConfig, simulation: Simulation) -> None:
    from iocsuite.subsystems.udc.hardware import simulate

    if config.address is None:
        simulate(config, simulation, simulation.site.address(DEVICE))


def _screens(config: UdcConfig, site: Site) -> list[Screen]:
    from opi.screens.udc import Station, screens

    stations = [
        Station(name, each.type, each.number, each.description, each.slits)
        for name, each in config.stations.items()
    ]
    interlocks = {
        name: f"{', '.join(each.stations)}: {each.check}" + (f" {each.limit:g}" if each.limit else "")
        for name, each in config.all_interlocks().items()
    }
    return screens(stations, interlocks)


def _hints(config: UdcConfig, site: Site) -> list[tuple[str, str]]:
    if config.stopper is None:
        return []
    hints = [(f"caput UDC:{config.stopper}:OPEN 1", "open the beam stopper")]
    if config.address is None and (supplies := config.of_type("supply")):
        hints.append((f"caput SIM:UDC:{supplies[0]}:UNSTABLE 1", "trip it; UDC:ILK:FIRST says why"))
    return hints


def _alarm_rules(config: UdcConfig) -> Iterator[Rule]:
    """What the bits mean depends on the station's type, which its name does not tell."""
    from iocs.alarms.config import Rule

    for name, station in config.stations.items():
        for register in station.layout.registers:
            if register.faults:
                yield Rule(
                    group="UDC:DEVICES",
                    pvs=(f"UDC:{name}:{register.name}",),
                    description="The station's own interlock",
                    guidance="End the fault that is named, then reset the station.",
                    bits=register.faults,
                )


SUBSYSTEM = Subsystem(
    UdcConfig,
    _build_ioc,
    _simulate,
    _screens,
    _hints,
    tile=Tile("Message tree", 895, 168),
    alarm_rules=_alarm_rules,
    position=30,
)
