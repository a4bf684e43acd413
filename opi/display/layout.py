"""Arranging widgets. Every function returns a block that knows its size, so nothing needs coordinates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from opi.display import style


@dataclass(frozen=True)
class Widget:
    """A Phoebus widget. `opi.display.bob` says how property values are written."""

    type: str
    width: int
    height: int
    properties: Mapping[str, Any] = field(default_factory=dict)
    x: int = 0
    y: int = 0
    children: tuple["Widget", ...] = ()


@dataclass(frozen=True)
class Block:
    """Widgets that are placed together, with their overall size."""

    width: int
    height: int
    widgets: tuple[Widget, ...] = ()

    def at(self, x: int, y: int) -> tuple[Widget, ...]:
        return tuple(replace(each, x=each.x + x, y=each.y + y) for each in self.widgets)


def widget(type: str, width: int, height: int, **properties: Any) -> Block:
    """Any Phoebus widget as a block. Properties that are None are left at Phoebus's default."""
    given = {name: value for name, value in properties.items() if value is not None}
    return Block(width, height, (Widget(type, width, height, given),))


def space(width: int = 0, height: int = 0) -> Block:
    return Block(width, height)


def grid(
    rows: Iterable[Sequence[Block]], *, gap: int = style.GAP, row_gap: int = 4, middle: bool = True
) -> Block:
    """Columns as wide as their widest cell. Cells sit at the left, and mid-height unless told otherwise."""
    table = [cells for cells in rows if cells]
    columns = max(map(len, table), default=0)
    widths = [max(cells[i].width for cells in table if i < len(cells)) for i in range(columns)]
    placed: list[Widget] = []
    y = 0
    for cells in table:
        height, x = max(cell.height for cell in cells), 0
        for cell, width in zip(cells, widths, strict=False):
            placed += cell.at(x, y + ((height - cell.height) // 2 if middle else 0))
            x += width + gap
        y += height + row_gap
    return Block(max(0, sum(widths) + gap * (columns - 1)), max(0, y - row_gap), tuple(placed))


def row(*blocks: Block, gap: int = style.GAP, middle: bool = True) -> Block:
    return grid([blocks], gap=gap, middle=middle)


def column(*blocks: Block, gap: int = style.GAP) -> Block:
    return grid([[block] for block in blocks], row_gap=gap)


def wrapped(blocks: Sequence[Block], columns: int, *, gap: int = style.GAP) -> Block:
    """So many blocks to a row."""
    rows = [blocks[start : start + columns] for start in range(0, len(blocks), columns)]
    return grid(rows, gap=gap, row_gap=gap, middle=False)


def panel(title: str, body: Block, *, width: int = 0, height: int = 0) -> Block:
    """A titled card around `body`, at least `width` by `height`."""
    pad = style.GAP + 2
    heading = widget(
        "label", style.STRONG.width_of(title), 20, text=title, font=style.STRONG, foreground_color=style.HEADER,
        wrap_words=False,
    )  # fmt: skip
    inside = column(heading, body, gap=6)
    look = {"name": title, "style": 3, "transparent": False, "background_color": style.PANEL}
    width, height = max(width, inside.width + 2 * pad), max(height, inside.height + 2 * pad)
    return Block(width, height, (Widget("group", width, height, look, children=inside.at(pad, pad)),))
