"""The queue through which many tasks share one serial driver."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple, Self

from drivers.camac.protocol import (
    MAX_ACTIONS,
    REPLY_TIMEOUT,
    Action,
    Fault,
    Reply,
    Words,
    decode_reply,
    decode_transfer,
    encode_command,
    encode_transfer,
)
from drivers.link import Address, Datagrams, LinkError, within


@dataclass
class Counters:
    """Running totals of a highway's transfers, actions, faults and busy time."""

    transfers: int = 0
    actions: int = 0
    unanswered: int = 0  # transfers that the serial driver itself did not answer
    no_x: int = 0
    faults: Counter[Fault] = field(default_factory=Counter)
    busy_seconds: float = 0.0


class NotSent(LinkError):
    """The actions never left the computer."""


class _Request(NamedTuple):
    commands: list[Words]
    expires: float
    outcome: asyncio.Future[list[Reply]]

    def fail(self, reason: str, kind: type[LinkError] = LinkError) -> None:
        if not self.outcome.done():
            self.outcome.set_exception(kind(reason))


class Highway:
    """Use it as `async with`. One transfer is active at a time, and waiting requests share the next.

    Nothing is ever sent twice: only the caller knows whether an action may be repeated.
    """

    def __init__(
        self, address: Address, patience: float | None = None, *, timeout: float | None = None
    ) -> None:
        """`timeout` is how long the serial driver may take, beyond a time-out for each action: 1 s by default.

        `patience` is another name for it.
        """
        if timeout is None:
            timeout = 1.0 if patience is None else patience
        elif patience is not None:
            raise TypeError("give either timeout or patience: they are two names for one setting")
        self.counters = Counters()
        self._socket = Datagrams(address)
        self._timeout = timeout
        self._queue: deque[_Request] = deque()
        self._active: list[_Request] = []
        self._waiting = asyncio.Event()
        self._worker: asyncio.Task[None] | None = None
        self._sequence = 0

    async def __aenter__(self) -> Self:
        self._worker = asyncio.create_task(self._work())
        return self

    async def __aexit__(self, *exception: object) -> None:
        worker, self._worker = self._worker, None
        if worker is not None:
            worker.cancel()
            await asyncio.gather(worker, return_exceptions=True)
        for request in (*self._active, *self._queue):
            request.fail("the highway is closed")
        self._queue.clear()
        self._socket.close()

    async def keep_open(self) -> None:
        """In place of `async with`, for `ioc.background`. It raises if the worker dies, and can be run again."""
        async with self:
            assert self._worker is not None
            await asyncio.wait([self._worker])
            cause = None if self._worker.cancelled() else self._worker.exception()
            raise RuntimeError("the highway's worker has died") from cause

    async def execute(self, actions: Sequence[Action], *, expires: float = math.inf) -> list[Reply]:
        """A reply for each action, in order. Raises LinkError if the serial driver does not answer.

        Up to 170 actions go out in one piece. A longer list is split, and other tasks get their turns in
        between. Actions that still wait at `expires`, on the event loop's clock, are not sent.
        """
        commands = [encode_command(action) for action in actions]
        replies: list[Reply] = []
        for start in range(0, len(commands), MAX_ACTIONS):
            if self._worker is None:
                raise LinkError("the highway is closed")
            outcome = asyncio.get_running_loop().create_future()
            self._queue.append(_Request(commands[start : start + MAX_ACTIONS], expires, outcome))
            self._waiting.set()
            replies += await outcome
        return replies

    async def _work(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await self._waiting.wait()
            began = loop.time()
            self._active = self._fill_fifo(began)
            if not self._queue:
                self._waiting.clear()
            if self._active:
                await self._serve(self._active)
                self.counters.busy_seconds += loop.time() - began

    def _fill_fifo(self, now: float) -> list[_Request]:
        batch, room = [], MAX_ACTIONS
        while self._queue and len(self._queue[0].commands) <= room:
            request = self._queue.popleft()
            if now > request.expires:
                request.fail("not sent: it waited too long for the highway", NotSent)
            elif not request.outcome.done():
                batch.append(request)
                room -= len(request.commands)
        return batch

    async def _serve(self, batch: list[_Request]) -> None:
        commands = [command for request in batch for command in request.commands]
        self.counters.transfers += 1
        self.counters.actions += len(commands)
        try:
            async with within(self._timeout + REPLY_TIMEOUT * len(commands)):
                words = await self._transfer(list(chain.from_iterable(commands)))
        except LinkError as error:
            self.counters.unanswered += 1
            for request in batch:
                request.fail(f"serial driver: {error}")
            return
        answers = zip(words[::3], words[1::3], words[2::3], strict=True)
        for request in batch:
            replies = [decode_reply(command, next(answers)) for command in request.commands]
            self._count(replies)
            if not request.outcome.done():
                request.outcome.set_result(replies)

    def _count(self, replies: list[Reply]) -> None:
        for reply in replies:
            if reply.fault is not None:
                self.counters.faults[reply.fault] += 1
            elif not reply.x:
                self.counters.no_x += 1

    async def _transfer(self, words: list[int]) -> Words:
        def answer(data: bytes) -> Words | None:
            sequence, replies = decode_transfer(data)
            return replies if sequence == self._sequence and len(replies) == len(words) else None

        self._sequence = (self._sequence + 1) % 0x10000
        return await self._socket.ask(encode_transfer(self._sequence, words), answer)
