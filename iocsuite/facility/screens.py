"""Gathering the screens of a facility."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from iocsuite.facility import registry
from iocsuite.facility.simulation import build_simulator
from iocsuite.facility.site import Site
from iocsuite.userio.errors import UserError
from opi.display.controls import literal
from opi.display.screen import MAIN, Screen
from opi.phoebus import settings_ini
from opi.screens import health, instructor
from opi.screens.overview import overview

log = logging.getLogger(__name__)


def facility_screens(site: Site) -> list[Screen]:
    """The overview comes first."""
    parts = {name: registry.load(name) for name in site.names}
    sets = {
        name: part.screens(site.facility.config(name), site) for name, part in parts.items() if part.screens
    }
    sets["health"] = health.ioc_screens(
        ["SIM", *(name.upper() for name, part in parts.items() if part.build_ioc)]
    )
    sets["instructor"] = instructor.screens(build_simulator(replace(site, listing=True)))
    tops = {name: screens[0] for name, screens in sets.items() if screens}
    tiles = {name: part.tile for name, part in parts.items() if part.tile}
    places: dict[tuple[int, int], str] = {}
    for name, tile in tiles.items():
        if places.setdefault((tile.x, tile.y), name) != name:
            log.warning(
                "the tiles of %s and %s are at one place in the overview", places[tile.x, tile.y], name
            )
    severities: dict[str, str] = {}
    for name, part in parts.items():
        if part.severity_pvs is not None:
            severities |= part.severity_pvs(site.facility.config(name), site)
    top = overview(literal(site.facility.general.name), tops, severities, tiles)
    owners = {top.file: "the overview"}
    for name, screens in sets.items():
        for screen in screens:
            if owners.setdefault(screen.file, name) != name:
                raise UserError(f"{owners[screen.file]} and {name} both have a screen {screen.file}")
    return [top, *(screen for screens in sets.values() for screen in screens)]


def client_files(site: Site, folder: Path, screens: Sequence[Screen]) -> dict[str, str]:
    """What subsystems add to a folder of screens, such as the alarm server's configuration, by file name."""
    files = {screen.file for screen in screens}
    displays = {name: str(folder.resolve() / f"{name}.bob") for name in site.names if f"{name}.bob" in files}
    found: dict[str, str] = {}
    for name in site.names:
        if (own := registry.load(name).client_files) is not None:
            found |= own(site.facility.config(name), site, displays)
    return found


def phoebus_settings(site: Site, folder: Path) -> str:
    general = site.facility.general
    url = site.url("archiver") + "/retrieval" if "archiver" in site.names else None
    return settings_ini(folder / MAIN, general.host, general.ca_port, url)
