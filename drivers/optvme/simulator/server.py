"""A crate on a TCP port."""

import asyncio
from collections.abc import Mapping
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.optvme import protocol
from drivers.optvme.protocol import Kind, MalformedFrame, Place, ShotFrames
from drivers.optvme.simulator.crate import Crate
from drivers.serving import StreamServer

_FIFO_BYTES: Final = 4 << 20  # of shots that a computer has not taken; further ones are dropped
_SHOTS_PER_FRAME: Final = 1000
KEPT_SHOTS: Final = 4096


class _Memory:
    """The latest shots of the boards that were armed last. It goes on filling when their computer has gone."""

    def __init__(self, places: list[Place]) -> None:
        self.places = places
        self._dtype = protocol.shot_dtype(len(places))
        self._bytes = bytearray()

    def add(self, shots: ShotFrames) -> None:
        self._bytes += shots.tobytes()
        del self._bytes[: -KEPT_SHOTS * self._dtype.itemsize]

    def after(self, time_ns: int) -> ShotFrames:
        """Those that follow the last one that is no later, so that a clock set back repeats none."""
        shots = np.frombuffer(bytes(self._bytes), self._dtype)
        older = np.flatnonzero(shots["time_ns"] <= time_ns)
        return shots[older[-1] + 1 :] if len(older) else shots


class CrateServer(StreamServer):
    """Serves a simulated crate over TCP, and sends its shots to the clients that armed it."""

    def __init__(self, crate: Crate) -> None:
        super().__init__(self._serve)
        self.crate = crate
        self._powered = True
        self._armed: dict[asyncio.StreamWriter, list[Place]] = {}
        self._memory = _Memory([])

    def set_power(self, on: bool) -> None:
        self._powered = on
        if not on:
            self.hang_up()
            self.crate.reset()
            self._memory = _Memory([])

    def trigger(
        self,
        times_ns: NDArray[np.int64],
        counts: NDArray[np.int64],
        destination: int,
        inputs: Mapping[Place, NDArray[np.uint16]],
    ) -> None:
        """Read out some triggers. `inputs` has the four words that each input board saw at each of them."""

        def read(places: list[Place]) -> ShotFrames:
            shots = np.zeros(len(counts), protocol.shot_dtype(len(places)))
            shots["time_ns"], shots["count"], shots["destination"] = times_ns, counts, destination
            state, words = shots["state"], shots["words"]
            for index, place in enumerate(places):
                board = self.crate.linked(place)
                if board is None or place not in inputs:
                    state[:, index] = protocol.NO_LINK
                else:
                    state[:, index], words[:, index] = board.di_strobes, inputs[place]
            return shots

        memory = self._memory
        kept = read(memory.places)
        memory.add(kept)
        for writer, places in self._armed.items():
            if places and not writer.is_closing() and writer.transport.get_write_buffer_size() <= _FIFO_BYTES:
                _send(writer, kept if places == memory.places else read(places))

    def _arm(self, writer: asyncio.StreamWriter, places: list[Place], after_ns: int | None = None) -> bytes:
        self._armed[writer] = places
        if places and places != self._memory.places:
            self._memory = _Memory(places)
        if places and after_ns is not None:
            _send(writer, self._memory.after(after_ns))
        return b""

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while self._powered:
                kind, sequence, length = protocol.parse_header(await reader.readexactly(protocol.HEADER.size))
                reply = await self._answer(writer, kind, await reader.readexactly(length))
                writer.write(protocol.frame(kind, sequence, reply))
                await writer.drain()
        finally:
            self._armed.pop(writer, None)

    async def _answer(self, writer: asyncio.StreamWriter, kind: Kind, body: bytes) -> bytes:
        if kind is Kind.ARM:
            return self._arm(writer, protocol.decode_places(body))
        if kind is Kind.RESUME:
            after_ns, places = protocol.decode_resume(body)
            return self._arm(writer, places, after_ns)
        if kind is not Kind.ACCESS:
            raise MalformedFrame("only a crate sends shots")
        handled = [self.crate.handle(access) for access in protocol.decode_accesses(body)]
        await asyncio.sleep(sum(seconds for _, seconds in handled))
        return protocol.encode_results(result for result, _ in handled)


def _send(writer: asyncio.StreamWriter, shots: ShotFrames) -> None:
    for first in range(0, len(shots), _SHOTS_PER_FRAME):
        writer.write(protocol.frame(Kind.SHOTS, 0, shots[first : first + _SHOTS_PER_FRAME].tobytes()))
