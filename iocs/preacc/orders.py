"""Joining puts to the queue of orders."""

from collections.abc import Awaitable, Callable
from typing import Any

from drivers.link import LinkError
from iocs.declare import refusing


def refuse_on_error(act: Callable[..., Awaitable[None] | None]) -> Callable[..., object]:
    """For a record that shows no state of the hardware, so that a failure leaves no alarm behind."""

    async def wait(pending: Awaitable[None]) -> None:
        with refusing(LinkError):
            await pending

    def call(*value: Any) -> object:
        with refusing(LinkError, ValueError):
            pending = act(*value)
        return None if pending is None else wait(pending)

    return call
