"""Orders to a device. Each ends once: confirmed by a later reading, refused, superseded or lost.

There is no I/O and no clock here. The device's logic takes orders from the queue, and says how they ended.
"""

import asyncio
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from enum import Enum
from typing import Any, Generic, TypeVar

from drivers.link import LinkError
from records import Refused

T = TypeVar("T")

Done = Callable[[str | None], object]  # gets the reason for failure, or None


class Outcome(Enum):
    """How an order ended. The values are the words of the log."""

    CONFIRMED = "confirmed"
    REFUSED = "refused"  # the device did not do it, and is as it was
    SUPERSEDED = "superseded"  # by a later order or an event. It may have acted first.
    LOST = "failed"  # nobody knows whether the device did it


class LoggedRefusal(Refused):
    """A refusal that is already in the operator's log."""


class OrderLost(LinkError):
    """The end of a lost order, which is already in the operator's log."""


class Order(Generic[T]):
    """Return it from a `write` function: the put completes when the order ends, and fails unless it is confirmed."""

    def __init__(
        self, subject: Hashable, value: T, text: str, on_end: Callable[["Order[T]"], object]
    ) -> None:
        self.subject = subject
        self.value = value
        self.text = text
        self.attempts = 0  # for the logic to count how often it was sent
        self.outcome: Outcome | None = None
        self.reason = ""
        self._listeners: list[Callable[[Order[T]], object]] = [on_end]
        self._repeats: list[Order[T]] = []  # the older orders that end with this one, oldest first

    @property
    def is_open(self) -> bool:
        """Check it before each send and each repeat: an order may end at any await."""
        return self.outcome is None

    def confirm(self) -> None:
        """Only on a reading that was asked for after the order was given, and after it was last sent."""
        self.end(Outcome.CONFIRMED)

    def refuse(self, reason: str) -> None:
        self.end(Outcome.REFUSED, reason)

    def lose(self, reason: str) -> None:
        self.end(Outcome.LOST, reason)

    def end(self, outcome: Outcome, reason: str = "") -> None:
        """Only the first end counts."""
        if self.outcome is None:
            self.outcome, self.reason = outcome, reason
            for listener in self._listeners:
                listener(self)

    def when_ended(self, done: Done) -> None:
        """Call back at the end, or at once if it has ended."""

        def tell(order: Order[T]) -> None:
            done(None if order.outcome is Outcome.CONFIRMED else order.reason)

        if self.is_open:
            self._listeners.append(tell)
        else:
            tell(self)

    def __await__(self) -> Generator[Any, None, None]:
        """Raises OrderLost, which alarms a record, or LoggedRefusal, which gives it back its old value."""
        if self.is_open:
            ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self.when_ended(lambda _: None if ended.done() else ended.set_result(None))
            yield from ended
        if self.outcome is Outcome.LOST:
            raise OrderLost(self.reason)
        if self.outcome is not Outcome.CONFIRMED:
            raise LoggedRefusal(self.reason)


class OrderQueue(Generic[T]):
    """The open orders of one device, oldest first, with at most one for each subject.

    A subject is what orders compete for, such as a switch or a limit. `note` logs each that is not confirmed.
    """

    def __init__(self, note: Callable[[str], object]) -> None:
        self._note = note
        self._open: list[Order[T]] = []

    def __iter__(self) -> Iterator[Order[T]]:
        """Safe while orders end: one that ends meanwhile is left out."""
        return (order for order in tuple(self._open) if order.is_open)

    def __len__(self) -> int:
        return len(self._open)

    def get(self, subject: Hashable) -> Order[T] | None:
        return next((order for order in self._open if order.subject == subject), None)

    def submit(
        self,
        subject: Hashable,
        value: T,
        text: str,
        *,
        cancels: Iterable[Hashable] = (),
        urgent: bool = False,
    ) -> Order[T]:
        """The latest order wins: it supersedes that of its subject, and those of the subjects that it `cancels`.

        One that repeats the open order ends together with it, as the new order does. `urgent` goes to the front.
        Call this in the `write` function itself, not after an await, so that orders keep the order of the puts.
        """
        order = Order(subject, value, text, self._ended)
        if (older := self.get(subject)) is not None and older.value == value:
            self._open.remove(older)
            order._repeats, older._repeats = older._repeats, []
            order._repeats.append(older)
        for each in (subject, *cancels):
            self.cancel(each, f"a later order came: {text}")
        self._open.insert(0 if urgent else len(self._open), order)
        return order

    def refused(self, text: str, value: T, reason: str, outcome: Outcome = Outcome.REFUSED) -> Order[T]:
        """An order that cannot even be queued. It supersedes nothing."""
        order = Order(None, value, text, lambda _: self._note(f"{text} refused: {reason}"))
        order.end(outcome, reason)
        return order

    def cancel(self, subject: Hashable, reason: str) -> None:
        """For an event that makes an order wrong, as a new trip does a waiting reset."""
        if (order := self.get(subject)) is not None:
            order.end(Outcome.SUPERSEDED, reason)

    def lose_all(self, reason: str) -> None:
        """The device is lost. No order may act when it comes back."""
        for order in self:
            order.lose(reason)

    def _ended(self, order: Order[T]) -> None:
        if order in self._open:
            self._open.remove(order)
            if order.outcome is not None and order.outcome is not Outcome.CONFIRMED:
                self._note(f"{order.text} {order.outcome.value}: {order.reason}")
        for older in order._repeats:
            older.end(order.outcome or Outcome.LOST, order.reason)
