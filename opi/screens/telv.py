"""The vacuum interlock: a screen for each node."""

from collections.abc import Mapping

from opi.display import style
from opi.display.layout import Block, column, grid, panel, row, space
from opi.display.plots import Axis, Trace, trend
from opi.display.screen import Screen
from opi.display.widgets import (
    Format,
    choice,
    command,
    entry,
    headings,
    label,
    lamp,
    link,
    long_text,
    readout,
    status,
)

TOP = "telv.bob"
_TITLE = "Vacuum interlock"


def screens(nodes: Mapping[str, int]) -> list[Screen]:
    """`nodes` gives each node's number of channels."""
    cards = [
        panel(node, column(row(_permit(node), link("Trend and log", _file(node))), _channels(node, count)))
        for node, count in nodes.items()
    ]
    summary = grid([label(f"{node} permit"), status(f"{node}:PERMIT", 110)] for node in nodes)
    top = Screen(TOP, _TITLE, column(*cards), summary=summary)
    return [top, *(_node_screen(node, count) for node, count in nodes.items())]


def _file(node: str) -> str:
    return f"telv_{node}.bob"


def _permit(node: str) -> Block:
    return row(
        label("Beam permit"),
        status(f"{node}:PERMIT", 110),
        command(
            "Reset latches", f"{node}:RESET", confirm=f"Reset the latches of {node}? This can permit beam."
        ),
        space(12),
        label("Chassis"),
        status(f"{node}:ONLINE", 80),
        space(12),
    )


def _channels(node: str, count: int) -> Block:
    titles = (
        "",
        "Pressure",
        "Gauge",
        "Low limit",
        "In chassis",
        "High limit",
        "In chassis",
        "Low",
        "High",
        "First",
    )
    rows = [headings(*titles)]
    for number in range(1, count + 1):
        pv = f"{node}:VAC{number}:"
        rows.append([
            label(f"VAC{number}"),
            readout(pv + "PRES", 120, format=Format.EXPONENTIAL, precision=2),
            readout(pv + "VOLT", 80),
            entry(pv + "LO_SP", 80),
            readout(pv + "LO_RB", 80),
            entry(pv + "HI_SP", 80),
            readout(pv + "HI_RB", 80),
            lamp(pv + "LO_TRIP", on=style.MAJOR),
            lamp(pv + "HI_TRIP", on=style.MAJOR),
            lamp(pv + "FIRST", on=style.MAJOR),
        ])  # fmt: skip
    return grid(rows)


def _node_screen(node: str, count: int) -> Screen:
    table = panel("Interlock", column(_permit(node), _channels(node, count)))
    traces = [Trace(f"VAC{number}", f"{node}:VAC{number}:VOLT") for number in range(1, count + 1)]
    history = panel("Gauges", trend(table.width - 20, 230, [Axis("Output (V)", (0, 10.24))], traces))
    question = f"Change whether {node} is read? While it is disabled there is no beam permit."
    details = grid([
        [label("Polling"), choice(f"{node}:ENABLE", 180, confirm=question)],
        [label("Status word"), readout(f"{node}:STATUS", 90, format=Format.HEX, precision=4)],
        [label("Failed exchanges"), readout(f"{node}:ERRORS", 90)],
    ])  # fmt: skip
    link_panel = panel("Link", details, height=150)
    log = panel("Log", long_text(f"{node}:LOG", table.width - link_panel.width - 28, 104), height=150)
    body = column(table, history, row(link_panel, log))
    return Screen(_file(node), f"{node} vacuum interlock", body, up=((_TITLE, TOP),))
