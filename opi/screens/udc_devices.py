"""A screen for each type of station in the message tree. The macro N is the station's name."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Final

from drivers.udc.maps import CHANNELS, CIRCUITS, MAPS, MOTORS, MULTIPLEXERS
from opi.display import style
from opi.display.layout import Block, column, grid, panel, row, space
from opi.display.plots import Axis, Trace, plot, trend
from opi.display.screen import Screen
from opi.display.widgets import (
    Format,
    bar,
    bits,
    choice,
    command,
    entry,
    heading,
    label,
    lamp,
    link,
    menu,
    readout,
    status,
)

TOP: Final = "udc.bob"
TITLE: Final = "Message tree"
CONTROLLER: Final = "udc_controller.bob"
_PV: Final = "UDC:$(N):"
_WIDTH: Final = 760


def file_of(type: str) -> str:
    return f"udc_{type}.bob"


def device_screen(type: str, macros: Mapping[str, str]) -> Screen:
    station = row(
        label("Contact"), status(_PV + "ONLINE", 80), label("Link"), status(_PV + "LINK"), label("Switch"),
        status(_PV + "LOCAL", 80), link("Controller", CONTROLLER, {"N": "$(N)"}),
    )  # fmt: skip
    body = _BODIES[type]()
    whole = column(panel("Station", station, width=body.width), body)
    return Screen(file_of(type), f"{MAPS[type].title} $(N)", whole, macros, ((TITLE, TOP),))


def _form(*lines: tuple[str, Callable[[str], Block], str]) -> Block:
    """A line for each label, kind of widget and register."""
    return grid([label(text), make(_PV + name)] for text, make, name in lines)


def _side_by_side(panels: Mapping[str, Block]) -> Block:
    """Cards of one height, which fill the width."""
    plain = [panel(title, body) for title, body in panels.items()]
    spare = max(0, _WIDTH - row(*plain).width) // len(plain)
    height = max(each.height for each in plain)
    cards = zip(panels.items(), plain, strict=True)
    return row(
        *(panel(title, body, width=each.width + spare, height=height) for (title, body), each in cards)
    )


def _with_history(top: Block, axes: Sequence[Axis], traces: Sequence[Trace]) -> Block:
    return column(top, panel("History", trend(top.width - 20, 260, axes, traces)))


def _faults(type: str) -> Block:
    names = MAPS[type].by_name["FAULTS"].faults
    faults = column(bits(_PV + "FAULTS", names, on=style.MAJOR), command("Reset", _PV + "RESET"))
    if (doubts := MAPS[type].by_name.get("DOUBTS")) is None:
        return faults
    return row(faults, bits(_PV + "DOUBTS", [f"{name} doubtful" for name in doubts.faults], on=style.MAJOR))


def _supply(type: str, symbol: str) -> Block:
    setting, reading = f"{symbol}_SP", f"{symbol}_RB"
    switch = partial(choice, width=110, confirm="Switch $(N)?")
    orders = _form(
        ("Power", switch, "ON"), ("Setting", entry, setting), ("Ramp rate", entry, "RATE_SP"),
        ("Tolerance", entry, "TOL_SP"),
    )  # fmt: skip
    state = _form(
        ("State", status, "STATE"), ("Output", readout, reading), ("Polarity", status, "POLARITY"),
        ("Stability", status, "UNSTABLE"),
    )  # fmt: skip
    top = _side_by_side({"Orders": orders, "Status": state, "Interlocks": _faults(type)})
    axis = Axis(f"Output ({MAPS[type].by_name[reading].units})")
    return _with_history(top, [axis], [Trace("Output", _PV + reading), Trace("Setting", _PV + setting)])


def _drive(names: Sequence[str], jaws: bool) -> Block:
    titles = ["Motor", "Kind", "Go to", "Position", "Travel", "Speed", "Moving", "Limit", "Unstable", "Stop"]
    rows = [[heading(title) for title in (*titles, *["Beam current"] * jaws)]]
    for number, name in enumerate(names, 1):
        pv = f"{_PV}M{number}:"
        rows.append([
            label(name), status(pv + "KIND", 76), entry(pv + "POS_SP"), readout(pv + "POS_RB"),
            bar(pv + "POS_RB", 90), entry(pv + "SPEED_SP"), lamp(pv + "MOVING"), status(pv + "LIMIT", 56),
            lamp(pv + "UNSTABLE", on=style.MAJOR), command("Stop", pv + "STOP"), *[readout(f"$(J{number})")] * jaws,
        ])  # fmt: skip
    traces = [Trace(name, f"{_PV}M{number}:POS_RB") for number, name in enumerate(names, 1)]
    return _with_history(panel("Jaws" if jaws else "Motors", grid(rows)), [Axis("Position (mm)")], traces)


def _currents() -> Block:
    cards = {}
    for mux in range(1, MULTIPLEXERS + 1):
        channels = [
            (f"CH{n}", partial(readout, width=110), f"MUX{mux}:CH{n}") for n in range(1, CHANNELS + 1)
        ]
        cards[f"Multiplexer {mux}"] = _form(
            ("Gain", partial(menu, width=110), f"MUX{mux}:GAIN_SP"), *channels
        )
    return _side_by_side(cards)


def _scanner(probe: bool) -> Block:
    settings = _form(
        ("From", entry, "START_SP"), ("To", entry, "END_SP"), ("Speed", entry, "SPEED_SP"),
        ("Points", entry, "POINTS_SP"), ("Gain", partial(menu, width=100), "GAIN_SP"),
    )  # fmt: skip
    buttons = row(command("Scan", _PV + "SCAN"), command("Stop", _PV + "STOP"))
    state = _form(
        ("State", status, "STATE"), ("Position", readout, "POS_RB"), ("Current", readout, "CURRENT"),
        ("Limit", status, "LIMIT"), ("Scans", readout, "SCANS"),
    )  # fmt: skip
    cards = {"Scan": column(settings, buttons), "Status": state}
    if probe:
        cards["Manual mode"] = _form(("Mode", choice, "MODE"), ("Go to", entry, "POS_SP"))
    else:
        cards["Last scan"] = _form(("Centre", readout, "CENTER"), ("RMS width", readout, "WIDTH"))
    top = _side_by_side(cards)
    trace = Trace("Current", _PV + "CURRENTS", x_pv=_PV + "POSITIONS")
    profile = plot(top.width - 20, 320, Axis("Position (mm)"), [Axis("Current (nA)")], [trace])
    return column(top, panel("Current against position", profile))


def _vacuum() -> Block:
    torr = partial(readout, width=110, format=Format.EXPONENTIAL, precision=2)
    orders = _form(
        ("Pumps", partial(choice, width=130, confirm="Start or stop the pumps of $(N)?"), "PUMP"),
        ("Gate valve", partial(choice, width=130, confirm="Move the gate valve of $(N)?"), "VALVE"),
    )
    state = _form(
        ("State", status, "STATE"), ("Chamber", torr, "PRES"), ("Foreline", torr, "FORE_PRES"),
        ("Roughing pump", status, "ROUGH_RB"), ("Turbo pump", readout, "TURBO_RB"),
        ("Gate valve", status, "VALVE_RB"), ("Relay", status, "RELAY"),
    )  # fmt: skip
    top = _side_by_side({"Orders": orders, "Status": state, "Interlocks": _faults("vacuum")})
    traces = [Trace("Chamber", _PV + "PRES"), Trace("Foreline", _PV + "FORE_PRES")]
    return _with_history(top, [Axis("Pressure (Torr)", (1e-9, 1e3), log=True)], traces)


def _cooling() -> Block:
    circuits = [f"C{number}" for number in range(1, CIRCUITS + 1)]
    table = grid([
        [space(), heading("Temperature"), heading("Flow")],
        *([label(each), readout(f"{_PV}{each}:TEMP"), readout(f"{_PV}{each}:FLOW")] for each in circuits),
        [label("Relay"), status(_PV + "RELAY")],
    ])  # fmt: skip
    top = _side_by_side({"Circuits": table, "Interlocks": _faults("cooling")})
    traces = [Trace(each, f"{_PV}{each}:TEMP") for each in circuits]
    return _with_history(top, [Axis("Temperature (°C)", (0, 80))], traces)


def _stopper() -> Block:
    move = partial(choice, confirm="Move the stopper? Opening it lets beam into the ring.")
    orders = column(_form(("Stopper", move, "OPEN")), link("Interlocks", "udc_interlocks.bob"))
    state = _form(
        ("Position", status, "OPEN_RB"), ("Last closed by", status, "CLOSED_BY"), ("Relays", status, "RELAY"),
        ("Permit", readout, "PERMIT"), ("Latched fault", partial(status, width=260), "CAUSE"),
    )  # fmt: skip
    traces = [Trace("Open", _PV + "OPEN_RB"), Trace("Interlocks OK", "UDC:ILK:OK")]
    return _with_history(
        _side_by_side({"Orders": orders, "Status": state}), [Axis("State", (-0.2, 1.2))], traces
    )


_BODIES: Final[dict[str, Callable[[], Block]]] = {
    "supply": partial(_supply, "supply", "I"),
    "voltage": partial(_supply, "voltage", "V"),
    "drive": partial(_drive, [f"M{number}" for number in range(1, MOTORS + 1)], False),
    "slit": partial(_drive, ("Left", "Right", "Top", "Bottom"), True),
    "current": _currents,
    "profile": partial(_scanner, False),
    "probe": partial(_scanner, True),
    "vacuum": _vacuum,
    "cooling": _cooling,
    "stopper": _stopper,
}
