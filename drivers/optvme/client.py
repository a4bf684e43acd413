"""The computer's side of a crate."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Final

from drivers.link import Address, Connection, LinkError, within
from drivers.optvme import protocol
from drivers.optvme.protocol import Access, Kind, MalformedFrame, Outcome, Place, Result, ShotFrames

TIMEOUT: Final = 4.0


class CrateClient:
    """One connection, with one request active at a time. Once a request has failed, all later ones do."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, timeout: float) -> None:
        self._reader = reader
        self._writer = writer
        self._timeout = timeout
        self._turn = asyncio.Lock()
        self._sequence = 0
        self._reply: asyncio.Future[bytes | None] | None = None
        self._failure: str | None = None
        self._armed: tuple[int, Callable[[ShotFrames], None]] | None = None

    async def access(self, accesses: Sequence[Access]) -> list[Result]:
        """A result for each. Raises LinkError if the crate itself fails."""
        try:
            results = protocol.decode_results(
                await self._ask(Kind.ACCESS, protocol.encode_accesses(accesses))
            )
        except MalformedFrame as error:
            raise self._fail(str(error)) from None
        if len(results) != len(accesses) or not all(map(_fits, results, accesses)):
            raise self._fail("the reply does not fit the request")
        return results

    async def demand(self, accesses: Sequence[Access]) -> list[tuple[int, ...]]:
        """The words of each. Raises LinkError unless all succeed."""
        results = await self.access(accesses)
        for outcome, _ in results:
            if outcome is not Outcome.OK:
                raise LinkError(outcome.text)
        return [words for _, words in results]

    async def arm(
        self, boards: Sequence[Place], on_shots: Callable[[ShotFrames], None], after_ns: int | None = None
    ) -> None:
        """Have these input boards read at each gun trigger. Shots kept from after `after_ns` come first."""
        self._armed = len(boards), on_shots
        if after_ns is None:
            await self._ask(Kind.ARM, protocol.encode_places(boards))
        else:
            await self._ask(Kind.RESUME, protocol.encode_resume(after_ns, boards))

    async def _ask(self, kind: Kind, body: bytes) -> bytes:
        async with self._turn:
            if self._failure is not None:
                raise LinkError(self._failure)
            self._sequence = (self._sequence + 1) & 0xFFFF
            reply: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
            self._reply = reply
            self._writer.write(protocol.frame(kind, self._sequence, body))
            await asyncio.wait([reply], timeout=self._timeout)
            if not reply.done() or (answer := reply.result()) is None:
                raise self._fail("no reply")
            return answer

    async def _listen(self) -> None:
        try:
            while True:
                kind, sequence, length = protocol.parse_header(
                    await self._reader.readexactly(protocol.HEADER.size)
                )
                body = await self._reader.readexactly(length)
                if kind is Kind.SHOTS:
                    if self._armed is not None:
                        boards, on_shots = self._armed
                        on_shots(protocol.decode_shots(body, boards))
                elif sequence == self._sequence:
                    self._answer(body)
        except (MalformedFrame, OSError) as error:
            self._fail(str(error))
        except EOFError:
            pass
        finally:
            self._fail("the connection was closed")

    def _answer(self, body: bytes | None) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_result(body)

    def _fail(self, reason: str) -> LinkError:
        self._failure = self._failure or reason
        self._writer.transport.abort()
        self._answer(None)
        return LinkError(self._failure)


def _fits(result: Result, access: Access) -> bool:
    is_data = result.outcome is Outcome.OK and access.words is None
    return len(result.words) == (access.count if is_data else 0)


@contextlib.asynccontextmanager
async def connect(address: Address, timeout: float = TIMEOUT) -> AsyncIterator[CrateClient]:
    """Raises LinkError."""
    async with within(timeout):
        reader, writer = await Connection(address, protocol.MAX_BODY).open()
    client = CrateClient(reader, writer, timeout)
    listening = asyncio.create_task(client._listen())
    try:
        yield client
    finally:
        writer.transport.abort()
        listening.cancel()
        await asyncio.wait([listening])
        if not listening.cancelled():
            listening.result()  # a fault in `on_shots` must not pass for a lost link
