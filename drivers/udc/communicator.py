"""The message tree communicator (MTC): it polls the stations, and delivers their orders. No I/O."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Final, Protocol

from drivers.link import LinkError
from drivers.sdlc import protocol as sdlc
from drivers.sdlc.primary import Primary, State
from drivers.udc.protocol import CRG_SIZE, REPORT_HEADER, Code, Message, Rejected, decode

MAX_WAITING: Final = 64  # orders for one station
_QUICK_TRIES: Final = 3  # turns that an order gets at once, before it has to wait for the sweeps

Outcome = bytes | Rejected | LinkError
Done = Callable[[Outcome], None]


class Listener(Protocol):
    """Receives a station's reports, and is told of each poll that it missed."""

    def reported(self, crg: bytes, time: float) -> None:
        """The communication register as it was at `time`, or later."""

    def missed(self) -> None:
        """The station let a turn pass."""


class Station:
    """An order that is answered was applied once, after all earlier ones.

    One that ends in LinkError was applied once or not at all, and is never sent again.
    """

    def __init__(self, address: int, listener: Listener, retries: int) -> None:
        self._max_tries = retries + _QUICK_TRIES
        self.link = Primary(address, self._delivered, self._broken, self._max_tries)
        self._listener = listener
        self._orders: deque[tuple[Message, Done]] = deque()
        self._stalled = 0  # turns since the waiting orders last got a reply
        self._polled_at = 0.0
        self._cancel_after: int | None = None  # turns without a reply

    @property
    def eager(self) -> bool:
        """Whether it should have a turn now, ahead of the next sweep."""
        return bool(self._orders) and self._stalled < _QUICK_TRIES

    def order(self, message: Message, done: Done, *, priority: bool = False) -> None:
        """A `priority` order is taken however many wait."""
        if not self.link.connected:
            done(LinkError("the station is not connected"))
        elif len(self._orders) >= MAX_WAITING and not priority:
            done(LinkError(f"{MAX_WAITING} orders are waiting already"))
        else:
            self.link.send(message.encode())
            self._orders.append((message, done))

    def recall(self, done: Done) -> bool:
        """Free the place of the order given with `done`, if it was never sent. `done` is then not called."""
        for later, (_, each) in enumerate(reversed(self._orders)):
            if each is done and self.link.recall(later):
                del self._orders[-1 - later]
                if not self._orders:
                    self._stalled = 0
                return True
        return False

    def cancel(self, done: Done, *, at_once: bool = False) -> None:
        """That order is no longer wanted. If it still waits after the next turns, all are given up."""
        if any(each is done for _, each in self._orders):
            self._cancel_after = 0 if at_once or self._cancel_after == 0 else _QUICK_TRIES

    def poll(self, now: float) -> list[sdlc.Frame]:
        if not self._orders:
            self._cancel_after = None
        elif self._cancel_after is not None and self._stalled >= self._cancel_after:
            self._give_up("an order that waited was cancelled")
        self._polled_at = now
        if self._orders:
            self._stalled += 1
        return self.link.poll()

    def end_turn(self) -> None:
        if self.link.end_turn():
            self._listener.missed()
        if self._stalled > self._max_tries:
            self._give_up("no answer")

    def _give_up(self, reason: str) -> None:
        self._stalled, self._cancel_after = 0, None
        if self.link.state is State.BUSY and (count := self.link.withdraw()):
            for _, done in reversed([self._orders.pop() for _ in range(count)]):
                done(LinkError("the station is busy"))
        else:
            self.link.restart(reason)

    def _delivered(self, info: bytes) -> None:
        if len(info) == len(REPORT_HEADER) + CRG_SIZE and info.startswith(REPORT_HEADER):
            self._listener.reported(info[len(REPORT_HEADER) :], self._polled_at)
            return
        reply = decode(info)
        if reply is None or not self._orders or not _answers(reply, self._orders[0][0]):
            self.link.restart("it sent a reply that fits no order")
            return
        self._stalled = 0
        _, done = self._orders.popleft()
        done(Rejected(reply.detail) if reply.detail else reply.data)

    def _broken(self, reason: str) -> None:
        orders, self._orders, self._stalled = self._orders, deque(), 0
        for _, done in orders:
            done(LinkError(f"the link to the station broke: {reason}"))


def _answers(reply: Message, order: Message) -> bool:
    size = order.detail if order.code == Code.READ and not reply.detail else 0
    return (reply.code, reply.address, len(reply.data)) == (order.code, order.address, size)


class Communicator:
    """A sweep is `begin`, then `finish` or `abandon`. Each station has one bounded turn in it."""

    def __init__(self, retries: int) -> None:
        self.stations: dict[int, Station] = {}
        self.damaged = 0  # frames
        self._retries = retries
        self._polled: list[Station] = []

    def add(self, address: int, listener: Listener) -> Station:
        self.stations[address] = Station(address, listener, self._retries)
        return self.stations[address]

    def eager(self) -> list[Station]:
        return [station for station in self.stations.values() if station.eager]

    def begin(self, stations: Iterable[Station], now: float) -> str:
        """The signal that polls `stations`."""
        self._polled = list(stations)
        return sdlc.encode([frame for station in self._polled for frame in station.poll(now)])

    def finish(self, heard: str) -> None:
        frames, damaged = sdlc.decode(heard)
        self.damaged += damaged
        for frame in frames:
            if (station := self.stations.get(frame.address)) is not None:
                station.link.receive(frame)
        for station in self._polled:
            station.end_turn()

    def abandon(self, reason: str) -> None:
        """The brancher is out of reach. Orders fail now, rather than act when nobody expects them."""
        self.finish("")
        for station in self.stations.values():
            station.link.restart(reason)
