"""The chassis on a UDP port, with the faults of a network."""

import random
from typing import Any, Final

from drivers.cec.protocol import MalformedMessage, decode
from drivers.cec.simulator.chassis import Chassis
from drivers.serving import DatagramServer

REPLY_SECONDS: Final = (0.005, 0.015)


class ChassisServer(DatagramServer):
    """The chassis must be on `time.monotonic`, as the event loop is."""

    def __init__(self, chassis: Chassis, chance: random.Random) -> None:
        self.chassis = chassis
        self.loss = 0.0  # the fraction of datagrams lost, each way
        self.lateness = 0.0  # seconds added to each reply
        self._chance = chance

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if self._chance.random() < self.loss:
            return
        try:
            reply = self.chassis.handle(decode(data), self.loop.time())
        except MalformedMessage:
            return
        if reply is not None and self._chance.random() >= self.loss:
            delay = self._chance.uniform(*REPLY_SECONDS) + self.lateness
            self.loop.call_later(delay, self.send, reply.encode(), addr)
