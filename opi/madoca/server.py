"""Carrying out a message: privilege, interpretation, control, and abstraction of the result."""

from collections.abc import Sequence
from typing import Final

import numpy as np

from opi.madoca.access import AccessList
from opi.madoca.message import MAX_LENGTH, VERBS, Message, Reply, parse
from opi.madoca.table import Equipment, Order, Unknown, order_to_put, pv_to_get
from records.ca import ChannelError, Client, Metadata
from records.core.alarm import Severity

_FIND_SECONDS: Final = 3.0


class _Failure(Exception):
    pass


class MessageServer:
    """Checks a message against the access list, and carries it out as a Channel Access get or put."""

    def __init__(self, client: Client, table: Sequence[Equipment], access: AccessList) -> None:
        self._client = client
        self._table = table
        self._access = access

    async def send(self, text: str, *, timeout: float = 60.0) -> Reply:
        """A put is answered when the IOC has completed it, which for a motor is on arrival.

        Whatever goes wrong with a well-formed message gives a `fail` reply. Raises MessageError.
        """
        message = parse(text)
        envelope = (message.object, message.verb, message.subject)
        try:
            reply = Reply(*envelope, await self._carry_out(message, timeout))
        except (_Failure, Unknown, ChannelError) as error:
            return Reply(*envelope, "fail", str(error))
        if message.verb == "get" and len(str(reply)) > MAX_LENGTH:
            return Reply(*envelope, "fail", f"the answer does not fit {MAX_LENGTH} characters")
        return reply

    async def _carry_out(self, message: Message, timeout: float) -> str:
        if message.verb not in VERBS:
            raise _Failure(f"expected one of the verbs {', '.join(VERBS)}, found {message.verb}")
        if refusal := self._access.refusal(message.object, message.account):
            raise _Failure(refusal)
        if message.verb == "get":
            return await self._get(pv_to_get(self._table, message.object, message.complement))
        await self._put(order_to_put(self._table, message.object, message.complement), timeout)
        return "ok"

    async def _put(self, order: Order, timeout: float) -> None:
        about = await self._client.metadata(order.pv, timeout=_FIND_SECONDS)
        low, high = about.control
        # A record would clamp the value, and report success.
        if not isinstance(order.value, str) and low < high and not low <= order.value <= high:
            raise _Failure(f"{order.pv} takes {low:g} to {high:g} {about.units}".rstrip())
        await self._client.put(order.pv, order.value, timeout=timeout)
        if (await self._client.get(order.pv, timeout=_FIND_SECONDS)).severity >= Severity.INVALID:
            raise _Failure(f"{order.pv} is INVALID, so the device may not have the value")

    async def _get(self, pv: str) -> str:
        about = await self._client.metadata(pv, timeout=_FIND_SECONDS)
        reading = await self._client.get(pv, timeout=_FIND_SECONDS)
        if reading.severity >= Severity.INVALID:
            raise _Failure(f"{pv} is INVALID")
        values = reading.value.tolist() if isinstance(reading.value, np.ndarray) else [reading.value]
        return ",".join(_abstract(value, about) for value in values) or "none"


def _abstract(value: float | str, about: Metadata) -> str:
    if isinstance(value, str):
        return "_".join(value.split())
    if isinstance(value, int) and 0 <= value < len(about.states) and about.states[value]:
        return "_".join(about.states[value].lower().split())
    return f"{value:{'d' if isinstance(value, int) else '.7g'}}{about.units}"
