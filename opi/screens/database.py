"""Screens for any database: a panel for each device, as far as the record names show devices."""

from collections.abc import Iterable, Iterator
from typing import Final

from opi.display import style
from opi.display.controls import control, literal
from opi.display.layout import Block, column, grid, panel, row, wrapped
from opi.display.screen import MAIN, Screen
from opi.display.widgets import label, link
from records import Record

_PAGE_WIDTH: Final = 1560
_PAGE_HEIGHT: Final = 860


def screens(title: str, records: Iterable[Record]) -> list[Screen]:
    """One screen if all fits on it, else an index and its pages."""
    pages = list(_pages(_panels(records)))
    if len(pages) <= 1:
        return [Screen(MAIN, literal(title), pages[0][1] if pages else label("No records"))]
    files = [f"page_{number}.bob" for number in range(1, len(pages) + 1)]
    width = max(style.BODY.width_of(name) for name, _ in pages) + 24
    buttons = [link(name, file, width=width) for (name, _), file in zip(pages, files, strict=True)]
    index = Screen(MAIN, literal(title), wrapped(buttons, max(1, _PAGE_WIDTH // (width + style.GAP))))
    return [index, *(Screen(file, name, body) for (name, body), file in zip(pages, files, strict=True))]


def _panels(records: Iterable[Record]) -> Iterator[tuple[str, Block]]:
    devices: dict[str, list[list[Block]]] = {}
    for record in records:
        device, _, signal = record.NAME.rpartition(":")
        description = label(literal(record.DESC), font=style.SMALL, color=style.MUTED)
        cells = [label(signal), row(control(record, record.NAME), description)]
        devices.setdefault(device or "Records", []).append(cells)
    for device, rows in devices.items():
        heights = [max(cell.height for cell in cells) + 4 for cells in rows]
        for part in _runs(heights, _PAGE_HEIGHT - 50):
            yield device, panel(device, grid(rows[part]))


def _pages(panels: Iterable[tuple[str, Block]]) -> Iterator[tuple[str, Block]]:
    named = list(panels)
    stacks = [named[part] for part in _runs([block.height + style.GAP for _, block in named], _PAGE_HEIGHT)]
    columns = [column(*(block for _, block in stack)) for stack in stacks]
    for part in _runs([block.width + style.GAP for block in columns], _PAGE_WIDTH):
        first, last = stacks[part][0][0][0], stacks[part][-1][-1][0]
        yield first if first == last else f"{first} … {last}", row(*columns[part], middle=False)


def _runs(sizes: list[int], limit: int) -> Iterator[slice]:
    """Consecutive items, as many as fit the limit together."""
    start = total = 0
    for index, size in enumerate(sizes):
        if total and total + size > limit:
            yield slice(start, index)
            start, total = index, 0
        total += size
    if sizes:
        yield slice(start, len(sizes))
