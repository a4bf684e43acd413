"""Magnets, and the remote boards behind them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final

from drivers.optvme.boards import PATTERN_BANKS, BoardType
from opi.display import style
from opi.display.layout import Block, column, grid, panel, row, space, wrapped
from opi.display.plots import Axis, Trace, plot, trend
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

TOP: Final = "optvme.bob"
_MAGNET: Final = "optvme_magnet.bob"
_BOARDS: Final = "optvme_boards.bob"
_TITLE: Final = "Linac magnets"
_ROWS: Final = 16
_BANKS: Final = {"ai": "Analog in", "ao": "Analog out", "di": "Digital in", "do": "Digital out"}
_INPUTS: Final = ("ai", "di")
_OUTPUTS: Final = ("ao", "do")
_PV: Final = "OPT:$(B):"


@dataclass(frozen=True)
class BoardView:
    """What the screens need to know of one remote board."""

    name: str
    kind: BoardType
    place: str
    is_writable: bool
    users: Mapping[tuple[str, int], str]  # the device on a bank ("ao") and channel

    @property
    def layout(self) -> tuple[str, bool, frozenset[tuple[str, int]]]:
        """Boards that are alike in this share a screen."""
        return self.kind.name, self.is_writable, frozenset(each for each in self.users if each[0] in _OUTPUTS)

    @property
    def macros(self) -> dict[str, str]:
        """Each input has one, even if it is free, or Phoebus would show the default's device."""
        inputs = ((bank, n) for bank in _INPUTS for n in range(1, getattr(self.kind, bank) + 1))
        users = {**dict.fromkeys(inputs, "-"), **self.users}
        return {"B": self.name, "PLACE": self.place} | {_macro(*each): user for each, user in users.items()}


def _macro(bank: str, channel: int) -> str:
    return f"{bank.upper()}{channel}"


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
    alike = _by_file(boards)
    files = {board.name: file for file, some in alike.items() for board in some}
    overview = _tables("Remote boards", board_titles, [_board_row(each, files[each.name]) for each in boards])
    overview = column(overview, panel("Log", long_text("OPT:LOG", overview.width - 20, 64)))
    return [
        Screen(TOP, _TITLE, body, summary=summary),
        *([_magnet_screen(magnets[0])] if magnets else []),
        Screen(_BOARDS, "Remote boards", overview, up=((_TITLE, TOP),)),
        *(_board_screen(file, some) for file, some in alike.items()),
    ]


def _by_file(boards: Sequence[BoardView]) -> dict[str, list[BoardView]]:
    """A type has one screen, and another for each further way in which its outputs are wired."""
    layouts: dict[object, list[BoardView]] = {}
    for board in boards:
        layouts.setdefault(board.layout, []).append(board)
    seen: Counter[str] = Counter()
    files = {}
    for alike in layouts.values():
        seen[kind := alike[0].kind.name] += 1
        files[f"optvme_{kind}{f'_{seen[kind]}' if seen[kind] > 1 else ''}.bob"] = alike
    return files


def _tables(title: str, titles: Sequence[str], rows: Sequence[Sequence[Block]]) -> Block:
    head = headings(*titles)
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


def _board_row(board: BoardView, file: str) -> list[Block]:
    pv = f"OPT:{board.name}:"
    return [
        link(board.name, file, board.macros, width=90), label(board.kind.name), label(board.place),
        lamp(pv + "ONLINE", off=style.MAJOR), status(pv + "LINK", 200), readout(pv + "ERRORS", 60),
    ]  # fmt: skip


def _board_screen(file: str, alike: Sequence[BoardView]) -> Screen:
    board, kind = alike[0], alike[0].kind
    place = label("$(PLACE)", max(style.BODY.width_of(each.place) for each in alike))
    state = row(place, status(_PV + "LINK", 240), label("Errors"), readout(_PV + "ERRORS", 70))
    width = max((style.BODY.width_of(user) for each in alike for user in each.users.values()), default=0)
    banks = [_bank(board, bank, width) for bank in _BANKS if getattr(kind, bank)]
    parts = [
        panel("Link", state),
        wrapped(banks, 4),
        row(*(_pattern(board, n + 1) for n in range(kind.patterns))),
    ]
    free = kind.ao + kind.do - sum(bank in _OUTPUTS for bank, _ in board.users)
    if free and board.is_writable and not kind.rio:
        parts.append(
            panel("Strobe", row(choice(_PV + "HOLD"), command("Put out loaded values", _PV + "STROBE")))
        )
    up = ((_TITLE, TOP), ("Boards", _BOARDS))
    return Screen(file, f"$(B) ({kind.name})", column(*parts), board.macros, up)


def _bank(board: BoardView, bank: str, user_width: int) -> Block:
    shape = Format.HEX if bank[0] == "d" else None
    rows = []
    for channel in range(1, getattr(board.kind, bank) + 1):
        name = _macro(bank, channel)
        pv, user = _PV + name, label(f"$({name})", user_width) if user_width else space()
        cells = [label(str(channel))]
        if bank in _INPUTS:
            cells += [readout(pv, 90, format=shape, precision=4), user]
        else:
            setpoint = entry(pv + "_SP", 90, format=shape, precision=4) if board.is_writable else space()
            cells.append(user if (bank, channel) in board.users else setpoint)
            if not board.kind.rio:
                cells.append(readout(pv + "_RB", 90, format=shape, precision=4))
        rows.append(cells)
    return panel(_BANKS[bank], grid(rows))


def _pattern(board: BoardView, channel: int) -> Block:
    pv = f"{_PV}CH{channel}:"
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
