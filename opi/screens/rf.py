"""RF conditioning: all units at a glance, one unit, and the highways."""

from collections.abc import Collection, Mapping, Sequence

from opi.display import style
from opi.display.layout import Block, column, grid, panel, row, space, wrapped
from opi.display.plots import Axis, Trace, trend
from opi.display.screen import Screen
from opi.display.widgets import (
    Format,
    bar,
    bits,
    command,
    entry,
    heading,
    headings,
    label,
    lamp,
    link,
    long_text,
    readout,
    status,
)

TOP = "rf.bob"
_UNIT = "rf_unit.bob"
_HIGHWAYS = "rf_highways.bob"
_TITLE = "RF conditioning"
_UP = ((_TITLE, TOP),)
_PV = "RF:$(U):"
_COUNTS = (("Running", "RUNNING"), ("Done", "DONE"), ("Parked", "PARKED"), ("Crates lost", "LOST"))
_COUNTERS = (
    ("Transfers", "TRANSFERS"),
    ("Actions", "ACTIONS"),
    ("Load", "LOAD"),
    ("Slowest cycle", "CYCLE"),
    ("Missed cycles", "LATE"),
    ("No reply in 10 ms", "TIMEOUTS"),
    ("Dataway busy (T1)", "T1"),
    ("Damaged commands (T2)", "T2"),
    ("Damaged replies", "PARITY"),
    ("Empty station (no X)", "NO_X"),
    ("Serial driver silent", "UNANSWERED"),
)


def screens(
    nodes: Mapping[str, Sequence[str]],
    status_bits: Sequence[str],
    interlocks: Sequence[str],
    with_permits: Collection[str] = (),
) -> list[Screen]:
    """`nodes` gives each node's units. The next two name the bits of their words, from bit 0."""
    cards = [
        panel(
            node,
            column(
                _run_buttons(node), *([_permit(node)] if node in with_permits else []), _unit_table(units)
            ),
        )
        for node, units in nodes.items()
    ]
    ring = column(
        grid([label(text), readout(f"RF:ALL:{name}", 60)] for text, name in _COUNTS),
        _run_buttons("ALL"),
        row(label("Log files"), status("RF:LOG:STATUS", 220), link("Highways", _HIGHWAYS)),
    )
    summary = grid([label(text), readout(f"RF:ALL:{name}", 60)] for text, name in _COUNTS)
    top = Screen(TOP, _TITLE, wrapped([*cards, panel("All units", ring)], 2), summary=summary)
    first = next(iter(nodes.values()))[0]
    return [top, _unit_screen(first, status_bits, interlocks), _highway_screen(nodes)]


def _run_buttons(group: str) -> Block:
    whom = "all units" if group == "ALL" else f"the units of {group}"
    return row(
        command(
            "Start", f"RF:{group}:COND:START", confirm=f"Start conditioning {whom}? This switches RF on."
        ),
        command("Pause", f"RF:{group}:COND:PAUSE"),
        command("Stop", f"RF:{group}:COND:STOP", confirm=f"End the runs of {whom}? The RF stays as it is."),
        command("Write FAST_LOG", f"RF:{group}:FAST_LOG:DUMP"),
    )


def _permit(node: str) -> Block:
    return row(
        label("Permits"), status(f"RF:{node}:PERMIT", 104), long_text(f"RF:{node}:PERMIT_MSG", 480, 44)
    )


def _pressure(pv: str) -> Block:
    return readout(pv, 110, format=Format.EXPONENTIAL, precision=1)


def _unit_table(units: Sequence[str]) -> Block:
    titles = ("Unit", "State", "Power", "", "Worst cavity", "Trips", "", "Last interlock")
    rows = [headings(*titles)]
    for unit in units:
        pv = f"RF:{unit}:"
        rows.append([
            link(unit, _UNIT, {"U": unit}, width=56),
            status(pv + "COND:STATE", 104),
            readout(pv + "PWR", 84),
            bar(pv + "PWR", 110),
            _pressure(pv + "PRES"),
            readout(pv + "TRIPS", 44),
            lamp(pv + "INTL:LATCHED", on=style.MINOR),
            status(pv + "INTL:FIRST", 156),
        ])  # fmt: skip
    return grid(rows)


def _unit_screen(default: str, status_bits: Sequence[str], interlocks: Sequence[str]) -> Screen:
    bodies = {
        "Run": _run(),
        "Parameters": _parameters(),
        "Interlocks": _interlocks(interlocks),
        "By hand, with no run under way": _manual(status_bits),
    }
    height = max(panel(title, body).height for title, body in bodies.items())
    cards = row(*(panel(title, body, height=height) for title, body in bodies.items()))
    axes = [Axis("Power (kW)", (0, 1000)), Axis("Pressure (Torr)", (1e-9, 1e-5), log=True)]
    traces = [Trace("Power", _PV + "PWR"), Trace("Worst cavity", _PV + "PRES", axis=1)]
    log = panel("Log", long_text(_PV + "LOG", 380, 330))
    history = panel("Power and pressure", trend(cards.width - log.width - 28, 330, axes, traces))
    return Screen(_UNIT, "RF unit $(U)", column(row(history, log), cards), {"U": default}, _UP)


