"""The top screen: a synoptic of the facility, and a card for each subsystem."""

from collections.abc import Mapping
from typing import Final

from opi.display import style
from opi.display.bob import Element
from opi.display.layout import Block, Widget, column, panel, row, space, widget, wrapped
from opi.display.screen import MAIN, Screen
from opi.display.widgets import label, link, severity_lamp

_COLUMNS: Final = 4
_WIDTH, _HEIGHT = 1060, 200
_BEAM: Final = 100  # the height of the beam line in the synoptic

Tiles = Mapping[str, tuple[str, int, int]]  # by subsystem: the text of its button in the synoptic, x and y


def overview(facility: str, tops: Mapping[str, Screen], alarms: Mapping[str, str], tiles: Tiles) -> Screen:
    """`tops` has each subsystem's top screen, and `alarms` the PV with its worst severity, if it has one."""
    bodies = {name: _card(top, alarms.get(name)) for name, top in tops.items()}
    cards = [panel(tops[name].title, body) for name, body in bodies.items()]
    width = max((_WIDTH + 20 - style.GAP * (_COLUMNS - 1)) // _COLUMNS, *(card.width for card in cards))
    height = max(card.height for card in cards)
    even = wrapped(
        [panel(tops[name].title, body, width=width, height=height) for name, body in bodies.items()], _COLUMNS
    )
    if not any(name in tiles for name in tops):
        return Screen(MAIN, facility, even)
    margin = space(max(0, even.width - 20 - _WIDTH) // 2)
    return Screen(
        MAIN,
        facility,
        column(panel("Synoptic", row(margin, _synoptic(tops, alarms, tiles), gap=0), width=even.width), even),
    )


def _card(top: Screen, alarm: str | None) -> Block:
    return column(
        row(link("Open", top.file), *([severity_lamp(alarm)] if alarm else [])), top.summary or space()
    )


def _synoptic(tops: Mapping[str, Screen], alarms: Mapping[str, str], tiles: Tiles) -> Block:
    widgets = list(_machine())
    for name, (text, x, y) in tiles.items():
        if name in tops:
            lamps = [severity_lamp(alarms[name])] if name in alarms else []
            widgets += row(link(text, tops[name].file, width=0 if len(text) > 8 else 90), *lamps, gap=4).at(
                x, y
            )
    return Block(_WIDTH, _HEIGHT, tuple(widgets))


def _machine() -> tuple[Widget, ...]:
    """The subsystems come from several laboratories. This is how one machine might have them all."""
    line = {"line_width": 3, "line_color": style.LAMP_ON}

    def part(kind: str, width: int, height: int, fill: style.Color = style.BUTTON) -> Block:
        return widget(kind, width, height, background_color=fill, **line)

    def beam(length: int) -> Block:
        points = [Element("point", {}, {"x": f"{x}.0", "y": "2.0"}) for x in (0, length)]
        return widget("polyline", length, 4, points=points, **line)

    def caption(text: str) -> Block:
        return label(text, font=style.SMALL, color=style.MUTED)

    return (
        *beam(480).at(90, _BEAM - 2),
        *part("rectangle", 56, 56).at(36, _BEAM - 28),
        *(each for x in range(180, 480, 62) for each in part("rectangle", 48, 28).at(x, _BEAM - 14)),
        *part("ellipse", 220, 150, style.PANEL).at(570, _BEAM - 75),
        *beam(50).at(860, _BEAM - 2),
        *part("ellipse", 110, 110).at(910, _BEAM - 55),
        *part("ellipse", 50, 50, style.PANEL).at(940, _BEAM - 25),
        *caption("Ion source").at(32, 0),
        *caption("Linac").at(308, 0),
        *caption("Storage ring").at(644, 0),
        *caption("Ring cyclotron").at(924, 0),
    )
