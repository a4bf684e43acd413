"""A screen: a body under the title bar that all screens share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final

from opi.display import style
from opi.display.bob import display_xml
from opi.display.layout import Block, Widget, row
from opi.display.widgets import label, link

MAIN: Final = "main.bob"
_BAR: Final = 44
_MARGIN: Final = 12


@dataclass(frozen=True)
class Screen:
    """One .bob file: its title, body, macros and the path back to the overview."""

    file: str
    title: str
    body: Block
    macros: Mapping[str, str] = field(default_factory=dict)  # defaults, which a link may override
    up: tuple[tuple[str, str], ...] = ()  # the text and file of each screen between the overview and this
    summary: Block | None = None  # what the overview shows for a subsystem's top screen

    def xml(self) -> str:
        trail = () if self.file == MAIN else (("Overview", MAIN), *self.up)
        links = row(*(link(text, file) for text, file in trail))
        title_width = style.TITLE.width_of(self.title) + (80 if "$(" in self.title else 0)
        width = max(self.body.width, title_width + style.GAP + links.width) + 2 * _MARGIN
        title = label(self.title, title_width, font=style.TITLE, color=style.WHITE)
        in_bar = (
            *title.at(_MARGIN, (_BAR - title.height) // 2),
            *links.at(width - _MARGIN - links.width, (_BAR - links.height) // 2),
        )
        look = {"name": "Title bar", "style": 3, "transparent": False, "background_color": style.HEADER}
        properties = {
            "name": self.title,
            "width": width,
            "height": _BAR + self.body.height + 2 * _MARGIN,
            "background_color": style.BACKGROUND,
            "macros": {name: f"$({name}={default})" for name, default in self.macros.items()},
        }
        bar = Widget("group", width, _BAR, look, children=in_bar)
        return display_xml(properties, (bar, *self.body.at(_MARGIN, _BAR + _MARGIN)))
