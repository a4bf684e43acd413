"""The archiver as a part of the facility."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from archiver.config import ArchiverConfig
from iocsuite.facility.subsystem import ListenPort, Stage, Subsystem

if TYPE_CHECKING:
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc


def _build_ioc(config: ArchiverConfig, site: Site) -> Ioc:
    from archiver.health import build_ioc

    return build_ioc(config)


def _run(config: ArchiverConfig, site: Site, ready: Callable[[], None]) -> None:
    from iocsuite.subsystems.archiver.process import run_archiver

    run_archiver(config, site, ready)


def _screens(config: ArchiverConfig, site: Site) -> list[Screen]:
    from opi.screens.health import archiver_screen

    return [archiver_screen(config.health_prefix)]


def _hints(config: ArchiverConfig, site: Site) -> list[tuple[str, str]]:
    marked = site.archive_list.read_text("utf-8").split()
    permits = [name for name in marked if name.endswith(":PERMIT")]
    url = f"{site.url('archiver')}/retrieval/data/getData.json"
    return [(f"curl '{url}?pv={name}'", "read its history") for name in (permits or marked)[-1:]]


SUBSYSTEM = Subsystem(
    ArchiverConfig,
    _build_ioc,
    screens=_screens,
    hints=_hints,
    run=_run,
    listens=lambda config: ListenPort(config.interface, config.port, "--http-port"),
    stage=Stage.CLIENT,
    preload=("iocsuite.subsystems.archiver.process",),
    position=100,
)
