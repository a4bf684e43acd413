"""Joining puts to the queue of orders."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from drivers.link import LinkError
from iocs.preacc.logic import Order
from records import Bo, Group, Record, Refused


def completion(record: Record, *orders: Order) -> Awaitable[None] | None:
    """What a `write` function returns once it has queued orders.

    Only a put-callback waits for the station. A record that waits keeps just the last of the plain puts
    that arrive meanwhile, and orders would be lost or change places.
    """
    if record.notify is None:
        return None
    fates: list[asyncio.Future[str | None]] = []
    for order in orders:
        fates.append(fate := asyncio.get_running_loop().create_future())
        order.done = _settler(fate)
    return _all_confirmed(fates)


def _settler(fate: asyncio.Future[str | None]) -> Callable[[str | None], None]:
    return lambda error: None if fate.done() else fate.set_result(error)


async def _all_confirmed(fates: list[asyncio.Future[str | None]]) -> None:
    for fate in fates:
        if (error := await fate) is not None:
            raise LinkError(error)


def refusing(
    write: Callable[[Any], Awaitable[None] | None], note: Callable[[str], None]
) -> Callable[[Any], object]:
    """For a record that shows no state of the hardware: a failure fails the put, and leaves no alarm behind."""

    def refusal(error: Exception) -> Refused:
        note(f"refused: {error}")
        return Refused(str(error))

    async def wait(pending: Awaitable[None]) -> None:
        try:
            await pending
        except LinkError as error:
            raise refusal(error) from None

    def guarded(value: Any) -> object:
        try:
            pending = write(value)
        except (LinkError, ValueError) as error:
            raise refusal(error) from None
        return None if pending is None else wait(pending)

    return guarded


def add_button(
    pvs: Group,
    name: str,
    description: str,
    act: Callable[[Bo], Awaitable[None] | None],
    note: Callable[[str], None],
) -> None:
    """A record that acts each time 1 is written."""
    button = pvs.add(Bo, name, description, states=("Idle", "Go"), VAL=0, HIGH=0.2)
    button.attach(refusing(lambda value: act(button) if value else None, note))
