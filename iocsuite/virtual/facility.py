"""The real IOCs and their simulated hardware, in one process and in virtual time."""

import asyncio
import contextlib
import logging
import math
import tempfile
import tomllib
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Final, Self, TypeVar, cast

from drivers.link import Address, udp_socket
from iocsuite.facility import registry
from iocsuite.facility.catalog import build_ioc, set_up_autosave
from iocsuite.facility.file import Facility
from iocsuite.facility.simulation import Simulation, simulation_of
from iocsuite.facility.site import Site
from iocsuite.facility.subsystem import SIMULATOR
from iocsuite.userio.errors import UserError
from iocsuite.virtual.loop import START, TimeStands, VirtualLoop
from iocsuite.virtual.network import HOST, DatagramSocket
from iocsuite.virtual.process import InjectedFault, Process, in_background
from records import Ioc, Record, ServerSettings, Severity
from records.ca import PV, ChannelError, Client, ClientSettings
from records.ca.server.circuit import Circuit
from records.ca.settings import default_client_settings
from records.core import clock

T = TypeVar("T")

RESTART_SECONDS: Final = 0.5
CONNECT_SECONDS: Final = 3.0
_POSIX_START: Final = 1_800_000_000  # in January 2027
_FIRST_CA_PORT: Final = 5064


@dataclass(eq=False)
class Put:
    """A put, and how it ended. A plain put has no end that its client hears of."""

    name: str
    value: Any
    time: float
    has_callback: bool = True
    is_sent: bool = True  # False if the PV was not connected, or could not be written
    has_ended: bool = False
    error: str = ""

    @property
    def succeeded(self) -> bool:
        return self.has_ended and not self.error


@dataclass(frozen=True)
class _VirtualSite(Site):
    ports: dict[str, int] = field(default_factory=dict, compare=False)

    def address(self, device: str, configured: Address | None = None) -> Address:
        return configured or (HOST, self.ports.setdefault(device, 20_000 + len(self.ports)))


class _Log(logging.Handler):
    def __init__(self, facility: "VirtualFacility") -> None:
        super().__init__()
        self._facility = facility

    def emit(self, record: logging.LogRecord) -> None:
        self._facility.log.append(f"{self._facility.now:.3f} {record.getMessage()}")
        if record.exc_info and (error := record.exc_info[1]) is not None and not _is_injected(error):
            self._facility.bugs.append(error)


