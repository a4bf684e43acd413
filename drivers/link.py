"""What the computer's side of all device links shares: one error, and one way to connect and reconnect."""

import asyncio
import contextlib
import ipaddress
import os
from collections.abc import AsyncIterator
from typing import Final

Address = tuple[str, int]
Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

STREAM_LIMIT: Final = 1 << 16


class LinkError(OSError):
    """A device did not answer, or answered with an error. A record that meets it goes INVALID/COMM."""


def interface_address(text: str) -> str:
    """An address to listen on, as a user wrote it. Raises ValueError."""
    try:
        return "127.0.0.1" if text == "localhost" else str(ipaddress.ip_address(text))
    except ValueError:
        raise ValueError("expected an IP address, such as 127.0.0.1 or 0.0.0.0") from None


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
    except (ValueError, asyncio.LimitOverrunError) as error:
        raise LinkError(f"bad reply: {error}") from None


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
