"""The message tree: all stations at a glance, the interlocks, and each station's link and memory."""

from collections.abc import Mapping, Sequence
from typing import Final, NamedTuple

from drivers.udc.maps import CHANNELS, MAPS, MOTORS
from opi.display import style
from opi.display.layout import Block, column, grid, panel, row, space, wrapped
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
from opi.screens.udc_devices import CONTROLLER, TITLE, TOP, device_screen, file_of

_INTERLOCKS: Final = "udc_interlocks.bob"
_MONO: Final = style.Font(13, family="Liberation Mono")
_ROWS: Final = 26  # of a column of the top screen
# The reading and the state that stand for a station of each type.
_GLANCE: Final = {
    "supply": ("I_RB", "STATE"),
    "voltage": ("V_RB", "STATE"),
    "drive": ("M1:POS_RB", "M1:MOVING"),
    "slit": ("M1:POS_RB", "M1:MOVING"),
    "current": ("MUX1:CH1", "MUX1:GAIN_RB"),
    "profile": ("POS_RB", "STATE"),
    "probe": ("POS_RB", "STATE"),
    "vacuum": ("PRES", "STATE"),
    "cooling": ("C1:TEMP", "RELAY"),
    "stopper": ("", "OPEN_RB"),
}


class Station(NamedTuple):
    """What the screens need to know of one station of the message tree."""

    name: str
    type: str
    number: int
    description: str
    slits: Sequence[str] = ()  # whose jaws it measures


def screens(stations: Sequence[Station], interlocks: Mapping[str, str]) -> list[Screen]:
    """`interlocks` says in a few words what each one watches."""
    stopper = next((each.name for each in stations if each.type == "stopper"), None)
    examples = dict(_page(each, stations) for each in reversed(stations))
    found = [_top(stations, stopper), _controller(stations[0].name)]
    found += [device_screen(type, examples[type]) for type in MAPS if type in examples]
    return found if stopper is None else [*found, _interlocks(interlocks, stopper)]


def _page(station: Station, stations: Sequence[Station]) -> tuple[str, dict[str, str]]:
    """The type of a station's screen, and its macros. A slit whose jaws nobody measures is just a drive."""
    macros = {"N": station.name}
    reader = next((each for each in stations if station.name in each.slits), None)
    if reader is None:
        return "drive" if station.type == "slit" else station.type, macros
    for jaw in range(MOTORS):
        mux, channel = divmod(MOTORS * reader.slits.index(station.name) + jaw, CHANNELS)
        macros[f"J{jaw + 1}"] = f"UDC:{reader.name}:MUX{mux + 1}:CH{channel + 1}"
    return "slit", macros


def _station_row(station: Station, stations: Sequence[Station]) -> list[Block]:
    pv, (reading, state) = f"UDC:{station.name}:", _GLANCE[station.type]
    type, macros = _page(station, stations)
    format, precision = (Format.EXPONENTIAL, 2) if type == "vacuum" else (None, None)
    width = max(style.BODY.width_of(each.name) for each in stations) + 16
    checked = "UNSTABLE" in MAPS[station.type].by_name
    return [
        link(station.name, file_of(type), macros, width=width),
        label(station.description, font=style.SMALL),
        readout(pv + reading, 104, format=format, precision=precision) if reading else space(),
        status(pv + state, 88),
        lamp(pv + "ONLINE", off=style.MAJOR),
        lamp(pv + "LOCAL", on=style.MINOR),
        lamp(pv + "UNSTABLE", on=style.MAJOR) if checked else space(),
    ]


def _stopper_controls(stopper: str) -> Block:
    pv = f"UDC:{stopper}:"
    opening = command("Open", pv + "OPEN", confirm="Open the stopper? This lets beam into the ring.")
    return grid([
        [label("Stopper"), row(status(pv + "OPEN_RB", 90), opening, command("Close", pv + "OPEN", 0))],
        [label("Interlocks"), row(status("UDC:ILK:OK", 90), command("Reset", "UDC:ILK:RESET"))],
        [label("First fault"), status("UDC:ILK:FIRST", 260)],
        [label("Fault now"), status("UDC:ILK:FAULT", 260)],
    ])  # fmt: skip


