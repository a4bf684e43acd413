"""The one visual language of all screens: quiet greys, and colour for alarms and traces only."""

from dataclasses import dataclass
from typing import Final, NamedTuple


class Color(NamedTuple):
    """An RGB colour, as a widget property."""

    red: int
    green: int
    blue: int


@dataclass(frozen=True)
class Font:
    """A font, as a widget property, with an estimate of the width of its text."""

    size: int = 14
    bold: bool = False
    family: str = "Liberation Sans"

    def width_of(self, text: str) -> int:
        """A little more than the pixels that one line takes."""
        ems = sum(
            0.3
            if char in " .,:;'!|()ijlftI"
            else 0.95
            if char in "mwMW%"
            else 0.74
            if char.isupper()
            else 0.57
            for char in text
        )
        return round(ems * self.size * (1.07 if self.bold else 1)) + 6


BACKGROUND: Final = Color(226, 228, 231)
PANEL: Final = Color(240, 241, 243)
HEADER: Final = Color(62, 68, 76)
LINE: Final = Color(186, 190, 196)
TEXT: Final = Color(28, 30, 33)
MUTED: Final = Color(92, 98, 106)
WHITE: Final = Color(255, 255, 255)
READOUT: Final = Color(228, 230, 233)
BUTTON: Final = Color(208, 212, 217)
LAMP_OFF: Final = Color(214, 217, 221)
LAMP_ON: Final = Color(84, 92, 102)
MINOR: Final = Color(255, 128, 0)
MAJOR: Final = Color(230, 20, 20)
INVALID: Final = Color(255, 0, 255)
TRACES: Final = (
    Color(0, 94, 162), Color(0, 140, 110), Color(110, 80, 170), Color(70, 70, 70), Color(86, 170, 225),
    Color(140, 120, 40),
)  # fmt: skip

BODY: Final = Font()
SMALL: Final = Font(12)
STRONG: Final = Font(bold=True)
TITLE: Final = Font(20, bold=True)

ROW: Final = 24  # the height of a one-line widget
GAP: Final = 8