class VirtualFacility:
    """Use it in a `with` block, outside any event loop. Time passes only in `wait`, `until`, `put` and `run`.

    `tables` is the text of a facility file. `iocs` adds IOCs of your own: each function is given a folder that
    outlasts a restart, and returns an `Ioc`. The same seed and the same calls give exactly the same run.
    """

    def __init__(
        self, tables: str = "", iocs: Mapping[str, Callable[[Path], Ioc]] | None = None, seed: int = 1
    ) -> None:
        self.log: list[str] = []  # what all the processes have logged, each line with its time
        self.bugs: list[BaseException] = []  # the exceptions that were logged with a traceback
        self.iocs: dict[str, Ioc] = {}  # the latest of each name, even if it was killed
        self.on_put_end: Callable[[Put], object] = lambda put: None
        self._tables, self._own, self._seed = tables, dict(iocs or {}), seed
        self._processes: dict[str, Process] = {}
        self._builders: dict[str, Process] = {}  # of `iocs`: a new process has none until it first runs
        self._all_processes: list[Process] = []
        self._pvs: dict[str, PV] = {}
        self._ports: dict[str, int] = {}
        self._is_over = False

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self.data = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="iocsuite-virtual-")))
            self.site = self._site_of(self._tables)
            self._loop = stack.enter_context(contextlib.closing(VirtualLoop()))
            stack.enter_context(clock.following(self._loop.time, _POSIX_START))
            logging.getLogger().addHandler(handler := _Log(self))
            stack.callback(logging.getLogger().removeHandler, handler)
            stack.callback(self._end_tasks)
            self._start_all()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @property
    def now(self) -> float:
        """Virtual seconds since the start."""
        return self._loop.time() - START

    @property
    def hardware(self) -> dict[str, Any]:
        """The simulator's models, by device name: the true state."""
        return self.simulation.hardware

    # Letting time pass.

    def wait(self, seconds: float) -> None:
        self._loop.call_later(seconds, self._loop.stop)
        self._loop.run_forever()

    def until(self, condition: Callable[[], object], seconds: float = 60.0, step: float = 0.02) -> None:
        """Raises AssertionError if the condition does not hold within so many virtual seconds."""
        deadline = self.now + seconds
        while not condition():
            assert self.now < deadline, f"the condition did not hold within {seconds:g} s"
            self.wait(step)

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Start a coroutine as a client program. `client` is a Channel Access client for it."""
        task: asyncio.Task[T] = self._context.copy().run(self._loop.create_task, work)
        return task

    def run(self, work: Coroutine[Any, Any, T], seconds: float = 600.0) -> T:
        """As `start`, and wait for the result."""
        return self._loop.run_until_complete(self.start(asyncio.wait_for(work, seconds)))

    # Clients.

    def connect(self, *names: str) -> None:
        """Connect ahead, so that no time passes before a later put. A PV whose IOC is down stays unconnected."""
        for name in names:
            if name not in self._pvs:
                self._pvs[name] = self._context.run(self.client.pv, name)
        deadline = self.now + CONNECT_SECONDS
        served = [self._pvs[name] for name in names if self.record(name) is not None]
        while self.now < deadline and not all(pv.connected for pv in served):
            self.wait(0.002)

    def send(self, name: str, value: Any, *, callback: bool = True) -> Put:
        """Start a put over Channel Access. Puts with no wait between them reach their IOC together, in order."""
        self.connect(name)
        put = Put(name, value, self.now, callback)

        def end(outcome: asyncio.Future[None]) -> None:
            put.has_ended, put.error = (
                True,
                "cancelled" if outcome.cancelled() else str(outcome.exception() or ""),
            )
            self.on_put_end(put)

        try:
            if callback:
                self._context.run(self._pvs[name].start_put, value).add_done_callback(end)
            else:
                self._context.run(self._pvs[name].put_nowait, value)
        except ChannelError as error:
            put.is_sent, put.has_ended, put.error = False, True, str(error)
        return put

    def put(self, name: str, value: Any, seconds: float = 600.0) -> None:
        """Put, and wait for completion. Raises ChannelError."""
        put = self.send(name, value)
        self.until(lambda: put.has_ended, seconds, 0.002)
        if put.error:
            raise ChannelError(put.error)

    def owner(self, name: str) -> str | None:
        """The process that has a PV, whether or not it runs."""
        return next((process for process, ioc in self.iocs.items() if name.partition(".")[0] in ioc), None)

    def is_running(self, process: str) -> bool:
        state = self._builders[process]
        return not (state.suspended or state.is_waking) and self.iocs[process].running

    def record(self, name: str) -> Record | None:
        """The record of a PV, unless its IOC is dead or suspended."""
        owner = self.owner(name)
        return (
            self.iocs[owner][name.partition(".")[0]] if owner is not None and self.is_running(owner) else None
        )

    def get(self, name: str) -> Any:
        """What a client would take as true: None if the PV is INVALID, or its IOC does not answer."""
        if self.owner(name) is None:
            raise KeyError(f"no IOC has the PV {name}")
        record, field = self.record(name), name.partition(".")[2] or "VAL"
        if record is None or (record.SEVR == Severity.INVALID and field not in ("SEVR", "STAT", "AMSG")):
            return None
        return getattr(record, field)

    # What happens to processes.

    def kill(self, process: str, after: int = 0) -> None:
        """`kill -9`, now or after so many more of its callbacks, and so at any await. It restarts in 0.5 s."""
        if after:
            self._processes[process].calls_to_live = after
        elif self._processes[process].alive:
            self._processes[process].kill()

    def call_off_kills(self) -> None:
        """Of those that are still counting callbacks."""
        for process in self._all_processes:
            process.calls_to_live = math.inf

    def suspend(self, process: str, seconds: float) -> None:
        """As SIGSTOP, and later SIGCONT."""
        if not (target := self._processes[process]).suspended:
            target.suspended = True
            self._loop.call_later(seconds, lambda: target.resume(self._loop) if target.alive else None)

    def crash(self, process: str) -> None:
        """Raise an exception in the next of its background tasks to run."""
        self._processes[process].crash_is_due = True

    def stall(self, process: str, seconds: float) -> None:
        """Have its background tasks hang at their next await, while it goes on serving clients."""
        if (target := self._processes[process]).stall is None:
            target.stall = asyncio.Event()
            self._loop.call_later(seconds, target.end_stall)

    def is_stalled(self, process: str) -> bool:
        return self._processes[process].stall is not None

    def edit(self, tables: str) -> None:
        """Change the facility file, and restart its IOCs. The simulated hardware stays as it is."""
        self.site = self._site_of(tables)
        for name in self.site.names:
            self.kill(name)

    def _site_of(self, tables: str) -> Site:
        try:
            facility = Facility(tomllib.loads(tables), "the virtual facility", self.data)
        except tomllib.TOMLDecodeError as error:
            raise UserError(f"the virtual facility's tables: {error}") from None
        facility.override("facility", "seed", self._seed)
        for name in facility.check().names:
            if registry.load(name).run is not None or registry.load(name).build_ioc is None:
                raise UserError(f"{name} is more than an IOC, and cannot run in virtual time")
        return _VirtualSite(facility, self.data, tuple(facility.names), ports=self._ports)

    def _start_all(self) -> None:
        self.names = [SIMULATOR, *self.site.names, *self._own]
        servers = tuple((HOST, _FIRST_CA_PORT + index) for index in range(len(self.names)))
        self._context = copy_context()
        self._context.run(default_client_settings.set, ClientSettings((), servers, 0, max_search_period=0.2))
        self._context.run(udp_socket.set, cast(Any, partial(DatagramSocket, self._loop.network)))
        for name in self.names:
            task = self._start(name)
            self.until(lambda: task.done() or self._ca_port(name) in self._loop.network.listeners, step=0.002)  # noqa: B023
            if task.done():
                task.result()
        self.client = self.run(self._open_client())

    async def _open_client(self) -> Client:
        return await Client().__aenter__()

    def _ca_port(self, name: str) -> int:
        return _FIRST_CA_PORT + self.names.index(name)

    def _start(self, name: str) -> asyncio.Task[None]:
        process = self._processes[name] = Process(name, self._context)
        self._all_processes.append(process)
        restart = partial(self._loop.call_later, RESTART_SECONDS, self._restart, name, context=self._context)
        process.on_death[self] = restart
        task: asyncio.Task[None] = process.context.copy().run(self._loop.create_task, self._serve(name))
        task.add_done_callback(self._note_exit)
        return task

    def _restart(self, name: str) -> None:
        if not self._is_over:
            self._start(name)

    def _note_exit(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) is not None:
            self.bugs.append(error)

    async def _serve(self, name: str) -> None:
        ioc = self.iocs[name] = self._build(name)
        self._builders[name] = self._processes[name]
        ioc.background_work[:] = [partial(_as_background, work) for work in ioc.background_work]
        port = self._ca_port(name)
        server = ioc.make_server(ServerSettings(port))
        server.port = port
        async with (
            ioc.started(),
            await self._loop.create_server(lambda: Circuit(server), HOST, port) as listener,
        ):
            await listener.serve_forever()

    def _build(self, name: str) -> Ioc:
        if name == SIMULATOR:
            self.simulation: Simulation = simulation_of(self.site)
            return self.simulation.ioc
        if name in self._own:
            (folder := self.data / name).mkdir(exist_ok=True)
            return self._own[name](folder)
        ioc = build_ioc(name, self.site)
        assert ioc is not None
        set_up_autosave(ioc, name, self.site)
        return ioc

    def _end_tasks(self) -> None:
        """Let even the killed processes unwind, so that nothing is left to the garbage collector."""
        bugs, log, self.on_put_end = list(self.bugs), list(self.log), lambda put: None
        self._loop.set_exception_handler(lambda loop, context: None)
        self._is_over = True
        self.call_off_kills()
        for process in self._all_processes:
            process.on_death.clear()
            process.crash_is_due = False
            process.resume(self._loop)
            process.end_stall()
        with contextlib.suppress(TimeStands):
            self.wait(0.001)  # tasks that had not yet begun
        for _ in range(20):
            for task in (tasks := list(self._loop.tasks)):
                task.cancel()
            if not tasks:
                break
            self.wait(0.01)
        self.bugs, self.log = bugs, log


async def _as_background(work: Callable[[], Awaitable[object]]) -> None:
    token = in_background.set(True)
    try:
        await work()
    finally:
        in_background.reset(token)


def _is_injected(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(map(_is_injected, error.exceptions))
    return isinstance(error, InjectedFault) or (error.__cause__ is not None and _is_injected(error.__cause__))
