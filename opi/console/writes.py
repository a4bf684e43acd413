"""Writing for an operator, and finding out whether the write was refused.

Only a put-callback is sure to tell of a device's refusal. But an IOC holds one back until the record's last one has
finished, so that a STOP would wait for the motor to arrive. Where that can happen, the put is a plain one.
"""

import asyncio
import contextlib
from collections.abc import Coroutine
from typing import Any, Final
from weakref import WeakKeyDictionary

from opi.console.channels import Channel
from opi.console.messages import value_to_write
from records.ca import PV, ChannelError, Client

_SLOW_TYPES: Final = ("motor", "busy")
_FIELD_SECONDS: Final = 1.0

Outcome = Coroutine[Any, Any, None]


class Writer:
    """Sends an operator's put, as a put-callback unless the IOC might hold that back."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._types: WeakKeyDictionary[Channel, str] = WeakKeyDictionary()
        self._callbacks: WeakKeyDictionary[Channel, asyncio.Future[None]] = WeakKeyDictionary()

    async def send(self, channel: Channel, given: object) -> Outcome:
        """Send the put, and return the wait for its outcome. Both raise ChannelError, with words for the operator."""
        pv, metadata = channel.pv, channel.metadata
        if metadata is None or pv.type is None:
            raise ChannelError(f"{pv.name}: not connected")
        try:
            value = value_to_write(given, pv.type, pv.count != 1, metadata.states)
        except ValueError as error:
            raise ChannelError(f"{pv.name}: {error}") from None
        if await self._may_be_held_back(channel):
            refusals: list[ChannelError] = []
            pv.on_refusal = refusals.append
            pv.put_nowait(value)
            return _plain_outcome(pv, refusals)
        answer = self._callbacks[channel] = pv.start_put(value)
        return self._callback_outcome(pv, answer)

    async def _may_be_held_back(self, channel: Channel) -> bool:
        if channel.pv.name.partition(".")[2] not in ("", "VAL", "VAL$"):
            return True
        kind = self._types.get(channel) or await self._field(channel.pv, "RTYP")
        self._types[channel] = kind
        earlier = self._callbacks.get(channel)
        return kind in _SLOW_TYPES or (earlier is not None and not earlier.done())

    async def _callback_outcome(self, pv: PV, answer: asyncio.Future[None]) -> None:
        try:
            await answer
        except ChannelError as error:
            cause = await self._field(pv, "AMSG") if pv.connected else ""
            raise ChannelError(f"{error} ({cause})" if cause not in str(error) else str(error)) from None

    async def _field(self, pv: PV, field: str) -> str:
        """Empty if the server has no such field."""
        with contextlib.suppress(ChannelError):
            reading = await self._client.get(f"{pv.name.partition('.')[0]}.{field}", timeout=_FIELD_SECONDS)
            return str(reading.value)
        return ""


async def _plain_outcome(pv: PV, refusals: list[ChannelError]) -> None:
    await pv.get()  # a refusal arrives before this answer
    if refusals:
        raise refusals[0]
