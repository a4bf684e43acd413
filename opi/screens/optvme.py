"""Magnets, and the remote boards behind them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final

from drivers.optvme.boards import PATTERN_BANKS, BoardType
from opi import style
from opi.layout import Block, column, grid, panel, row, space, wrapped
from opi.plots import Axis, Trace, plot, trend
from opi.screen import Screen
from opi.widgets import Format, choice, command, entry, heading, label, lamp, link, menu, readout, status

TOP: Final = "optvme.bob"
_MAGNET: Final = "optvme_magnet.bob"
_BOARDS: Final = "optvme_boards.bob"
_TITLE: Final = "Linac magnets"
_ROWS: Final = 16


@dataclass(frozen=True)
class BoardView:
    name: str
    kind: BoardType
    place: str
    is_writable: bool
    users: Mapping[tuple[str, int], str]  # the device on a bank ("ao") and channel

    @property
    def file(self) -> str:
        return f"optvme_board_{self.name}.bob"


def screens(
    magnets: Sequence[str], selectors: Sequence[str], sensors: Sequence[str], boards: Sequence[BoardView]
) -> list[Screen]:
    switches = [
        row(label(name), menu(f"{name}_SP"), status(f"{name}_RB", 110), space(12)) for name in selectors
    ]
    readings = [row(label(name), readout(name), space(12)) for name in sensors]
    head = panel("Linac", wrapped([*switches, *readings, link("Remote boards", _BOARDS)], 4))
    body = column(
        head, _tables("Supplies", ("", "Setpoint", "Measured", "Status"), [*map(_magnet_row, magnets)])
    )
    shown = [*((name, f"{name}_RB") for name in selectors), *((name, name) for name in sensors)]
    summary = grid([label(name), status(pv, 110)] for name, pv in shown[:3])
    board_titles = ("", "Type", "Crate, slot.port", "", "Link", "Errors")
    overview = _tables("Remote boards", board_titles, [*map(_board_row, boards)])
    return [
        Screen(TOP, _TITLE, body, summary=summary),
        *([_magnet_screen(magnets[0])] if magnets else []),
        Screen(_BOARDS, "Remote boards", overview, up=((_TITLE, TOP),)),
        *map(_board_screen, boards),
    ]


def _tables(title: str, titles: Sequence[str], rows: Sequence[Sequence[Block]]) -> Block:
    head = [heading(each) if each else space() for each in titles]
    parts = [grid([head, *rows[first : first + _ROWS]]) for first in range(0, len(rows), _ROWS)]
    return panel(title, wrapped(parts, 3, gap=24))


def _magnet_row(name: str) -> list[Block]:
    opener = link(name, _MAGNET, {"P": name}, width=110)
    return [
        opener,
        entry(f"{name}:I_SP", 95),
        readout(f"{name}:I_RB", 95, precision=3),
        status(f"{name}:STATUS", 70),
    ]


def _magnet_screen(first: str) -> Screen:
    controls = row(
        label("Setpoint"), entry("$(P):I_SP"), label("Measured"), readout("$(P):I_RB"), space(12),
        choice("$(P):ON", 120, confirm="Switch $(P)? This moves the beam."), status("$(P):STATUS", 80),
    )  # fmt: skip
    traces = [Trace("Setpoint", "$(P):I_SP"), Trace("Measured", "$(P):I_RB")]
    body = panel("Supply", column(controls, trend(760, 300, [Axis("Current (A)")], traces)))
    return Screen(_MAGNET, "Magnet $(P)", body, macros={"P": first}, up=((_TITLE, TOP),))


def _board_row(board: BoardView) -> list[Block]:
    pv = f"OPT:{board.name}:"
    return [
        link(board.name, board.file, width=90), label(board.kind.name), label(board.place),
        lamp(pv + "ONLINE", off=style.MAJOR), status(pv + "LINK", 200), readout(pv + "ERRORS", 60),
    ]  # fmt: skip


def _board_screen(board: BoardView) -> Screen:
    pv, kind = f"OPT:{board.name}:", board.kind
    state = row(label(board.place), status(pv + "LINK", 240), label("Errors"), readout(pv + "ERRORS", 70))
    banks = [
        _bank(board, bank, title, getattr(kind, bank))
        for bank, title in (
            ("ai", "Analog in"),
            ("ao", "Analog out"),
            ("di", "Digital in"),
            ("do", "Digital out"),
        )
        if getattr(kind, bank)
    ]
    parts = [
        panel("Link", state),
        wrapped(banks, 4),
        row(*(_pattern(board, n + 1) for n in range(kind.patterns))),
    ]
    free = kind.ao + kind.do - sum(bank in ("ao", "do") for bank, _ in board.users)
    if free and board.is_writable and not kind.rio:
        parts.append(
            panel("Strobe", row(choice(pv + "HOLD"), command("Put out loaded values", pv + "STROBE")))
        )
    up = ((_TITLE, TOP), ("Boards", _BOARDS))
    return Screen(board.file, f"{board.name} ({kind.name})", column(*parts), up=up)


def _bank(board: BoardView, bank: str, title: str, count: int) -> Block:
    shape = Format.HEX if bank[0] == "d" else None
    rows = []
    for channel in range(1, count + 1):
        pv, user = f"OPT:{board.name}:{bank.upper()}{channel}", board.users.get((bank, channel))
        cells = [label(str(channel))]
        if bank[1] == "i":
            cells += [readout(pv, 90, format=shape, precision=4), label(user) if user else space()]
        else:
            setpoint = entry(pv + "_SP", 90, format=shape, precision=4) if board.is_writable else space()
            cells.append(label(user) if user else setpoint)
            if not board.kind.rio:
                cells.append(readout(pv + "_RB", 90, format=shape, precision=4))
        rows.append(cells)
    return panel(title, grid(rows))


def _pattern(board: BoardView, channel: int) -> Block:
    pv = f"OPT:{board.name}:CH{channel}:"
    output = row(label("Output"), readout(pv + "OUT_RB"))
    if not board.is_writable:
        return panel(f"Channel {channel}", output)
    controls = row(
        choice(pv + "RUN"), label("Waveform"), entry(pv + "BANK_SP", 40), label("Rate"), entry(pv + "RATE_SP")
    )
    traces = [Trace(str(bank), f"{pv}WAVE{bank}_VIEW") for bank in range(1, PATTERN_BANKS + 1)]
    return panel(
        f"Channel {channel}",
        column(controls, output, plot(520, 280, Axis("Degrees of one turn", (0, 360)), [Axis("V")], traces)),
    )
