"""Joining puts to the queue of orders."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from drivers.link import LinkError, PendingWrite
from iocs.declare import refusing
from iocs.preacc.logic import Order
from records import Record


def completion(record: Record, *orders: Order) -> Awaitable[None] | None:
    """What a `write` function returns once it has queued orders.

    Only a put-callback waits for the station. A record that waits keeps just the last of the plain puts
    that arrive meanwhile, and orders would be lost or change places.
    """
    if record.notify is None:
        return None
    writes = [PendingWrite() for _ in orders]
    for order, write in zip(orders, writes, strict=True):
        order.done = write.settle
    return _all_confirmed(writes)


async def _all_confirmed(writes: Sequence[PendingWrite]) -> None:
    for write in writes:
        await write.confirmed()


def refuse_on_error(
    act: Callable[..., Awaitable[None] | None], note: Callable[[str], None]
) -> Callable[..., object]:
    """For a record that shows no state of the hardware, so that a failure leaves no alarm behind."""

    async def wait(pending: Awaitable[None]) -> None:
        with refusing(LinkError, note=note):
            await pending

    def call(*value: Any) -> object:
        with refusing(LinkError, ValueError, note=note):
            pending = act(*value)
        return None if pending is None else wait(pending)

    return call
