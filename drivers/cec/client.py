"""The computer's side of CEC."""

import asyncio
from collections import deque
from typing import Final

from drivers.cec.protocol import Message, decode
from drivers.link import Address, Datagrams, LinkError, within

_RETIRED_SOCKETS: Final = 64


class CecError(LinkError):
    """The chassis answered with an error code."""

    def __init__(self, code: int) -> None:
        super().__init__(f"error code {code}")
        self.code = code


class CecClient:
    """Keeps one request active at a time.

    CEC has no sequence numbers, so only the port tells a late reply from the answer to a newer request.
    A socket whose request went unanswered is therefore never read again, and it stays open for a while
    so that the system cannot give its port to a new one.
    """

    def __init__(self, address: Address, timeout: float) -> None:
        self._address = address
        self._timeout = timeout
        self._turn = asyncio.Lock()
        self._socket = Datagrams(address)
        self._retired: deque[Datagrams] = deque()

    async def exchange(self, request: Message) -> Message:
        """Send once, and return the reply. Raises LinkError."""

        def answer(data: bytes) -> Message | None:
            return message if (message := decode(data)).answers(request) else None

        async with self._turn:
            try:
                async with within(self._timeout):
                    reply = await self._socket.ask(request.encode(), answer)
            except (LinkError, asyncio.CancelledError):
                self._retire()
                raise
        if reply.error:
            raise CecError(reply.error)
        return reply

    def _retire(self) -> None:
        self._retired.append(self._socket)
        self._socket = Datagrams(self._address)
        if len(self._retired) > _RETIRED_SOCKETS:
            self._retired.popleft().close()

    def close(self) -> None:
        self._socket.close()
        while self._retired:
            self._retired.pop().close()
