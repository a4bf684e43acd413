"""The computer's side of CEC."""

import asyncio
import socket
from collections import deque
from typing import Final

from drivers.cec.protocol import MalformedMessage, Message, decode
from drivers.link import Address, LinkError, within

_RETIRED_SOCKETS: Final = 64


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
        self._socket: socket.socket | None = None
        self._retired: deque[socket.socket] = deque()

    async def exchange(self, request: Message) -> Message:
        """Send once, and return the reply. Raises LinkError."""
        async with self._turn:
            try:
                async with within(self._timeout):
                    reply = await self._converse(request)
            except (LinkError, asyncio.CancelledError):
                self._retire()
                raise
        if reply.error:
            raise LinkError(f"error code {reply.error}")
        return reply

    async def _converse(self, request: Message) -> Message:
        loop = asyncio.get_running_loop()
        if self._socket is None:
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self._socket.setblocking(False)
            await loop.sock_connect(self._socket, self._address)
        _discard_waiting(self._socket)
        await loop.sock_sendall(self._socket, request.encode())
        while True:
            try:
                reply = decode(await loop.sock_recv(self._socket, 2048))
            except MalformedMessage:
                reply = None
            if reply is not None and reply.answers(request):
                return reply
            await asyncio.sleep(0)  # so that a flood of rubbish cannot put off the timeout

    def _retire(self) -> None:
        if self._socket is not None:
            self._retired.append(self._socket)
            self._socket = None
        if len(self._retired) > _RETIRED_SOCKETS:
            self._retired.popleft().close()

    def close(self) -> None:
        self._retire()
        while self._retired:
            self._retired.pop().close()


def _discard_waiting(sock: socket.socket) -> None:
    """Drop duplicates of earlier replies."""
    for _ in range(1000):
        try:
            sock.recv(2048)
        except BlockingIOError:
            return
