"""The preaccelerator: an index, the parameter pages, the status page and the memory dump."""

from drivers.lightlink import memory
from drivers.lightlink.descriptors import CHANNELS, DOME, FLAGS, PARAMETERS, STATIONS
from opi.display import style
from opi.display.layout import Block, column, grid, panel, row, space, widget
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
    menu,
    readout,
    status,
)

TOP = "preacc.bob"
_PAGE, _STATUS, _MEMORY = "preacc_page.bob", "preacc_status.bob", "preacc_memory.bob"
_TITLE = "Preaccelerator"
_UP = ((_TITLE, TOP),)
_DIGITS = style.Font(18, family="Liberation Mono")


def screens(pages: int, lines: int) -> list[Screen]:
    return [_index(pages), _parameter_page(pages, lines), _status_page(), _memory_page()]


def _page_link(page: int) -> Block:
    return link(f"P{page}", _PAGE, {"PAGE": str(page)}, width=50)


def _last_message(width: int) -> Block:
    return long_text("PRE:LOG", width, 48)


def _hex(pv: str, *, editable: bool = True) -> Block:
    return (entry if editable else readout)(pv, 90, format=Format.HEX, precision=4)


def _index(pages: int) -> Screen:
    titles = grid([_page_link(page), status(f"PRE:P{page}:TITLE", 200)] for page in range(1, pages + 1))
    displays = column(titles, row(link("Status", _STATUS), link("Memory dump", _MEMORY)))
    summary = grid([
        [label("Light link"), status("PRE:LINK:ONLINE", 110)],
        [label("Arc current"), readout("PRE:DOME:ARC_RB", 110)],
        [label("Beam"), readout("PRE:GND:TOR2_RB", 110)],
    ])  # fmt: skip
    machine = grid([
        [label("Arc setting"), entry("PRE:DOME:ARC_SP", 110)],
        [label("Arc current"), readout("PRE:DOME:ARC_RB", 110)],
        [label("Terminal"), readout("PRE:GND:HV_RB", 110)],
        [label("Beam"), readout("PRE:GND:TOR2_RB", 110)],
        [label("Dome"), status("PRE:DOME:RESTORING", 110)],
        [label("Dome resets"), readout("PRE:DOME:RESETS", 110)],
    ])  # fmt: skip
    actions = column(
        command(
            "Load nominal", "PRE:NOMINAL", confirm="Replace every setting with its nominal value?", width=120
        ),
        command(
            "Reset dome",
            "PRE:DOME:RESET",
            confirm="Reset the dome? The beam stops until its settings are back.",
            width=120,
        ),
        command(
            "Cold start",
            "PRE:COLD_START",
            confirm="Zero every setting, and forget how the pages are arranged?",
            width=120,
        ),
    )
    cards = (
        ("Displays", displays),
        ("Machine", row(machine, actions, gap=16, middle=False)),
        ("Links", _links()),
    )
    height = max(panel(title, body).height for title, body in cards)
    top = row(*(panel(title, body, height=height) for title, body in cards))
    traces = [Trace("Arc", "PRE:DOME:ARC_RB"), Trace("Beam", "PRE:GND:TOR2_RB", axis=1)]
    history = panel(
        "Source", trend(top.width - 20, 220, [Axis("Arc (A)", (0, 200)), Axis("Beam (mA)", (0, 300))], traces)
    )
    log = panel("Log", long_text("PRE:LOG", top.width - 20, 120))
    return Screen(TOP, _TITLE, column(top, history, log), summary=summary)


def _links() -> Block:
    prefixes = ("PRE:LINK:", "PRE:GND:")
    counters = {
        "ERRORS": "Failed exchanges",
        "BAD_HEADER": "Bad headers",
        "BAD_COUNT": "Bad word counts",
        "BAD_CHECKSUM": "Bad checksums",
        "REJECTED": "Damaged commands",
    }
    return grid([
        headings("", *STATIONS.values()),
        [label("Contact"), *(status(prefix + "ONLINE", 80) for prefix in prefixes)],
        *([label(text), *(readout(prefix + name, 80) for prefix in prefixes)] for name, text in counters.items()),
    ])  # fmt: skip


