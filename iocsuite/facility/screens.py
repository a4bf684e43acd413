"""Gathering the screens of a facility."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from iocsuite import subsystems
from iocsuite.facility.simulation import build_simulator
from iocsuite.facility.site import Site
from iocsuite.subsystems.alarms import rules
from opi import alarm_config
from opi.display.controls import literal
from opi.display.screen import MAIN, Screen
from opi.phoebus import settings_ini
from opi.screens import health, instructor
from opi.screens.overview import overview


def facility_screens(site: Site) -> list[Screen]:
    """The overview comes first."""
    parts = {name: subsystems.load(name) for name in site.names}
    sets = {
        name: part.screens(site.facility.config(name), site) for name, part in parts.items() if part.screens
    }
    sets["health"] = health.ioc_screens(
        ["SIM", *(name.upper() for name, part in parts.items() if part.build_ioc)]
    )
    sets["instructor"] = instructor.screens(build_simulator(replace(site, listing=True)))
    tops = {name: screens[0] for name, screens in sets.items() if screens}
    top = overview(literal(site.facility.general.name), tops, _alarm_summaries(site))
    return [top, *(screen for screens in sets.values() for screen in screens)]


def _alarm_summaries(site: Site) -> dict[str, str]:
    return rules.summaries(site) if "alarms" in site.names else {}


def phoebus_alarms(site: Site, folder: Path, screens: Sequence[Screen]) -> dict[str, str]:
    """The alarm server's configuration by its file's name, if the facility has alarms."""
    if "alarms" not in site.names:
        return {}
    files = {screen.file for screen in screens}
    displays = {name: str(folder.resolve() / f"{name}.bob") for name in site.names if f"{name}.bob" in files}
    return {alarm_config.FILE: rules.phoebus_config(site, displays)}


def phoebus_settings(site: Site, folder: Path) -> str:
    general = site.facility.general
    url = site.url("archiver") + "/retrieval" if "archiver" in site.names else None
    return settings_ini(folder / MAIN, general.host, general.ca_port, url)
