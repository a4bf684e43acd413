"""The serial driver on a UDP port, which stands for the computer's DMA channel."""

from collections.abc import Mapping
from typing import Any, Final

from drivers.camac.protocol import (
    MAX_ACTIONS,
    REPLY_TIMEOUT,
    SILENCE,
    MalformedTransfer,
    Words,
    addressed_crate,
    decode_transfer,
    encode_transfer,
)
from drivers.camac.simulator.crate import Crate
from drivers.serving import DatagramServer

# The paper's two measurements, joined by a straight line.
ONE_ACTION_SECONDS: Final = 0.0019
FULL_FIFO_SECONDS: Final = 0.027
_EACH_FURTHER: Final = (FULL_FIFO_SECONDS - ONE_ACTION_SECONDS) / (MAX_ACTIONS - 1)
_MAX_BACKLOG: Final = 5.0  # seconds of work, past which transfers are dropped


class SerialDriver(DatagramServer):
    """The crates must be on `time.monotonic`, as the event loop is. Without `timing` it answers at once."""

    def __init__(self, crates: Mapping[int, Crate], *, timing: bool = True) -> None:
        self.crates = crates
        self.timing = timing
        self.powered = True
        self._free_at = 0.0

    def run(self, fifo: Words, now: float) -> tuple[list[int], float]:
        """The contents of the receive FIFO, and the seconds that it takes to fill."""
        received: list[int] = []
        seconds = ONE_ACTION_SECONDS - _EACH_FURTHER
        last = None
        for start in range(0, min(len(fifo), 3 * MAX_ACTIONS), 3):
            command = fifo[start : start + 3]
            number = addressed_crate(command)
            crate = None if number is None else self.crates.get(number)
            if crate is not None and crate is not last:
                crate.advance(now)
                last = crate
            answer = SILENCE if crate is None else crate.answer(command, now)
            seconds += _EACH_FURTHER + (REPLY_TIMEOUT if answer == SILENCE else 0)
            received += answer
        return received, seconds

    def datagram_received(self, data: bytes, addr: Any) -> None:
        now = self.loop.time()
        if not self.powered or self._free_at > now + _MAX_BACKLOG:
            return
        try:
            sequence, fifo = decode_transfer(data)
        except MalformedTransfer:
            return
        received, seconds = self.run(fifo, now)
        self._free_at = max(now, self._free_at) + (seconds if self.timing else 0)
        self.loop.call_at(self._free_at, self.send, encode_transfer(sequence, received), addr)
