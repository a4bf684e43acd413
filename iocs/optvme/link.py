"""Connecting to a crate, polling its boards, and giving them their orders."""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Final

from drivers.link import Address, LinkError, stay_connected
from drivers.optvme.boards import MasterRegister, Register
from drivers.optvme.client import TIMEOUT, CrateClient, connect
from drivers.optvme.protocol import Access, Outcome, Place, Result
from drivers.timing import at_most
from iocs.device_status import TASK_FAILED, DeviceStatus
from iocs.meaning import interlock
from iocs.operator_log import OperatorLog
from iocs.optvme.config import Board
from iocs.orders import Order, OrderQueue
from records import Group, Refused, Severity, Status, Stringin
from records.core import clock

POLL_SECONDS: Final = 0.2
DEADLINE: Final = TIMEOUT + 0.5
_RETRY_SECONDS: Final = 0.5

Image = Sequence[int]  # a board's registers, from the first on


@dataclass
class Job:
    """What an order sends, and how it is judged. Jobs with the same `wanted` repeat each other.

    `accesses` is called when it is their turn, so that they can build on the writes before them. `judge` gets
    each image that is read after them, until it has ended the order.
    """

    wanted: object
    accesses: Callable[[], Sequence[Access]] = field(compare=False)
    judge: Callable[[Order["Job"], Image], object] = field(compare=False)
    results: Sequence[Result] = field(default=(), compare=False)  # of the accesses, once they were made
    sent_at: float = field(default=0.0, compare=False)

    @property
    def failure(self) -> Outcome | None:
        return next((outcome for outcome, _ in self.results if outcome is not Outcome.OK), None)

    @property
    def why_not(self) -> str:
        """For an order that the board's registers do not show."""
        return "the board did not do it" if self.failure is None else self.failure.text


class CrateLink:
    """Holds the connection to one crate. One task makes all exchanges, so no reading overtakes a write."""

    def __init__(self, address: Address) -> None:
        self.boards: list[BoardLink] = []
        self._address = address
        self._unsent: deque[tuple[BoardLink, Order[Job]]] = deque()
        self._ordered = asyncio.Event()

    def enqueue(self, board: "BoardLink", order: Order[Job]) -> None:
        self._unsent.append((board, order))
        self._ordered.set()

    async def keep_polling(self) -> None:
        try:
            await stay_connected(partial(connect, self._address), self._serve, self._lose, _RETRY_SECONDS)
        except Exception:
            self._lose(TASK_FAILED)
            raise

    async def _serve(self, client: CrateClient) -> None:
        while True:
            due = clock.monotonic() + POLL_SECONDS
            await self._poll(client)
            due = max(due, clock.monotonic() + POLL_SECONDS / 2)  # slow boards leave time for orders too
            while (left := due - clock.monotonic()) > 1e-3:
                if self._unsent:
                    await self._send(client, *self._unsent.popleft())
                else:
                    self._ordered.clear()
                    async with at_most(left):
                        await self._ordered.wait()

    async def _poll(self, client: CrateClient) -> None:
        # A master forgets its modes when the crate reboots or the master is changed.
        offline = [board for board in self.boards if not board.device_status.online]
        modes = [mode for board in offline for mode in board.mode()]
        reads = [*(board.read_life for board in offline), *(board.read_all for board in self.boards)]
        results = (await _exchange(client, [*modes, *reads]))[len(modes) :]
        for board, result in zip(offline, results, strict=False):
            board.life = result.words[0] if result.words else 0
        for board, result in zip(self.boards, results[len(offline) :], strict=True):
            board.show(result)

    async def _send(self, client: CrateClient, board: "BoardLink", order: Order[Job]) -> None:
        if order.is_open:
            job = order.value
            *job.results, image = await _exchange(client, [*job.accesses(), board.read_all])
            order.attempts, job.sent_at = 1, clock.monotonic()
            board.show(image)

    def _lose(self, reason: str) -> None:
        self._unsent.clear()
        for board in self.boards:
            board.lost(f"crate: {reason}")


async def _exchange(client: CrateClient, accesses: Sequence[Access]) -> list[Result]:
    asked = clock.monotonic()
    results = await client.access(accesses)
    if clock.monotonic() - asked > DEADLINE:
        raise LinkError("the reply is too old")
    return results


class BoardLink:
    """Gives each image of a board to its `watchers`, and None when the board is lost."""

    def __init__(self, pvs: Group, name: str, config: Board, crate: CrateLink, log: OperatorLog) -> None:
        self.name = name
        self.config = config
        self.device_status = DeviceStatus(pvs, f"board {name}", log, deadline=DEADLINE)
        self.orders: OrderQueue[Job] = OrderQueue(log.note)
        self.watchers: list[Callable[[Image | None], None]] = []
        self.image: Image = ()  # the latest
        self.life = 0
        self.read_all = Access(config.place, 0, config.kind.readable_words)
        self.read_life = Access(config.place, Register.LIFE, 1)
        self._crate = crate
        self._state = interlock(pvs.add(Stringin, "LINK", "The link's mode, or why it is down", archive=True))
        self.device_status.on_loss(self._on_loss)
        crate.boards.append(self)

    def mode(self) -> list[Access]:
        config = self.config
        if config.kind.rio or not config.port:
            return []
        return [Access.write(Place(config.slot), MasterRegister.MODES + config.port - 1, config.is_writable)]

    def write(self, register: int, *words: int) -> Access:
        return Access.write(self.config.place, register, *words)

    def submit(self, subject: Hashable, text: str, job: Job) -> Order[Job]:
        """Raises Refused during an outage: no order is kept for later."""
        if not self.device_status.online:
            raise Refused(f"board {self.name}: {self._state.VAL or 'not read yet'}")
        order = self.orders.submit(subject, job, text)
        self._crate.enqueue(self, order)
        return order

    def show(self, result: Result) -> None:
        config, image = self.config, result.words
        if result.outcome is not Outcome.OK:
            self.lost(result.outcome.text)
        elif image[Register.ID] != config.kind.id:
            self.lost(f"not a {config.type}")
        elif image[Register.RANGE] != config.range:
            self.lost(f"jumper at {image[Register.RANGE]} V, not {config.range} V")
        elif image[Register.LIFE] == self.life != 0:
            self.lost("its life counter stands still")
        else:
            self._accept(image)

    def _accept(self, image: Image) -> None:
        config, self.image, self.life = self.config, image, image[Register.LIFE]
        if not self.device_status.online:
            linked = "read-write" if config.is_writable else "read-only"
            self._state.set(linked if config.port else "on the VMEbus")
        for watcher in self.watchers:
            watcher(image)
        self.device_status.good()
        for order in self.orders:
            if order.attempts:
                order.value.judge(order, image)

    def lost(self, reason: str) -> None:
        self.device_status.error()
        self.device_status.lost(reason)

    def _on_loss(self, reason: str, status: Status) -> None:
        if self._state.SEVR != Severity.MAJOR or reason[:39] != self._state.VAL:
            self._state.set(reason[:39], Severity.MAJOR, Status.COMM)
        self.orders.lose_all(reason)
        for watcher in self.watchers:
            watcher(None)
