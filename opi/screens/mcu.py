"""The motors: all units, one unit's axes, one axis, and a simulated unit's front panel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from opi.display import style
from opi.display.layout import Block, Widget, column, grid, panel, row, space, wrapped
from opi.display.plots import Axis, Trace, trend
from opi.display.screen import Screen
from opi.display.widgets import (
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

TOP = "mcu.bob"
_AXIS = "mcu_axis.bob"
_PANEL = "mcu_panel.bob"
_TITLE = "Motors"
_UP = ((_TITLE, TOP),)
_UNIT = "LI:$(U):"
_MOTOR = "LI:$(U):$(M)"
_HOMED, _SLIPPED = 14, 6  # bits of MSTA
_TOTALS = {"Axes moving": "MOVING", "Units in local mode": "LOCAL", "Units lost": "LOST"}


class Unit(NamedTuple):
    """What the screens need to know of one motor control unit."""

    name: str
    axes: Sequence[str]
    simulated: bool

    @property
    def file(self) -> str:
        """Units that are alike share a screen."""
        return f"mcu_unit{len(self.axes)}{'_sim' if self.simulated else ''}.bob"


def screens(units: Sequence[Unit]) -> list[Screen]:
    kinds = {unit.file: unit for unit in reversed(units)}
    panels = [_front_panel(unit) for unit in units if unit.simulated][:1]
    up = (*_UP, ("Unit", units[0].file)) if len(kinds) == 1 else _UP
    return [_top(units), *map(_unit_screen, kinds.values()), _axis_screen(units[0], up), *panels]


def _without_alarm_borders(block: Block) -> Block:
    """All fields of a record share its alarm. Only the position and the message need to show it."""

    def without_border(widget: Widget) -> Widget:
        pv, properties = str(widget.properties.get("pv_name", "")), dict(widget.properties)
        if "." in pv and not pv.endswith((".RBV", ".AMSG")):
            properties["border_alarm_sensitive"] = False
        return replace(widget, properties=properties, children=tuple(map(without_border, widget.children)))

    return replace(block, widgets=tuple(map(without_border, block.widgets)))


def _top(units: Sequence[Unit]) -> Screen:
    def table(some: Sequence[Unit]) -> Block:
        rows = [
            [
                link(
                    unit.name, unit.file, {"U": unit.name}, width=max(90, style.BODY.width_of(unit.name) + 24)
                ),
                status(f"LI:{unit.name}:ONLINE", 80),
                status(f"LI:{unit.name}:REMOTE", 80),
                readout(f"LI:{unit.name}:MOVING", 60),
            ]
            for unit in some
        ]
        return grid([headings("", "Link", "Control", "Moving"), *rows])

    length = max(10, -(-len(units) // 4))
    tables = panel(
        "Units", wrapped([table(units[i : i + length]) for i in range(0, len(units), length)], 4, gap=32)
    )
    totals = [[label(text), readout(f"LI:MCU:{name}", 50)] for text, name in _TOTALS.items()]
    head = panel(
        "All units", row(*(row(*each) for each in totals), command("Stop all", "LI:MCU:STOP"), gap=20)
    )
    log = panel("Log", long_text("LI:MCU:LOG", max(head.width, tables.width) - 20, 140))
    return Screen(TOP, _TITLE, column(head, tables, log), summary=grid(totals))


def _tweak(motor: str) -> Block:
    return row(
        command("−", f"{motor}.TWR", width=32), entry(f"{motor}.TWV", 100), command("+", f"{motor}.TWF", width=32),
        gap=2,
    )  # fmt: skip


def _axis_row(axis: str) -> list[Block]:
    motor = _UNIT + axis
    return [
        link(axis, _AXIS, {"U": "$(U)", "M": axis}, width=60),
        status(f"{motor}.DESC", 290),
        readout(f"{motor}.RBV", 120),
        entry(f"{motor}.VAL", 120),
        _tweak(motor),
        command("Stop", f"{motor}.STOP"),
        status(f"{motor}.SEQ", 90),
        lamp(f"{motor}.LLS", on=style.MINOR),
        lamp(f"{motor}.HLS", on=style.MINOR),
        lamp(f"{motor}.LVIO", on=style.MINOR),
        lamp(f"{motor}.MSTA", bit=_HOMED),
    ]


def _unit_screen(unit: Unit) -> Screen:
    titles = headings("", "", "Position", "Target", "Step", "", "Sequence", "Low", "High", "Soft", "Homed")
    axes = panel("Axes", grid([titles, *map(_axis_row, unit.axes)]))
    save = command("Save to flash", _UNIT + "SAVE", confirm="Save all axes' settings as those for power-up?")
    facts = grid([
        [label("Link"), status(_UNIT + "ONLINE", 90)],
        [label("Control"), status(_UNIT + "REMOTE", 90)],
        [label("Failed exchanges"), readout(_UNIT + "ERRORS", 90)],
    ])  # fmt: skip
    buttons = [command("Stop all axes", _UNIT + "STOP"), save]
    if unit.simulated:
        buttons.append(link("Front panel", _PANEL, {"U": "$(U)"}))
    boards = [
        [
            label(f"Board {board}"),
            row(*(lamp(f"{_UNIT}IN{board}", bit=bit) for bit in reversed(range(12))), gap=3),
            space(12),
            row(*(lamp(f"{_UNIT}OUT{board}_RB", bit=bit) for bit in reversed(range(4))), gap=3),
            entry(f"{_UNIT}OUT{board}_SP", 60),
        ]
        for board in (1, 2, 3)
    ]
    signals = panel(
        "General signals", grid([headings("", "Inputs 11 to 0", "", "Outputs", "0 to 15"), *boards])
    )
    box = panel("Unit", row(facts, column(*buttons, gap=4), gap=24), height=signals.height)
    return Screen(
        unit.file, "$(U) axes", column(_without_alarm_borders(axes), row(box, signals)), {"U": unit.name}, _UP
    )


def _field(name: str, width: int = 120) -> Block:
    return entry(f"{_MOTOR}.{name}", width)


def _drive() -> Block:
    def button(text: str, field: str, confirm: str | None = None, value: int = 1) -> Block:
        return command(text, f"{_MOTOR}.{field}", value, confirm=confirm)

    positions = grid([
        headings("", "User", "Dial", "Pulses"),
        [label("High limit"), _field("HLM"), _field("DHLM")],
        [label("Position"), *(readout(f"{_MOTOR}.{name}", 120) for name in ("RBV", "DRBV", "RMP"))],
        [label("Target"), _field("VAL"), _field("DVAL"), _field("RVAL")],
        [label("Low limit"), _field("LLM"), _field("DLLM")],
    ])  # fmt: skip
    orders = grid([
        [label("Step"), row(_tweak(_MOTOR), button("Jog −", "JOGR"), button("Jog +", "JOGF"), button("Stop", "STOP"))],
        [
            label("Sequence"),
            row(
                button("Initialize", "HOMR", "Drive the axis until it finds its origin?"),
                button("Extract", "EXTR", "Drive the axis to its extraction end switch?"),
                button("Insert", "INSR", "Drive the axis to its insertion end switch?"),
                button("Nominal", "NOMN"),
            ),
        ],
        [label("Hold"), choice(f"{_MOTOR}.SPMG", 320)],
    ])  # fmt: skip
    return column(status(f"{_MOTOR}.DESC", orders.width), positions, orders)


def _state() -> Block:
    lamps = grid([
        [lamp(f"{_MOTOR}.MOVN"), label("Moving")],
        [lamp(f"{_MOTOR}.ATHM"), label("At the origin")],
        [lamp(f"{_MOTOR}.MSTA", bit=_HOMED), label("Homed")],
        [lamp(f"{_MOTOR}.HLS", on=style.MINOR), label("High end switch")],
        [lamp(f"{_MOTOR}.LLS", on=style.MINOR), label("Low end switch")],
        [lamp(f"{_MOTOR}.LVIO", on=style.MINOR), label("Beyond a soft limit")],
        [lamp(f"{_MOTOR}.MSTA", bit=_SLIPPED, on=style.MAJOR), label("Slipped or stalled")],
    ])  # fmt: skip
    facts = grid([
        [label("Link"), status(_UNIT + "ONLINE")],
        [label("Control"), status(_UNIT + "REMOTE")],
        [label("Sequence"), status(f"{_MOTOR}.SEQ")],
        [label("Last result"), status(f"{_MOTOR}.RSLT")],
        [label("Encoder"), readout(f"{_MOTOR}.REP")],
        [label("Retries"), readout(f"{_MOTOR}.RCNT")],
    ])  # fmt: skip
    both = row(lamps, facts, gap=24, middle=False)
    return column(both, status(f"{_MOTOR}.AMSG", both.width))


def _axis_screen(unit: Unit, up: tuple[tuple[str, str], ...]) -> Screen:
    def entries(**names: str) -> list[list[Block]]:
        return [[label(text), _field(name)] for name, text in names.items()]

    drive = panel("Drive", _drive())
    top = row(drive, panel("State", _state(), height=drive.height))
    speeds = entries(
        VELO="Speed",
        VBAS="Low speed",
        JVEL="Jog speed",
        VMAX="Highest",
        ACCL="Ramp time",
        HVEL="Homing speed",
    )
    approach = entries(
        BDST="Backlash",
        BVEL="Its speed",
        BACC="Its ramp time",
        RDBD="Deadband",
        RTRY="Most retries",
        DLY="Settling",
    )
    frame = [
        [label(text), choice(f"{_MOTOR}.{name}", 160)]
        for name, text in {
            "SET": "Target",
            "FOFF": "Offset is",
            "DIR": "Direction",
            "UEIP": "Use encoder",
        }.items()
    ]
    pace = panel("Speeds", grid(speeds))
    calibration = panel(
        "Calibration", grid([*frame, [label("Offset"), _field("OFF", 160)]]), height=pace.height
    )
    settings = row(
        pace,
        panel("Approach", grid(approach), height=calibration.height),
        calibration,
    )
    traces = [Trace("Position", f"{_MOTOR}:POS"), Trace("Target", _MOTOR)]
    history = panel("History", trend(top.width - 20, 220, [Axis("Position")], traces))
    macros = {"U": unit.name, "M": unit.axes[0]}
    return Screen(_AXIS, "$(U) axis $(M)", _without_alarm_borders(column(top, settings, history)), macros, up)


def _front_panel(unit: Unit) -> Screen:
    sim = "SIM:" + _UNIT
    buttons = ("Stop", "Init", "Extract", "Insert", "Nominal", "Move to")
    drive = grid([
        [label("Control"), choice(sim + "LOCAL", 180)],
        [label("Axis"), entry(sim + "PANEL:AXIS", 90)],
        [label("Target"), entry(sim + "PANEL:TARGET", 90)],
        [label("Sequence"), row(*(command(text, sim + "PANEL:BUTTON", i) for i, text in enumerate(buttons)))],
        [label("Jog"), choice(sim + "PANEL:JOG", 400)],
    ])  # fmt: skip
    faults = grid([
        [label("Power off"), choice(sim + "POWER_OFF", 120)],
        [label("Connections hang"), choice(sim + "HANG", 120)],
        [label("Application hangs"), choice(sim + "APP_HANG", 120)],
        [label("Orders ignored"), choice(sim + "IGNORE_ORDERS", 120)],
        [label("Replies lost"), choice(sim + "LOSE_REPLIES", 120)],
        [label("Encoders stick"), choice(sim + "ENCODER:STUCK", 120)],
        [label("Encoders read zero"), choice(sim + "ENCODER:ZERO", 120)],
        [label("Jammed axis"), entry(sim + "STALL", 120, precision=0)],
    ])  # fmt: skip
    body = column(panel("Drive mode", drive), panel("Faults", faults), link("Axes", unit.file, {"U": "$(U)"}))
    return Screen(_PANEL, "$(U) simulated front panel", body, {"U": unit.name}, _UP)
