"""The orbit, one BPM's history, and the health of the acquisition."""

from collections.abc import Mapping, Sequence
from typing import Final

from opi.display import style
from opi.display.layout import Block, column, grid, panel, row, space, wrapped
from opi.display.plots import Axis, Trace, plot, trend
from opi.display.screen import Screen
from opi.display.widgets import (
    bar,
    choice,
    command,
    entry,
    heading,
    label,
    lamp,
    link,
    long_text,
    readout,
    status,
)

TOP: Final = "bpm.bob"
_ONE: Final = "bpm_history.bob"
_HEALTH: Final = "bpm_health.bob"
_TITLE: Final = "Linac orbit"
_PV: Final = "LI:BPM:"
_UP: Final = ((_TITLE, TOP),)


def screens(nodes: Mapping[str, Sequence[str]]) -> list[Screen]:
    """`nodes` gives the BPMs of each."""
    bpms = [name for names in nodes.values() for name in names]
    return [_orbit(bpms), _history(bpms[0]), _health(nodes)]


def _gun() -> Block:
    return row(
        label("Gun"), choice("LI:GUN:ON", 150), entry("LI:GUN:RATE_SP", 90), readout("LI:GUN:RATE_RB", 90), space(8),
        label("Event"), readout(_PV + "EVENT", 100, precision=0), label("to"), status(_PV + "DEST", 110),
    )  # fmt: skip


def _orbit(bpms: Sequence[str]) -> Screen:
    along = Axis("BPM, counted from 0", (0, max(len(bpms) - 1, 1)))

    def orbit(plane: str, word: str) -> Block:
        traces = [Trace("Shot", _PV + plane, points=True), Trace("Reference", f"{_PV}{plane}_REF")]
        return panel(f"{word} orbit", plot(700, 220, along, [Axis(f"{plane} (mm)", (-3, 3))], traces))

    differences = [Trace(plane, f"{_PV}{plane}_DIFF", points=True) for plane in "XY"]
    plots = [
        orbit("X", "Horizontal"),
        orbit("Y", "Vertical"),
        panel("Difference from the reference", plot(700, 220, along, [Axis("mm")], differences)),
        panel(
            "Charge", plot(700, 220, along, [Axis("Charge", (0, 1.2))], [Trace("Q", _PV + "Q", points=True)])
        ),
    ]
    reference = row(
        readout(_PV + "REF_EVENT", 100, precision=0), command("Take", _PV + "REF_TAKE"),
        command("Clear", _PV + "REF_CLEAR"), label("Rms X, Y"), readout(_PV + "X_RMS", 85), readout(_PV + "Y_RMS", 85),
    )  # fmt: skip
    openers = [link(f"{index} {name}", _ONE, {"N": name}, width=110) for index, name in enumerate(bpms)]
    body = column(
        row(panel("Beam", row(_gun(), link("Health", _HEALTH))), panel("Reference shot", reference)),
        wrapped(plots, 2),
        panel("History of one BPM", wrapped(openers, 12)),
    )
    summary = grid([
        [label("Shots"), readout("LI:GUN:RATE_RB", 110)],
        [label("Going to"), status(_PV + "DEST", 110)],
        [label("Lost"), readout(_PV + "LOST", 110)],
    ])  # fmt: skip
    return Screen(TOP, _TITLE, body, summary=summary)


def _history(first: str) -> Screen:
    pv = _PV + "$(N):"
    names = ("X", "Y", "Q", "ERR", "V1", "V2", "V3", "V4", "AVG")
    values = grid([[*map(heading, names)], [readout(pv + name, 90) for name in names]])
    switch = row(label("Acquisition"), choice(pv + "ENABLE", 120, confirm="Change whether $(N) is acquired?"))
    positions = trend(
        values.width, 280, [Axis("Position (mm)")], [Trace(plane, pv + plane) for plane in "XY"]
    )
    charge = trend(values.width, 200, [Axis("Charge (nC)")], [Trace("Q", pv + "Q")])
    body = column(panel("Latest shot", column(values, switch)), panel("History", column(positions, charge)))
    return Screen(_ONE, "BPM $(N)", body, macros={"N": first}, up=_UP)


def _health(nodes: Mapping[str, Sequence[str]]) -> Screen:
    rows = [[space(), *map(heading, ("Online", "BPMs", "Lost shots", "Corrections", "Link errors"))]]
    for name, bpms in nodes.items():
        pv = f"{_PV}{name.upper()}:"
        counts = (readout(pv + count, 90) for count in ("LOST", "CORRECTIONS", "ERRORS"))
        rows.append(
            [label(name), lamp(pv + "ONLINE", off=style.MAJOR), label(f"{bpms[0]} to {bpms[-1]}"), *counts]
        )
    totals = grid([
        [label("Acquisition"), choice(_PV + "RUN", 160, confirm="Shots are not stored while it is stopped. Go on?")],
        [label("Shots acquired"), readout(_PV + "SHOTS", precision=0)],
        [label("Shots lost"), row(readout(_PV + "LOST"), command("Clear counts", _PV + "CLEAR"))],
        [label("Filler"), status(_PV + "FILLER")],
        [label("Not yet stored"), row(readout(_PV + "BACKLOG"), bar(_PV + "BACKLOG"))],
        [label("Ring size"), readout(_PV + "RING_SIZE")],
    ])  # fmt: skip
    top = row(panel("Nodes", grid(rows)), panel("Shots", totals), middle=False)
    traces = [
        Trace("Rate", "LI:GUN:RATE_RB"),
        Trace("Lost", _PV + "LOST", 1),
        Trace("Not stored", _PV + "BACKLOG", 1),
    ]
    history = panel("History", trend(top.width - 20, 280, [Axis("Shots/s"), Axis("Shots")], traces))
    half = top.width // 2 - 25
    logs = row(
        panel("Gun's log", long_text("LI:GUN:LOG", half, 64)),
        panel("BPMs' log", long_text(_PV + "LOG", half, 64)),
    )
    return Screen(_HEALTH, "BPM acquisition", column(panel("Beam", _gun()), top, history, logs), up=_UP)
