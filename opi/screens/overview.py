"""The top screen."""

from collections.abc import Sequence

from opi.layout import column, panel, space, wrapped
from opi.screen import MAIN, Screen
from opi.widgets import link


def overview(facility: str, tops: Sequence[Screen]) -> Screen:
    bodies = [column(top.summary or space(), link("Open", top.file)) for top in tops]
    cards = [panel(top.title, body) for top, body in zip(tops, bodies, strict=True)]
    width = max((card.width for card in cards), default=0)
    height = max((card.height for card in cards), default=0)
    even = [
        panel(top.title, body, width=width, height=height) for top, body in zip(tops, bodies, strict=True)
    ]
    return Screen(MAIN, facility, wrapped(even, 3))
