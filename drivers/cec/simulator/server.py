"""The chassis on a UDP port, with the faults of a network."""

import asyncio
import contextlib
import random
from collections.abc import AsyncIterator
from typing import Any, Final

from drivers.cec.protocol import MalformedMessage, decode
from drivers.cec.simulator.chassis import Chassis
from drivers.link import Address

REPLY_SECONDS: Final = (0.005, 0.015)


class ChassisServer(asyncio.DatagramProtocol):
    """The chassis must be on `time.monotonic`, as the event loop is."""

    def __init__(self, chassis: Chassis, chance: random.Random) -> None:
        self.chassis = chassis
        self.loss = 0.0  # the fraction of datagrams lost, each way
        self.lateness = 0.0  # seconds added to each reply
        self._chance = chance

    @contextlib.asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[Address]:
        """Yields the address that it is bound to."""
        self._loop = asyncio.get_running_loop()
        self._transport, _ = await self._loop.create_datagram_endpoint(lambda: self, local_addr=address)
        with contextlib.closing(self._transport):
            yield self._transport.get_extra_info("sockname")

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if self._chance.random() < self.loss:
            return
        try:
            reply = self.chassis.handle(decode(data), self._loop.time())
        except MalformedMessage:
            return
        if reply is not None and self._chance.random() >= self.loss:
            delay = self._chance.uniform(*REPLY_SECONDS) + self.lateness
            self._loop.call_later(delay, self._send, reply.encode(), addr)

    def _send(self, data: bytes, address: Address) -> None:
        if not self._transport.is_closing():
            self._transport.sendto(data, address)
