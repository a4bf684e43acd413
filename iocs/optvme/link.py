"""Connecting to a crate, and polling its boards."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final

from drivers.link import Address, LinkError, stay_connected
from drivers.optvme.boards import MasterRegister, Register
from drivers.optvme.client import CrateClient, connect
from drivers.optvme.protocol import Access, Outcome, Place, Result
from drivers.timing import ticks
from iocs.device_status import DeviceStatus
from iocs.optvme.config import Board
from records import Group, Severity, Status, Stringin

POLL_SECONDS: Final = 0.2
_RETRY_SECONDS: Final = 0.5

Image = Sequence[int]  # a board's registers, from the first on


class CrateLink:
    """Holds the connection to one crate, and polls its boards."""

    def __init__(self, address: Address) -> None:
        self.boards: list[BoardLink] = []
        self._address = address
        self._client: CrateClient | None = None
        # Held until a reply is shown, so that an older poll never overwrites the result of a write.
        self.turn = asyncio.Lock()

    @property
    def client(self) -> CrateClient:
        if self._client is None:
            raise LinkError("the crate does not answer")
        return self._client

    async def keep_polling(self) -> None:
        await stay_connected(partial(connect, self._address), self._poll, self._lose, _RETRY_SECONDS)

    async def _poll(self, client: CrateClient) -> None:
        self._client = client
        reads = [board.read_all for board in self.boards]
        async for _ in ticks(POLL_SECONDS):
            async with self.turn:
                # A master forgets its modes when the crate reboots or the master is changed.
                modes = [
                    mode for board in self.boards if not board.device_status.online for mode in board.mode()
                ]
                results = await client.access([*modes, *reads])
                for board, result in zip(self.boards, results[len(modes) :], strict=True):
                    board.show(result)

    def _lose(self, reason: str) -> None:
        self._client = None
        for board in self.boards:
            board.lost(f"crate: {reason}")


class BoardLink:
    """Gives each image of a board to its `watchers`, and None when the board is lost."""

    def __init__(self, pvs: Group, name: str, config: Board, crate: CrateLink) -> None:
        self.name = name
        self.config = config
        self.device_status = DeviceStatus(pvs, f"board {name}")
        self.watchers: list[Callable[[Image | None], None]] = []
        self.read_all = Access(config.place, 0, config.kind.readable_words)
        self._crate = crate
        self._state = pvs.add(Stringin, "LINK", "The link's mode, or why it is down", archive=True)
        crate.boards.append(self)

    def mode(self) -> list[Access]:
        config = self.config
        if config.kind.rio or not config.port:
            return []
        return [Access.write(Place(config.slot), MasterRegister.MODES + config.port - 1, config.is_writable)]

    def write(self, register: int, *words: int) -> Access:
        return Access.write(self.config.place, register, *words)

    async def send(
        self, accesses: Callable[[], Sequence[Access]], sent: Callable[[], object] | None = None
    ) -> list[tuple[int, ...]]:
        """Make accesses, call `sent`, and show the board as they leave it. Raises LinkError.

        `accesses` is called when it is their turn, so that they can build on the writes before them.
        """
        async with self._crate.turn:
            if not self.device_status.online:
                raise LinkError(f"{self.name}: {self._state.VAL}")
            try:
                *replies, image = await self._crate.client.demand([*accesses(), self.read_all])
            except LinkError as error:
                self.lost(str(error))
                raise
            if sent is not None:
                sent()
            self.show(Result(Outcome.OK, image))
            return replies

    def show(self, result: Result) -> None:
        config, image = self.config, result.words
        if result.outcome is not Outcome.OK:
            self.lost(result.outcome.text)
        elif image[Register.ID] != config.kind.id:
            self.lost(f"not a {config.type}")
        elif image[Register.RANGE] != config.range:
            self.lost(f"jumper at {image[Register.RANGE]} V, not {config.range} V")
        else:
            for watcher in self.watchers:
                watcher(image)
            if not self.device_status.online:
                linked = "read-write" if config.is_writable else "read-only"
                self._state.set(linked if config.port else "on the VMEbus")
                self.device_status.good()

    def lost(self, reason: str) -> None:
        self.device_status.error()
        self.device_status.lost(reason)
        if self._state.SEVR != Severity.MAJOR or reason[:39] != self._state.VAL:
            self._state.set(reason[:39], Severity.MAJOR, Status.COMM)
        for watcher in self.watchers:
            watcher(None)
