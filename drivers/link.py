"""What the computer's side of all device links shares: one error, and one way to connect, retry and reconnect."""

import asyncio
import contextlib
import ipaddress
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextvars import ContextVar
from typing import Final, TypeVar

from drivers.timing import ticks

T = TypeVar("T")

Address = tuple[str, int]
Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

STREAM_LIMIT: Final = 1 << 16
_DATAGRAM_SIZE: Final = 4096
_MOST_STALE: Final = 1000


def _udp_socket() -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.setblocking(False)
    return sock


# All other sockets are opened by the event loop. One with a network of its own replaces this too.
udp_socket: Final[ContextVar[Callable[[], socket.socket]]] = ContextVar("udp_socket", default=_udp_socket)


class LinkError(OSError):
    """A device did not answer, or answered with an error. A record that meets it goes INVALID/COMM."""


def interface_address(text: str) -> str:
    """An address to listen on, as a user wrote it. Raises ValueError."""
    try:
        return "127.0.0.1" if text == "localhost" else str(ipaddress.ip_address(text))
    except ValueError:
        raise ValueError("expected an IP address, such as 127.0.0.1 or 0.0.0.0") from None


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@contextlib.asynccontextmanager
async def within(seconds: float) -> AsyncIterator[None]:
    """Limit a talk with a device. Any way in which it fails becomes a LinkError with a short reason.

    A ValueError counts as a reply that could not be decoded.
    """
    try:
        async with asyncio.timeout(seconds):
            yield
    except LinkError:
        raise
    except TimeoutError:
        raise LinkError("no reply") from None
    except OSError as error:
        code = error.errno or 0
        raise LinkError(os.strerror(code) if code > 0 else str(error)) from None
    except EOFError:
        raise LinkError("the connection was closed") from None
    except UnicodeError as error:  # what the resolver makes of a malformed host name
        raise LinkError(str(error)) from None
    except (ValueError, asyncio.LimitOverrunError) as error:
        raise LinkError(f"bad reply: {error}") from None


async def retry(
    attempt: Callable[[], Awaitable[T]], tries: int, passing: Callable[[LinkError], bool] = lambda error: True
) -> T:
    """For an exchange that is safe to repeat. Raises the last LinkError, or the first that is not `passing`."""
    for _ in range(tries - 1):
        try:
            return await attempt()
        except LinkError as error:
            if not passing(error):
                raise
    return await attempt()


async def stay_connected(
    connect: Callable[[], contextlib.AbstractAsyncContextManager[T]],
    communicate: Callable[[T], Awaitable[object]],
    lost: Callable[[str], object],
    period: float,
) -> None:
    """For a link that has a state to set up. After each LinkError it starts over, at most once a `period`."""
    async for _ in ticks(period):
        try:
            async with connect() as client:
                await communicate(client)
        except LinkError as error:
            lost(str(error))


class Connection:
    """A TCP connection that is made when it is needed, and again after it was closed."""

    def __init__(self, address: Address, limit: int = STREAM_LIMIT) -> None:
        self.address = address
        self.count = 0  # of connections made
        self._limit = limit
        self._streams: Streams | None = None

    @property
    def is_open(self) -> bool:
        return self._streams is not None

    async def open(self) -> Streams:
        if self._streams is None:
            self._streams = await asyncio.open_connection(*self.address, limit=self._limit)
            self.count += 1
        return self._streams

    @contextlib.asynccontextmanager
    async def exchange(self, seconds: float) -> AsyncIterator[Streams]:
        """For one request and its reply. Raises LinkError.

        If it fails the connection ends: it may be hung for good, and a late reply would pass for the next.
        """
        try:
            async with within(seconds):
                yield await self.open()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """What is still unsent is dropped, so that no old order can arrive late."""
        if self._streams is not None:
            self._streams[1].transport.abort()
            self._streams = None


class Datagrams:
    """A UDP socket to one device, which is opened when it is needed."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._socket: socket.socket | None = None

    async def ask(self, request: bytes, answer: Callable[[bytes], T | None]) -> T:
        """Send once, and wait for a datagram that `answer` makes something of. Use it `within` a time.

        Those for which it gives None or raises ValueError are passed over.
        """
        loop = asyncio.get_running_loop()
        sock = self._socket or await self._open()
        with contextlib.suppress(BlockingIOError):
            for _ in range(_MOST_STALE):  # duplicates of earlier replies
                sock.recv(_DATAGRAM_SIZE)
        await loop.sock_sendall(sock, request)
        while True:
            data = await loop.sock_recv(sock, _DATAGRAM_SIZE)
            with contextlib.suppress(ValueError):
                if (reply := answer(data)) is not None:
                    return reply
            await asyncio.sleep(0)  # so that a flood of rubbish cannot put off the time-out

    async def _open(self) -> socket.socket:
        sock = self._socket = udp_socket.get()()
        try:
            await asyncio.get_running_loop().sock_connect(sock, self._address)
        except BaseException:
            self.close()
            raise
        return sock

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None
