"""The linac's feedback as a part of the facility."""

from __future__ import annotations

from typing import TYPE_CHECKING

from iocs.feedback.config import FeedbackConfig
from iocsuite.facility.subsystem import Subsystem, Tile

if TYPE_CHECKING:
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc


def _build_ioc(config: FeedbackConfig, site: Site) -> Ioc:
    from iocs.feedback.ioc import build_ioc
    from iocsuite.subsystems.feedback.wiring import hardware_of

    return build_ioc(config, site.state_folder("feedback"), hardware_of(config, site))


def _screens(config: FeedbackConfig, site: Site) -> list[Screen]:
    from iocs.feedback.controls import reading_names
    from opi.screens.feedback import LoopView, screens

    views = []
    for name, loop in config.loops.items():
        readings = dict(zip(reading_names(loop), loop.readings, strict=True))
        views.append(LoopView(name, readings, [drive.setpoint for drive in loop.drives]))
    return screens(views)


def _hints(config: FeedbackConfig, site: Site) -> list[tuple[str, str]]:
    return [("caput LI:FB:ON 1", "have feedback bring the orbit back")]


SUBSYSTEM = Subsystem(
    FeedbackConfig,
    _build_ioc,
    None,
    _screens,
    _hints,
    needs=("bpm", "optvme", "mcu"),
    tile=Tile("Feedback", 340, 138),
    position=80,
)