def _run() -> Block:
    buttons = row(
        command("Start", _PV + "COND:START", confirm="Start conditioning $(U)? This switches RF on."),
        command("Pause", _PV + "COND:PAUSE"),
        command("Stop", _PV + "COND:STOP"),
    )
    values = grid([
        [label("State"), status(_PV + "COND:STATE", 160)],
        [label("Last cycle"), status(_PV + "COND:ACTION", 160)],
        [label("Power"), readout(_PV + "PWR", 110)],
        *([label(f"Cavity {number}"), _pressure(f"{_PV}CAV{number}:PRES")] for number in range(1, 5)),
        [label("Trips in run"), readout(_PV + "COND:TRIPS", 110)],
        [label("Readbacks"), status(_PV + "READBACK_FAULT", 110)],
        [label("Crate"), status(_PV + "ONLINE", 110)],
    ])  # fmt: skip
    return column(buttons, values, command("Write FAST_LOG", _PV + "FAST_LOG:DUMP"))


def _parameters() -> Block:
    def torr(name: str) -> Block:
        return entry(f"{_PV}COND:{name}_SP", 110, format=Format.EXPONENTIAL, precision=1)

    def plain(name: str, width: int = 86) -> Block:
        return entry(f"{_PV}COND:{name}_SP", width)

    return grid([
        [label("Target"), plain("TARGET", 110)],
        [space(), heading("Pressure"), heading("Step")],
        [label("Large step up below"), torr("P1"), plain("UP_LARGE")],
        [label("Small step up below"), torr("P2"), plain("UP_SMALL")],
        [label("Small step down from"), torr("P3"), plain("DOWN_SMALL")],
        [label("Large step down from"), torr("P4"), plain("DOWN_LARGE")],
        [space(), heading("Pressure"), heading("For")],
        [label("Done below"), torr("ACCEPT"), plain("HOLD")],
        [space(), heading("Trips"), heading("Within")],
        [label("Park above"), plain("TRIP_LIMIT", 110), plain("TRIP_WINDOW")],
    ])  # fmt: skip


def _interlocks(names: Sequence[str]) -> Block:
    words = grid([
        [heading("Latched now"), heading("Worked last time")],
        [bits(_PV + "INTL:LATCHED", names, on=style.MAJOR), bits(_PV + "INTL:BITS", names)],
    ])  # fmt: skip
    last = grid([
        [label("First"), status(_PV + "INTL:FIRST", 280)],
        [label("At"), status(_PV + "INTL:TIME", 280)],
    ])  # fmt: skip
    return column(words, last)


def _manual(status_bits: Sequence[str]) -> Block:
    def switches(text: str, name: str) -> list[Block]:
        on = command("On", f"{_PV}{name}_ON", confirm=f"{text} of $(U) on?", width=86)
        ask = None if name == "RF" else f"{text} of $(U) off?"
        return [label(text), on, command("Off", f"{_PV}{name}_OFF", confirm=ask, width=86)]

    settings = grid([
        [label("Reference"), entry(_PV + "VREF_SP", 86), readout(_PV + "VREF_RB", 86)],
        [label("Phase"), entry(_PV + "PHASE_SP", 86), readout(_PV + "PHASE_RB", 86)],
        switches("RF", "RF"),
        switches("HV", "HV"),
        switches("Heater", "HEATER"),
        [label("Interlocks"), command("Reset", _PV + "RESET", width=86)],
    ])  # fmt: skip
    return column(settings, bits(_PV + "STATUS", status_bits))


def _highway_screen(nodes: Mapping[str, Sequence[str]]) -> Screen:
    cards = []
    for node, units in nodes.items():
        counters = grid([label(text), readout(f"RF:{node}:HWY:{name}", 110)] for text, name in _COUNTERS)
        crates = grid([
            [heading("Crate"), heading("Unit"), space(), heading("Errors")],
            *(
                [label(f"C{crate}"), label(unit), status(f"RF:{unit}:ONLINE", 80), readout(f"RF:{unit}:ERRORS", 80)]
                for crate, unit in enumerate(units, 1)
            ),
        ])  # fmt: skip
        cards.append(panel(node, column(counters, crates)))
    return Screen(_HIGHWAYS, "CAMAC highways", wrapped(cards, 4), up=_UP)
