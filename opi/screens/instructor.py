"""The instructor's screens, laid out from the simulator's SIM: records."""

from collections.abc import Iterable, Sequence
from typing import Final

from opi.display import style
from opi.display.controls import WIDTH, control
from opi.display.layout import Block, column, grid, panel, row, wrapped
from opi.display.screen import Screen
from opi.display.widgets import command, entry, label, link, long_text, readout
from records import Record

TOP: Final = "sim.bob"
_TITLE: Final = "Instructor"
_ROWS: Final = 20


def screens(records: Iterable[Record]) -> list[Screen]:
    """SIM:AREA:SIGNAL goes on the area's screen, and SIM:AREA:DEVICE:SIGNAL on one that alike devices share."""
    areas: dict[str, dict[str, list[Record]]] = {}
    for record in records:
        prefix, *path, _ = record.NAME.split(":")
        if prefix == "SIM" and path:
            areas.setdefault(path[0], {}).setdefault(":".join(path[1:]), []).append(record)
    made = [_top(areas)]
    for area, devices in areas.items():
        made += _area(area, devices)
    return made


def _top(areas: dict[str, dict[str, list[Record]]]) -> Screen:
    rows = []
    for area, devices in areas.items():
        # Each simulator declares its devices' most telling fault first.
        ordered = [
            record for device in sorted(devices, key=lambda name: not name) for record in devices[device]
        ]
        first = next((record for record in ordered if record.RTYP == "bo"), ordered[0])
        rows.append(
            [link(area, _file(area), width=80), *_cells(first, first.NAME, first.NAME.removeprefix("SIM:"))]
        )
    faults = panel("Areas, each with a fault to try", grid(rows))
    plant = grid([
        [label("Plant speed"), entry("SIM:SPEED", 90)],
        [label("Lasting faults"), readout("SIM:FAULTS", 90)],
    ])  # fmt: skip
    end = command("End all faults", "SIM:END_FAULTS", confirm="End every lasting fault?")
    active = column(plant, long_text("SIM:FAULT_LIST", 280, max(100, faults.height - 150)), end)
    summary = grid(
        [
            [label("Lasting faults"), readout("SIM:FAULTS", 110)],
            [label("Plant speed"), readout("SIM:SPEED", 110)],
        ]
    )
    body = row(faults, panel("Now", active, height=faults.height), middle=False)
    return Screen(TOP, _TITLE, body, summary=summary)


def _file(area: str) -> str:
    return f"sim_{area}.bob"


def _area(area: str, devices: dict[str, list[Record]]) -> list[Screen]:
    kinds: dict[tuple[str, ...], Screen] = {}
    buttons = []
    width = max(map(style.BODY.width_of, devices)) + 24
    for device, records in devices.items():
        if not device:
            continue
        kind = tuple(f"{_signal(record)} {record.DESC}" for record in records)
        if kind not in kinds:
            trail = ((_TITLE, TOP), (area, _file(area)))
            body = panel("Faults", _table(records, "SIM:$(D):"))
            file = _file(f"{area}_{len(kinds) + 1}")
            kinds[kind] = Screen(file, "Faults of $(D)", body, {"D": f"{area}:{device}"}, trail)
        buttons.append(link(device, kinds[kind].file, {"D": f"{area}:{device}"}, width=width))
    parts = [panel(f"All of {area}", _table(devices[""], f"SIM:{area}:"))] if "" in devices else []
    if buttons:
        parts.append(panel("Devices", wrapped(buttons, min(10, 1000 // width), gap=4)))
    return [Screen(_file(area), f"Faults of {area}", column(*parts), up=((_TITLE, TOP),)), *kinds.values()]


def _signal(record: Record) -> str:
    return record.NAME.rpartition(":")[2]


def _table(records: Sequence[Record], prefix: str) -> Block:
    rows = [_cells(record, prefix + _signal(record), _signal(record)) for record in records]
    return row(
        *(grid(rows[start : start + _ROWS]) for start in range(0, len(rows), _ROWS)), gap=24, middle=False
    )


def _cells(record: Record, pv: str, name: str) -> list[Block]:
    happens_once = record.RTYP == "bo" and getattr(record, "HIGH", 0) > 0
    widget = command("Fire", pv, width=WIDTH) if happens_once else control(record, pv)
    return [label(name), widget, label(record.DESC, font=style.SMALL, color=style.MUTED)]
