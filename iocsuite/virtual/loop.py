"""An event loop in virtual time: where a real one would sleep, its clock jumps. It has no sockets or threads."""

# mypy: disable-error-code="override, assignment"

import asyncio
import selectors
from collections.abc import Callable
from contextvars import Context, copy_context
from typing import Any, Final

from iocsuite.virtual.network import LATENCY, DatagramSocket, Listener, Network
from iocsuite.virtual.process import Call, Fallible, current_process

START: Final = 1000.0
THREAD_SECONDS: Final = 0.002  # that any work in a thread takes
MAX_TURNS_AT_ONCE: Final = 1_000_000


class TimeStands(RuntimeError):
    """The program waits for nothing that can happen, or runs without ever waiting."""


class _Clock(selectors.SelectSelector):
    def __init__(self) -> None:
        super().__init__()
        self.now = START
        self._turns = 0

    def select(self, timeout: float | None = None) -> list[Any]:
        if timeout is None:
            raise TimeStands("every task waits, and no timer is set")
        if timeout > 0:
            self.now += timeout
            self._turns = 0
        self._turns += 1
        if self._turns > MAX_TURNS_AT_ONCE:
            self._turns = 0
            raise TimeStands("a task runs on without ever waiting for time to pass")
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Each callback goes through the `Process` that it belongs to."""

    def __init__(self) -> None:
        self._clock = _Clock()
        super().__init__(self._clock)
        self.network = Network(self)
        self.tasks: dict[
            asyncio.Task[Any], None
        ] = {}  # so that the garbage collector ends none of a killed process

    def time(self) -> float:
        return self._clock.now

    def call_soon(self, callback: Callable[..., object], *args: Any, context: Context | None = None) -> Any:
        context = copy_context() if context is None else context
        if (process := context.get(current_process)) is None:
            return super().call_soon(callback, *args, context=context)
        call = Call(callback, args, context)
        call.handle = super().call_soon(process.run, call, context=context)
        return call.handle

    def call_at(
        self, when: float, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> Any:
        context = copy_context() if context is None else context
        if (process := context.get(current_process)) is None:
            return super().call_at(when, callback, *args, context=context)
        call = Call(callback, args, context)
        call.handle = super().call_at(when, process.run, call, context=context)
        return call.handle

    def create_task(self, coro: Any, **options: Any) -> Any:
        process = current_process.get()
        task = super().create_task(coro if process is None else Fallible(coro, process), **options)
        self.tasks[task] = None
        task.add_done_callback(self.tasks.pop)
        return task

    def run_in_executor(self, executor: Any, func: Callable[..., Any], *args: Any) -> asyncio.Future[Any]:
        future = self.create_future()

        def work() -> None:
            if future.cancelled():
                return
            try:
                future.set_result(func(*args))
            except Exception as error:
                future.set_exception(error)

        self.call_later(THREAD_SECONDS, work)
        return future

    async def create_server(
        self, protocol_factory: Any, host: Any = None, port: Any = None, **options: Any
    ) -> Any:
        return Listener(self.network, int(port or 0), protocol_factory)

    async def create_connection(
        self, protocol_factory: Any, host: Any = None, port: Any = None, **options: Any
    ) -> Any:
        await asyncio.sleep(2 * LATENCY)
        stream, protocol = self.network.connect(int(port)), protocol_factory()
        stream.start(protocol)
        return stream, protocol

    async def create_datagram_endpoint(
        self, protocol_factory: Any, local_addr: Any = None, remote_addr: Any = None, **options: Any
    ) -> Any:
        protocol = protocol_factory()
        local, remote = (address[1] if address else 0 for address in (local_addr, remote_addr))
        transport = DatagramSocket(self.network, local, protocol, remote)
        protocol.connection_made(transport)
        return transport, protocol

    async def sock_connect(self, sock: Any, address: Any) -> None:
        _virtual(sock).remote = address[1]

    async def sock_sendall(self, sock: Any, data: Any) -> None:
        _virtual(sock).sendto(data)

    async def sock_recv(self, sock: Any, n: int) -> bytes:
        return await _virtual(sock).wait_and_recv(n)

    def add_reader(self, fd: Any, callback: Any, *args: Any) -> None:
        _virtual(fd)

    add_writer = add_reader


def _virtual(sock: object) -> DatagramSocket:
    if not isinstance(sock, DatagramSocket):
        raise TypeError("a real socket cannot be used in virtual time: use asyncio's streams or transports")
    return sock
