"""TCP and UDP in memory. Every host name reaches every port, and each message takes the same short time."""

import asyncio
import errno
import itertools
import os
from collections import deque
from collections.abc import Callable
from contextvars import copy_context
from typing import Any, Final, Self

from iocsuite.virtual.process import current_process

LATENCY: Final = 0.0002
HOST: Final = "127.0.0.1"


def _error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class _Socket:
    """What `get_extra_info("socket")` gives. Options mean nothing here."""

    def __init__(self, port: int) -> None:
        self.port = port

    def setsockopt(self, *arguments: object) -> None:
        pass

    def getsockname(self) -> tuple[str, int]:
        return HOST, self.port


class _Endpoint(_Socket):
    """Belongs to the process that made it: its callbacks run there, and it closes when that is killed."""

    def __init__(self, network: "Network", port: int) -> None:
        super().__init__(port)
        self.network = network
        self.loop = network.loop
        self.context = copy_context()
        self.closed = False
        self._process = current_process.get()
        if self._process is not None:
            self._process.on_death[self] = self.close

    def close(self) -> None:
        self.closed = True
        if self._process is not None:
            self._process.on_death.pop(self, None)


class Stream(_Endpoint, asyncio.Transport):
    """One end of a TCP connection."""

    peer: "Stream"

    def __init__(self, network: "Network", port: int) -> None:
        super().__init__(network, port)
        self._protocol: Any = None
        self._arrived: deque[tuple[float, bytes]] = deque()  # with when each is due. Empty bytes are the end.
        self._paused = self._sent_end = False

    def start(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = protocol
        protocol.connection_made(self)
        self._deliver()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if data and not self._sent_end:
            self.peer._receive(bytes(data))

    def write_eof(self) -> None:
        if not self._sent_end:
            self._sent_end = True
            self.peer._receive(b"")

    def _receive(self, data: bytes) -> None:
        if not self.closed:
            due = self.loop.time() + LATENCY
            self._arrived.append((due, data))
            self.loop.call_at(due, self._deliver, context=self.context)

    def _deliver(self) -> None:
        arrived, now = self._arrived, self.loop.time() + 1e-8
        while (
            arrived
            and arrived[0][0] <= now
            and self._protocol is not None
            and not (self._paused or self.closed)
        ):
            if not (data := arrived.popleft()[1]):
                if not self._protocol.eof_received():
                    self.close()
            elif isinstance(self._protocol, asyncio.BufferedProtocol):
                buffer = memoryview(self._protocol.get_buffer(len(data)))
                size = min(len(buffer), len(data))
                buffer[:size] = data[:size]
                if size < len(data):
                    arrived.appendleft((now - LATENCY, data[size:]))
                self._protocol.buffer_updated(size)
            else:
                self._protocol.data_received(data)

    def close(self) -> None:
        if not self.closed:
            super().close()
            self.write_eof()
            if self._protocol is not None:
                self.loop.call_soon(self._protocol.connection_lost, None, context=self.context)

    abort = close

    def pause_reading(self) -> None:
        self._paused = True

    def resume_reading(self) -> None:
        self._paused = False
        self.loop.call_soon(self._deliver, context=self.context)

    def is_closing(self) -> bool:
        return self.closed

    def can_write_eof(self) -> bool:
        return True

    def get_write_buffer_size(self) -> int:
        return 0

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        pass

    def get_protocol(self) -> Any:
        return self._protocol

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return {"socket": self, "sockname": (HOST, self.port), "peername": (HOST, self.peer.port)}.get(
            name, default
        )


class Listener(_Endpoint):
    """What `loop.create_server` gives."""

    def __init__(self, network: "Network", port: int, factory: Callable[[], asyncio.BaseProtocol]) -> None:
        super().__init__(network, network.bind(network.listeners, port, self))
        self.sockets = (self,)
        self._factory = factory

    def accept(self) -> Stream:
        """As a kernel does, even while the process is suspended."""
        stream = self.context.copy().run(Stream, self.network, self.port)
        self.loop.call_soon(lambda: stream.start(self._factory()), context=stream.context)
        return stream

    def close(self) -> None:
        if not self.closed:
            del self.network.listeners[self.port]
        super().close()

    async def wait_closed(self) -> None:
        pass

    async def serve_forever(self) -> None:
        await self.loop.create_future()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()


class DatagramSocket(_Endpoint, asyncio.DatagramTransport):
    """A UDP port: a protocol's transport or, with no protocol, a socket for `loop.sock_recv`."""

    def __init__(self, network: "Network", port: int = 0, protocol: Any = None, remote: int = 0) -> None:
        super().__init__(network, network.bind(network.datagram_sockets, port, self))
        self.remote = remote
        self._readable = asyncio.Event()
        self._protocol = protocol
        self._under_way: deque[tuple[bytes | OSError, int]] = deque()
        self._arrived: deque[bytes | OSError] = deque()

    def sendto(self, data: bytes | bytearray | memoryview, addr: Any = None) -> None:
        if self.closed:
            return
        target = self.network.datagram_sockets.get(addr[1] if addr else self.remote)
        if target is not None:
            target._receive(bytes(data), self.port)
        elif self.remote:
            self._receive(_error(errno.ECONNREFUSED), self.remote)

    def _receive(self, data: bytes | OSError, sender: int) -> None:
        self._under_way.append((data, sender))
        self.loop.call_later(LATENCY, self._deliver, context=self.context)

    def _deliver(self) -> None:
        data, sender = self._under_way.popleft()
        if self._protocol is None:
            self._arrived.append(data)
            self._readable.set()
        elif not self.closed:
            if isinstance(data, OSError):
                self._protocol.error_received(data)
            else:
                self._protocol.datagram_received(data, (HOST, sender))

    def recv(self, size: int) -> bytes:
        if not self._arrived:
            raise BlockingIOError
        if isinstance(data := self._arrived.popleft(), OSError):
            raise data
        return data[:size]

    async def wait_and_recv(self, size: int) -> bytes:
        while not self._arrived:
            self._readable.clear()
            await self._readable.wait()
        return self.recv(size)

    def close(self) -> None:
        if not self.closed:
            del self.network.datagram_sockets[self.port]
        super().close()

    abort = close

    def is_closing(self) -> bool:
        return self.closed

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return {"socket": self, "sockname": (HOST, self.port)}.get(name, default)


class Network:
    """The ports that are bound."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.listeners: dict[int, Listener] = {}
        self.datagram_sockets: dict[int, DatagramSocket] = {}
        self._free_ports = itertools.cycle(range(40_000, 65_536))

    def bind(self, bound: dict[int, Any], port: int, endpoint: object) -> int:
        port = port or next(free for free in self._free_ports if free not in bound)
        if bound.setdefault(port, endpoint) is not endpoint:
            raise _error(errno.EADDRINUSE)
        return port

    def connect(self, port: int) -> Stream:
        """Raises ConnectionRefusedError."""
        if port not in self.listeners:
            raise _error(errno.ECONNREFUSED)
        near, far = Stream(self, next(self._free_ports)), self.listeners[port].accept()
        near.peer, far.peer = far, near
        return near
