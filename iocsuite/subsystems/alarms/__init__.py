"""The alarm service as a part of the facility."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from iocs.alarms.config import AlarmsConfig
from iocsuite.facility.subsystem import Subsystem

if TYPE_CHECKING:
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc


def _build_ioc(config: AlarmsConfig, site: Site) -> Ioc:
    from iocs.alarms.ioc import build_ioc
    from iocsuite.subsystems.alarms.rules import tree_of

    return build_ioc(config, tree_of(site), site.state_folder("alarms"))


def _screens(config: AlarmsConfig, site: Site) -> list[Screen]:
    from iocs.alarms.board import ROWS
    from iocsuite.subsystems.alarms.rules import tree_of
    from opi.screens.alarms import screens

    return screens(tree_of(site).groups, ROWS)


def _hints(config: AlarmsConfig, site: Site) -> list[tuple[str, str]]:
    return [("caget ALARM:ALL:SEVR ALARM:LOG_LAST", "see the worst alarm's severity, and the latest")]


def _severity_pvs(config: AlarmsConfig, site: Site) -> dict[str, str]:
    from iocsuite.subsystems.alarms.rules import summaries

    return summaries(site)


def _client_files(config: AlarmsConfig, site: Site, displays: Mapping[str, str]) -> dict[str, str]:
    from iocsuite.subsystems.alarms.rules import phoebus_config
    from opi.alarm_config import FILE

    return {FILE: phoebus_config(site, displays)}


# It starts with the IOCs rather than after them, so that the archiver stores its history.
SUBSYSTEM = Subsystem(
    AlarmsConfig,
    _build_ioc,
    screens=_screens,
    hints=_hints,
    severity_pvs=_severity_pvs,
    client_files=_client_files,
    watches_others=True,
    position=90,
)
