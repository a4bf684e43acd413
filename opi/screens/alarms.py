"""Alarms: the list with its guidance, and the tree of summaries."""

from collections.abc import Sequence
from typing import Final

from opi.display import style
from opi.display.layout import Block, column, grid, panel, row, space, wrapped
from opi.display.plots import Axis, Trace, trend
from opi.display.screen import Screen
from opi.display.widgets import command, heading, label, link, long_text, readout, severity_lamp, status

TOP: Final = "alarms.bob"
_TREE: Final = "alarms_tree.bob"
_TITLE: Final = "Alarms"
_ROOT: Final = "ALL"
_TEXT_WIDTH: Final = 740
_NAME_WIDTH: Final = 130
_COLUMNS: Final = 4


def screens(groups: Sequence[str], rows: int) -> list[Screen]:
    """`groups` has each group's path, the root first and children after their parent."""
    tops = [group for group in groups if ":" not in group]
    alarms = panel("Active alarms", column(_pager(), _list(rows)))
    overall = panel("Subsystems", column(_summaries(tops), link("Tree and trend", _TREE)))
    log = panel("Log", long_text("ALARM:LOG", alarms.width + overall.width - 12, 100))
    summary = grid([
        [label("On the list"), readout("ALARM:ALL:ACTIVE", 70)],
        [label("Unacknowledged"), readout("ALARM:ALL:UNACKED", 70)],
    ])  # fmt: skip
    top = Screen(TOP, _TITLE, column(row(overall, alarms, middle=False), log), summary=summary)
    return [top, _tree_screen(groups, tops)]


def _pager() -> Block:
    return row(
        status("ALARM:LIST:RANGE", 150),
        command("Previous", "ALARM:LIST:PREV"),
        command("Next", "ALARM:LIST:NEXT"),
        space(24),
        command("Acknowledge all", "ALARM:ALL:ACK", confirm="Acknowledge every alarm, on all pages?"),
    )


def _list(rows: int) -> Block:
    def alarm(pv: str) -> list[Block]:
        what = row(
            long_text(pv + "PV", 240, font=style.BODY),
            long_text(pv + "TEXT", _TEXT_WIDTH - 242, font=style.BODY),
            gap=2,
        )
        return [
            severity_lamp(pv + "SEVR"),
            column(status(pv + "TIME", 116), status(pv + "STATE", 116), gap=2),
            column(what, long_text(pv + "GUIDANCE", _TEXT_WIDTH), gap=2),
            command("Ack", pv + "ACK"),
        ]

    titles = [space(), heading("Raised, and state"), heading("PV, what is wrong, and what to do")]
    return grid([titles, *(alarm(f"ALARM:LIST:{number:02}:") for number in range(1, rows + 1))], row_gap=8)


def _summaries(groups: Sequence[str], *, buttons: bool = False) -> Block:
    def line(group: str) -> list[Block]:
        pv, depth = f"ALARM:{group}:", group.count(":")
        name = label(group.rpartition(":")[2], font=style.BODY if depth else style.STRONG)
        name = row(space(12 * depth), name, space(max(0, _NAME_WIDTH - name.width - 12 * depth)), gap=0)
        cells = [severity_lamp(pv + "SEVR"), name, readout(pv + "ACTIVE", 44), readout(pv + "UNACKED", 44)]
        question = f"Acknowledge every alarm of {group}?"
        return [*cells, command("Ack", pv + "ACK", confirm=question)] if buttons else cells

    return grid([[space(), space(), heading("Listed"), heading("New")], *map(line, groups)])


def _tree_screen(groups: Sequence[str], tops: Sequence[str]) -> Screen:
    branches = [[group for group in groups if group.partition(":")[0] == top] for top in tops]
    cards = [panel(branch[0], _summaries(branch, buttons=True)) for branch in branches]
    heights = [
        max(card.height for card in cards[at : at + _COLUMNS]) for at in range(0, len(cards), _COLUMNS)
    ]
    even = [
        panel(branch[0], _summaries(branch, buttons=True), height=heights[place // _COLUMNS])
        for place, branch in enumerate(branches)
    ]
    tree = wrapped(even, _COLUMNS)
    traces = [
        Trace("On the list", f"ALARM:{_ROOT}:ACTIVE"),
        Trace("Unacknowledged", f"ALARM:{_ROOT}:UNACKED"),
    ]
    history = panel("History", trend(max(tree.width - 20, 600), 150, [Axis("Alarms")], traces, "1 hour"))
    return Screen(_TREE, "Alarm tree", column(tree, history), up=((_TITLE, TOP),))
