"""The browser console as a part of the facility."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from iocsuite.facility.subsystem import ListenPort, Stage, Subsystem
from opi.console.config import ConsoleConfig

if TYPE_CHECKING:
    from iocsuite.facility.site import Site


def _run(config: ConsoleConfig, site: Site, ready: Callable[[], None]) -> None:
    from iocsuite.subsystems.console.content import content_of
    from opi.console.server import run

    content = content_of(site)

    def listening() -> None:
        ready()
        threading.Thread(target=content.screens, daemon=True).start()  # ahead of the first visitor

    run(config, content, listening)


def _hints(config: ConsoleConfig, site: Site) -> list[tuple[str, str]]:
    return [(f"xdg-open {site.url('console')}", "the control room, in any browser")]


SUBSYSTEM = Subsystem(
    ConsoleConfig,
    hints=_hints,
    run=_run,
    listens=lambda config: ListenPort(config.interface, config.port, "--web-port"),
    stage=Stage.CLIENT,
    preload=("iocsuite.subsystems.console.content",),
    position=110,
)
