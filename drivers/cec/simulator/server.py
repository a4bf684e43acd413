"""The chassis on a UDP port, with the faults of a network."""

import random
from typing import Any, Final

from drivers.cec.protocol import MalformedMessage, decode
from drivers.cec.simulator.chassis import Chassis
from drivers.serving import DatagramServer

REPLY_SECONDS: Final = (0.005, 0.015)


class ChassisServer(DatagramServer):
    """The chassis must be on `time.monotonic`, as the event loop is."""

    def __init__(self, chassis: Chassis, rng: random.Random) -> None:
        self.chassis = chassis
        self.loss = 0.0  # the fraction of datagrams lost, each way
        self.lateness = 0.0  # seconds added to each reply
        self._rng = rng

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if self._rng.random() < self.loss:
            return
        try:
            reply = self.chassis.handle(decode(data), self.loop.time())
        except MalformedMessage:
            return
        if reply is not None and self._rng.random() >= self.loss:
            delay = self._rng.uniform(*REPLY_SECONDS) + self.lateness
            self.loop.call_later(delay, self.send, reply.encode(), addr)
