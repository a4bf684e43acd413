"""The kit that screens are written with: Phoebus widgets, their layout and style, and the .bob format."""

from opi.display.layout import Block, column, grid, panel, row
from opi.display.plots import Axis, Trace, trend
from opi.display.screen import Screen
from opi.display.widgets import choice, command, entry, label, lamp, link, readout

__all__ = [
    "Axis",
    "Block",
    "Screen",
    "Trace",
    "choice",
    "column",
    "command",
    "entry",
    "grid",
    "label",
    "lamp",
    "link",
    "panel",
    "readout",
    "row",
    "trend",
]
