"""Gathering the screens of a facility."""

from pathlib import Path

from iocsuite import subsystems
from iocsuite.site import Site
from opi.phoebus import settings_ini
from opi.screen import MAIN, Screen
from opi.screens.overview import overview


def facility_screens(site: Site) -> list[Screen]:
    makers = {name: subsystems.load(name).screens for name in site.names}
    sets = [make(site.facility.config(name), site) for name, make in makers.items() if make is not None]
    top = overview(site.facility.general.name, [screens[0] for screens in sets if screens])
    return [top, *(screen for screens in sets for screen in screens)]


def phoebus_settings(site: Site, folder: Path) -> str:
    general = site.facility.general
    url = site.url("archiver") + "/retrieval" if "archiver" in site.names else None
    return settings_ini(folder / MAIN, general.host, general.ca_port, url)