def _parameter_page(pages: int, lines: int) -> Screen:
    page = "PRE:P$(PAGE):"
    rows = [
        headings(
            "Number", "Parameter (- can be set)", "Reading (* is off)", "Setting", "Knob, in counts", "Supply"
        )
    ]
    for line in range(1, lines + 1):
        pv = f"{page}L{line}:"
        knob = row(
            *(command(f"{step:+}", pv + "KNOB", step, width=50) for step in (-100, -10, -1, 1, 10, 100)),
            gap=2,
        )
        name = widget(
            "textupdate",
            210,
            style.ROW,
            pv_name=pv + "NAME",
            transparent=True,
            vertical_alignment=1,
            wrap_words=False,
        )
        rows.append(
            [
                entry(pv + "PARAM", 56),
                name,
                readout(pv + "READING", 130),
                entry(pv + "SETTING", 120),
                knob,
                menu(pv + "ON", 80),
            ]
        )
    table = grid(rows)
    bar = row(
        *map(_page_link, range(1, pages + 1)),
        space(8),
        entry(page + "TITLE", 240),
        space(8),
        choice(page + "UNITS", 240),
    )
    card = panel("Parameters", column(bar, table, _last_message(table.width)))
    names = [label(f"{number:02}  {each.text}", 228, font=style.SMALL) for number, each in PARAMETERS.items()]
    depth = len(names) // 4
    index = panel(
        "Type a number to put a parameter on a line, or 0 to empty it",
        grid((names[at::depth] for at in range(depth)), row_gap=0),
        width=card.width,
    )
    return Screen(_PAGE, "Preaccelerator page $(PAGE)", column(card, index), {"PAGE": "1"}, _UP)


def _station_status(station: str) -> Block:
    prefix = f"PRE:{station}:"
    rows = [headings("Supply", "Order", "Is on", "Reading")]
    for channel in memory.RELAYS:
        each = CHANNELS[station][channel]
        pv = prefix + each.name
        rows.append([label(each.text), choice(pv + "_ON", 120), lamp(pv + "_ON_RB"), readout(pv + "_RB")])
    flags = [[label(text), status(prefix + name, 90)] for name, text, _ in FLAGS[station]]
    online = "PRE:LINK:ONLINE" if station == DOME else prefix + "ONLINE"
    general = [
        [label("Contact"), status(online, 90)],
        [label("Status word"), _hex(prefix + "STATUS", editable=False)],
    ]
    return column(grid(rows), space(0, 4), grid([*general, *flags]))


def _status_page() -> Screen:
    bodies = {title: _station_status(station) for station, title in STATIONS.items()}
    height = max(panel(title, body).height for title, body in bodies.items())
    cards = row(*(panel(title, body, height=height) for title, body in bodies.items()))
    return Screen(
        _STATUS, "Preaccelerator status", column(cards, panel("Log", _last_message(cards.width - 20))), up=_UP
    )


def _memory_page() -> Screen:
    pv = "PRE:MEM:"
    controls = row(
        choice(pv + "STATION", 160), label("From"), _hex(pv + "ADDR"), command("Previous", pv + "PREV"),
        command("Next", pv + "NEXT"), choice(pv + "FORMAT", 130),
    )  # fmt: skip
    load = row(
        label("Word"), _hex(pv + "LOAD_WORD"), label("at"), _hex(pv + "LOAD_ADDR"),
        command("Load", pv + "LOAD", confirm="Load the word? On an output card it changes a setting."),
    )  # fmt: skip
    dump = panel("Memory", column(controls, long_text(pv + "TEXT", controls.width, 100, font=_DIGITS), load))
    places = {
        memory.RAM.start: "RAM",
        memory.READINGS: "ADCs",
        memory.STATUS: "Status",
        memory.OUTPUTS.start: "DACs",
        memory.channel_address(memory.TIMERS.start): "Timers",
        memory.relay_address(1): "Relays",
    }
    jumps = panel(
        "Go to",
        row(*(command(text, pv + "ADDR", address) for address, text in places.items())),
        width=dump.width,
    )
    words = [
        [label(title), _hex(f"PRE:{station}:PANEL_ADDR"), _hex(f"PRE:{station}:PANEL_WORD", editable=False)]
        for station, title in STATIONS.items()
    ]
    front = panel("Front panel", grid([headings("", "Address", "Word"), *words]), width=dump.width)
    log = panel("Log", _last_message(dump.width - 20))
    return Screen(_MEMORY, "Preaccelerator memory", column(dump, jumps, front, log), up=_UP)
