"""The [optvme] table of the facility file."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.optvme.boards import BOARD_TYPES, OPT_PORTS, RIO_ADDRESSES, BoardType
from drivers.optvme.protocol import Place
from iocs.config import DeviceAddress, NamePart, Table


def _board_type(name: str) -> str:
    if name not in BOARD_TYPES:
        raise ValueError(f"expected one of {', '.join(BOARD_TYPES)}")
    return name


def _device_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_:-]{1,40}", text):
        raise ValueError("expected a name of 1 to 40 letters, digits, _, - or :")
    return text


def _not_zero(factor: float) -> float:
    if factor == 0:
        raise ValueError("expected a number other than 0")
    return factor


DeviceName = Annotated[str, AfterValidator(_device_name)]


class Crate(Table):
    """Where a VME crate is reached, unless it is simulated."""

    address: DeviceAddress | None = None


class Board(Table):
    """A remote board's type, options and place in a crate."""

    type: Annotated[str, AfterValidator(_board_type)]
    crate: NamePart
    slot: int = Field(ge=1, le=21)  # its master's, or its own in debug mode
    port: int = Field(ge=0, le=RIO_ADDRESSES)  # 0 in debug mode
    range: int = 10
    read_only: bool = False
    # Jumpers, which matter only to the simulator.
    differential: bool = True
    external_trigger: bool = False

    @property
    def kind(self) -> BoardType:
        return BOARD_TYPES[self.type]

    @property
    def place(self) -> Place:
        return Place(self.slot, self.port)

    @property
    def is_writable(self) -> bool:
        return self.kind.has_outputs and not self.read_only

    @model_validator(mode="after")
    def _fits_its_type(self) -> Self:
        kind = self.kind
        first, last = (1, RIO_ADDRESSES - kind.addresses + 1) if kind.rio else (0, OPT_PORTS)
        if not first <= self.port <= last:
            raise ValueError(f"expected a port from {first} to {last} for a {self.type}")
        if self.range not in kind.ranges:
            raise ValueError(f"expected a range of {' or '.join(map(str, kind.ranges))} for a {self.type}")
        return self


class Wiring(Table):
    """The board and channel to which a device is connected."""

    board: NamePart
    channel: int = Field(ge=1, le=16)


class Magnet(Wiring):
    """A supply on the AO, AI, DO and DI of one channel: amperes = volts × amps_per_volt + offset."""

    amps_per_volt: Annotated[float, AfterValidator(_not_zero)]
    offset: float = 0.0
    limits: tuple[float, float] | None = None

    def amps(self, volts: float) -> float:
        return volts * self.amps_per_volt + self.offset

    def volts(self, amps: float) -> float:
        return (amps - self.offset) / self.amps_per_volt

    def reach(self, full_scale: float) -> tuple[float, float]:
        low, high = sorted((self.amps(-full_scale), self.amps(full_scale)))
        return low, high


class Sensor(Wiring):
    """An analog input: value = volts × per_volt + offset."""

    per_volt: Annotated[float, AfterValidator(_not_zero)] = 1.0
    offset: float = 0.0
    units: str = Field(default="V", max_length=7)
    description: str = Field(default="", max_length=40)


class Selector(Wiring):
    """A state's number goes out on a DO port, and comes back on the DI port of the same channel."""

    states: tuple[Annotated[str, Field(min_length=1, max_length=25)], ...] = Field(
        min_length=2, max_length=16
    )
    description: str = Field(default="", max_length=30)


Bank = Literal["ai", "ao", "di", "do"]
_NEEDS: dict[type[Wiring], tuple[Bank, ...]] = {
    Magnet: ("ai", "ao", "di", "do"),
    Sensor: ("ai",),
    Selector: ("di", "do"),
}


class OptVmeConfig(Table):
    """The crates, their remote boards, and the devices wired to them."""

    crates: dict[NamePart, Crate] = Field(min_length=1, max_length=100)
    boards: dict[NamePart, Board] = Field(min_length=1, max_length=2000)
    magnets: dict[DeviceName, Magnet] = {}
    sensors: dict[DeviceName, Sensor] = {}
    selectors: dict[DeviceName, Selector] = {}

    def wiring(self) -> Iterator[tuple[str, Wiring]]:
        for table in (self.magnets, self.sensors, self.selectors):
            yield from table.items()

    def place_of(self, board: str) -> list[object]:
        """What tells a board from other hardware, for saved state."""
        config = self.boards[board]
        return [self.crates[config.crate].address or config.crate, config.slot, config.port, config.type]

    def wired_channels(self) -> dict[tuple[str, Bank, int], str]:
        """The device on each board, bank and channel that has one. Raises ValueError."""
        users: dict[tuple[str, Bank, int], str] = {}
        for name, wiring in self.wiring():
            if (board := self.boards.get(wiring.board)) is None:
                raise ValueError(f"{name} is on the board {wiring.board}, which is not in optvme.boards")
            for bank in _NEEDS[type(wiring)]:
                where = f"{bank.upper()} {wiring.channel} of {wiring.board}"
                if wiring.channel > getattr(board.kind, bank):
                    raise ValueError(f"{name} needs {where}, which a {board.type} does not have")
                if bank == "do" and board.read_only:
                    raise ValueError(f"{name} needs {where}, which is read-only")
                if (other := users.setdefault((wiring.board, bank, wiring.channel), name)) != name:
                    raise ValueError(f"{other} and {name} are both on {where}")
        return users

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        families: dict[tuple[str, int], tuple[object, str]] = {}
        taken: dict[tuple[str, int, int], str] = {}
        for name, board in self.boards.items():
            if board.crate not in self.crates:
                raise ValueError(
                    f"the board {name} is in the crate {board.crate}, which is not in optvme.crates"
                )
            where = f"slot {board.slot} of {board.crate}"
            family = board.kind.rio if board.port else name
            first_family, other = families.setdefault((board.crate, board.slot), (family, name))
            if first_family != family:
                raise ValueError(f"the boards {other} and {name} cannot share {where}")
            for port in range(board.port, board.port + board.kind.addresses):
                if (other := taken.setdefault((board.crate, board.slot, port), name)) != name:
                    raise ValueError(f"the boards {other} and {name} are both on port {port} in {where}")
        return self

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        self.wired_channels()
        for name, magnet in self.magnets.items():
            low, high = magnet.reach(self.boards[magnet.board].range)
            if magnet.limits is not None and not low <= magnet.limits[0] < magnet.limits[1] <= high:
                raise ValueError(f"expected the limits of {name} to rise, between {low:g} and {high:g} A")
        return self
