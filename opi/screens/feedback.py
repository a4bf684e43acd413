"""Feedback: a card for each loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final

from opi.display.layout import Block, column, grid, panel, row, space, wrapped
from opi.display.plots import Axis, Trace, trend
from opi.display.screen import Screen
from opi.display.widgets import choice, command, entry, heading, label, lamp, long_text, readout, status

TOP: Final = "feedback.bob"
_PV: Final = "LI:FB:"
_WIDTH: Final = 350
_SETTINGS: Final = {
    "Tolerance": "TOL",
    "Gain": "GAIN",
    "Period": "PERIOD",
    "Largest step": "STEP",
    "Probe": "PROBE",
}


@dataclass(frozen=True)
class LoopView:
    """What a feedback loop's card shows: its readings and its actuators."""

    name: str
    readings: Mapping[str, tuple[str, str]]  # the BPM and plane of X1 and so on
    actuators: Sequence[str]


def screens(loops: Sequence[LoopView]) -> list[Screen]:
    switch = row(
        label("Feedback"), choice(_PV + "ON", 140, confirm="Switch the feedback? It moves the beam.")
    )
    height = max(_card(loop, 0).height for loop in loops)
    cards = wrapped([_card(loop, height) for loop in loops], 4)
    body = column(switch, cards, panel("Log", long_text(_PV + "LOG", cards.width - 20, 64)))
    states = ([label(loop.name), status(f"{_PV}{loop.name}:STATE", 150)] for loop in loops[:4])
    return [Screen(TOP, "Linac feedback", body, summary=grid(states))]


def _card(loop: LoopView, height: int) -> Block:
    pv = f"{_PV}{loop.name}:"
    positions = [
        [
            label(f"{bpm.rpartition(':')[2]} {plane}"),
            entry(f"{pv}{name}_SP", 95),
            readout(f"{pv}{name}_ERR", 95),
        ]
        for name, (bpm, plane) in loop.readings.items()
    ]
    settings = [row(label(text, 85), entry(f"{pv}{name}_SP", 75), gap=2) for text, name in _SETTINGS.items()]
    count = row(label("Corrections", 85), readout(pv + "CORRECTIONS", 75), gap=2)
    buttons = row(
        command("Measure response", pv + "MEASURE", confirm="Measure the response? This moves the beam."),
        command("Hold the beam here", pv + "HOLD_HERE", confirm="Take the beam's position as the target?"),
    )
    errors = trend(
        _WIDTH, 190, [Axis("Error (mm)")], [Trace(name, f"{pv}{name}_ERR") for name in loop.readings]
    )
    body = column(
        row(choice(pv + "ENABLE", 150), lamp(pv + "ACTIVE"), status(pv + "STATE", 165)),
        errors,
        wrapped([*settings, count], 2),
        buttons,
        grid([[space(), heading("Target"), heading("Error")], *positions]),
        grid([label(name), readout(name, 95)] for name in loop.actuators),
    )
    return panel(loop.name, body, height=height)
