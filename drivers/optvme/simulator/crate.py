"""A crate's slots, and the masters that lead from them to remote boards."""

from collections.abc import Sequence
from typing import Protocol

from drivers.optvme.boards import (
    OPT_MASTER_ID,
    OPT_PORTS,
    READ_ONLY_CYCLE,
    READ_WRITE_CYCLE,
    RIO_MASTER_ID,
    MasterRegister,
)
from drivers.optvme.protocol import Access, Outcome, Place, Result
from drivers.optvme.simulator.boards import Refusal, RemoteBoard


class Module(Protocol):
    """Both raise Refusal."""

    def read(self, register: int, count: int) -> tuple[int, ...]: ...

    def write(self, register: int, words: tuple[int, ...]) -> None: ...


def window(registers: Sequence[int], register: int, count: int) -> tuple[int, ...]:
    if register + count > len(registers):
        raise Refusal(Outcome.BAD_REGISTER)
    return tuple(registers[register : register + count])


class Master:
    """An OPT-VME master, or a RIO master, whose links are always read-write."""

    def __init__(self, rio: bool) -> None:
        self.rio = rio
        self.boards: dict[int, RemoteBoard] = {}
        self._modes = [0] * OPT_PORTS

    def reset(self) -> None:
        self._modes = [0] * OPT_PORTS

    def link(self, port: int) -> Outcome:
        board = self.boards.get(port)
        if board is None or board.fibre_cut:
            return Outcome.NO_LINK
        return Outcome.DEBUG_MODE if board.debug else Outcome.OK

    def is_writable(self, port: int) -> bool:
        return self.rio or bool(self._modes[port - 1])

    def seconds(self, port: int) -> float:
        if self.rio:
            return self.boards[port].kind.response_seconds
        return READ_WRITE_CYCLE if self.is_writable(port) else READ_ONLY_CYCLE

    def read(self, register: int, count: int) -> tuple[int, ...]:
        links = sum((self.link(n + 1) is Outcome.OK) << n for n in range(OPT_PORTS))
        return window([RIO_MASTER_ID] if self.rio else [OPT_MASTER_ID, links, *self._modes], register, count)

    def write(self, register: int, words: tuple[int, ...]) -> None:
        first = register - MasterRegister.MODES
        if self.rio or not 0 <= first <= OPT_PORTS - len(words):
            raise Refusal(Outcome.BAD_REGISTER)
        self._modes[first : first + len(words)] = words


class Crate:
    """A simulated VME crate, which routes each access to its board."""

    def __init__(self) -> None:
        self.slots: dict[int, Module] = {}

    def install(self, place: Place, board: RemoteBoard) -> None:
        """Link a board to a master, which comes with its first board, or put it on the bus in debug mode."""
        if place.port == 0:
            board.debug = True
            self.slots[place.slot] = board
            return
        master = self.slots.setdefault(place.slot, Master(board.kind.rio))
        assert isinstance(master, Master)
        master.boards[place.port] = board

    def reset(self) -> None:
        """What a reboot does. Remote boards have their own power, and notice nothing."""
        for module in self.slots.values():
            if isinstance(module, Master):
                module.reset()

    def linked(self, place: Place) -> RemoteBoard | None:
        master = self.slots.get(place.slot)
        if isinstance(master, Master) and master.link(place.port) is Outcome.OK:
            return master.boards[place.port]
        return None

    def handle(self, access: Access) -> tuple[Result, float]:
        """The result, and the seconds for which it keeps a link busy."""
        try:
            module, seconds = self._reach(access)
            if access.words is None:
                return Result(Outcome.OK, module.read(access.register, access.count)), seconds
            module.write(access.register, access.words)
        except Refusal as refusal:
            return Result(refusal.outcome), 0.0
        return Result(Outcome.OK), seconds

    def _reach(self, access: Access) -> tuple[Module, float]:
        slot, port = access.place
        module = self.slots.get(slot)
        if module is None or (isinstance(module, RemoteBoard) and not module.debug):
            raise Refusal(Outcome.EMPTY_SLOT)
        if port == 0:
            return module, 0.0
        if not isinstance(module, Master):
            raise Refusal(Outcome.NO_LINK)
        if (link := module.link(port)) is not Outcome.OK:
            raise Refusal(link)
        if access.words is not None and not module.is_writable(port):
            raise Refusal(Outcome.READ_ONLY)
        return module.boards[port], module.seconds(port)