def _top(stations: Sequence[Station], stopper: str | None) -> Screen:
    titles = headings("", "", "", "", "Link", "Local", "Unst.")
    tables = [
        panel(
            f"Stations {part[0].name} to {part[-1].name}",
            grid([titles, *(_station_row(each, stations) for each in part)], row_gap=3, gap=6),
        )
        for part in (stations[start : start + _ROWS] for start in range(0, len(stations), _ROWS))
    ]
    line = grid([
        [label("Brancher"), status("UDC:TREE:ONLINE")],
        *([label(text), readout(f"UDC:TREE:{name}")] for text, name in (
            (f"Stations answering, of {len(stations)}", "STATIONS"), ("Sweep", "SWEEP"),
            ("Longest refresh", "REFRESH"), ("Damaged frames", "BAD_FRAMES"), ("Orders sent again", "RESENT"),
        )),
    ])  # fmt: skip
    side = [panel("Line", line, width=380), panel("Log", long_text("UDC:TREE:LOG", 360, 340))]
    summary = [[label("Stations answering"), readout("UDC:TREE:STATIONS", 110)]]
    if stopper is not None:
        side.insert(
            0, panel("Beam", column(_stopper_controls(stopper), link("Interlocks", _INTERLOCKS)), width=380)
        )
        summary.append([label("Interlocks"), status("UDC:ILK:OK", 110)])
        summary.append([label("Beam stopper"), status(f"UDC:{stopper}:OPEN_RB", 110)])
    return Screen(TOP, TITLE, row(*tables, column(*side), middle=False), summary=grid(summary))


def _interlocks(interlocks: Mapping[str, str], stopper: str) -> Screen:
    rows = [headings("Interlock", "Watches", "Now", "Latched", "Its first fault")]
    for name, watches in interlocks.items():
        pv = f"UDC:ILK:{name}:"
        lamps = [lamp(pv + flag, on=style.MAJOR) for flag in ("FAULT", "TRIP")]
        rows.append([label(name), label(watches[:60], font=style.SMALL), *lamps, status(pv + "CAUSE", 280)])
    table = panel("Software interlocks", grid(rows), width=760)
    details = grid([
        [label("Hard-wired relays"), status(f"UDC:{stopper}:RELAY")],
        [label("Last closed by"), status(f"UDC:{stopper}:CLOSED_BY")],
        [label("Switch"), status(f"UDC:{stopper}:LOCAL")],
        [label("Trips"), readout("UDC:ILK:TRIPS")],
    ])  # fmt: skip
    beam = panel("Beam", row(_stopper_controls(stopper), space(30), details, middle=False), width=table.width)
    log = panel("Log", long_text("UDC:ILK:LOG", table.width - 20, 180))
    return Screen(_INTERLOCKS, "Beam stopper interlocks", column(beam, table, log), up=((TITLE, TOP),))


def _controller(example: str) -> Screen:
    pv = "UDC:$(N):"
    question = "Change whether $(N) is polled? A silent station can close the beam stopper."
    state = grid([
        [label("Polling"), choice(pv + "ENABLE", 180, confirm=question)],
        [label("Contact"), status(pv + "ONLINE")],
        [label("SDLC link"), status(pv + "LINK")],
        [label("Missed turns"), readout(pv + "ERRORS")],
        [label("Starts"), readout(pv + "BOOTS")],
    ])  # fmt: skip
    ports = grid(
        [label(text), readout(pv + name, 110, format=Format.HEX, precision=digits)]
        for text, name, digits in (
            ("DI", "DI", 8),
            ("DO", "DO", 8),
            ("PIO", "PIO", 4),
            ("PIO outputs", "PIO_DIR", 4),
        )
    )
    memory = column(
        row(
            label("Station"), entry("UDC:MEM:STATION"), command("Use $(N)", "UDC:MEM:STATION", "$(N)", width=130),
            label("Address"), entry("UDC:MEM:ADDR", 80, format=Format.HEX, precision=4),
            label("Count"), entry("UDC:MEM:COUNT", 50), command("Read", "UDC:MEM:READ"),
        ),
        long_text("UDC:MEM:TEXT", 640, 270, font=_MONO),
        row(
            label("Bytes in hex"), entry("UDC:MEM:BYTES", 320),
            command("Write", "UDC:MEM:WRITE", confirm="Write these bytes into the station's memory?"),
        ),
    )  # fmt: skip
    missed = trend(640, 160, [Axis("Missed turns")], [Trace("$(N)", pv + "ERRORS")])
    top = wrapped(
        [panel("Link", state, width=340, height=190), panel("Ports", ports, width=312, height=190)], 2
    )
    body = column(top, panel("Memory", memory), panel("History", missed))
    return Screen(CONTROLLER, "Controller $(N)", body, {"N": example}, ((TITLE, TOP),))
