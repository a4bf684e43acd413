"""An IOC: a database, its Channel Access server, and the tasks that talk to its hardware."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Final, TypeVar

from records.ca.server import Server
from records.ca.settings import ServerSettings
from records.database import Database
from records.errors import DatabaseError
from records.group import Group
from records.record import Record
from records.stats import add_stats

if TYPE_CHECKING:
    from records.files.loader import Loader

StrPath = str | os.PathLike[str]
Definitions = str | Mapping[str, object]
Work = TypeVar("Work", bound=Callable[[], Awaitable[object]])
Service = Callable[[], AbstractAsyncContextManager[object]]

_FIRST_RETRY: Final = 0.5
_LAST_RETRY: Final = 30.0


class Ioc(Database):
    """With a `name`, the IOC serves devIocStats' PVs as IOC:<name>:HEARTBEAT and so on."""

    def __init__(self, name: str = "") -> None:
        super().__init__()
        self.name = name
        self.server: Server | None = None
        self.failed_tasks = 0  # background tasks that wait to be started again
        self._services: list[Service] = []
        self._background: list[Callable[[], Awaitable[object]]] = []
        self._loader: Loader | None = None
        if name:
            add_stats(self, self.group(f"IOC:{name}:"))

    def group(self, prefix: str = "") -> Group:
        """Where records with this prefix are declared."""
        return Group(self, prefix)

    # Files. Their modules are imported on first use, so that an IOC pays only for what it needs.

    def load(self, path: StrPath, macros: Definitions = "") -> None:
        """Add the records of a .db, .template or .substitutions file. Raises DatabaseError."""
        from records.files.loader import SUBSTITUTION_SUFFIXES
        from records.files.macros import Macros

        if os.fspath(path).lower().endswith(SUBSTITUTION_SUFFIXES):
            self._files().load_substitutions(path, Macros.of(macros))
        else:
            self._files().load_records(path, Macros.of(macros))

    def dump_db(self) -> str:
        """The records as a .db file, which base can load too."""
        from records.files.dump import dump

        return dump(self)

    def _files(self) -> Loader:
        from records.files.loader import Loader

        self._check_not_started("files cannot be loaded")
        if self._loader is None:
            self._loader = Loader(self)
        return self._loader

    def _check_not_started(self, what: str) -> None:
        if self.initialized:
            raise DatabaseError(f"{what}: the IOC has started")

    def initialize(self) -> None:
        super().initialize()
        self._loader = None

    def _blame(self, record: Record, cause: object) -> str:
        message = super()._blame(record, cause)
        return message if self._loader is None else self._loader.blame(record, message)

    # Running.

    def background(self, work: Work) -> Work:
        """Run an async function while the IOC runs. If it raises, that is logged and it starts again."""
        self._background.append(work)
        return work

    def service(self, service: Service) -> None:
        """Enter an async context once records process, before clients are let in; leave it at the end."""
        self._services.append(service)

    @contextlib.asynccontextmanager
    async def serving(self, settings: ServerSettings | None = None) -> AsyncIterator[Server]:
        """Run inside a program's own event loop. Settings come from the environment by default."""
        server = self.server = Server(self.channel, settings or ServerSettings.from_environment())
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(self.processing())
            for service in self._services:
                await stack.enter_async_context(service())
            tasks = [self.spawn(self._keep_running(work)) for work in self._background]
            stack.push_async_callback(_cancel, tasks)
            await stack.enter_async_context(server.serving())
            yield server

    def run(self, ready: Callable[[], object] | None = None) -> None:
        """Serve until SIGINT or SIGTERM, then stop in order. `ready` is called once clients can connect."""
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
        asyncio.run(self._run(ready))

    async def _run(self, ready: Callable[[], object] | None) -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with self.serving() as server:
            gc.freeze()  # records live for good, and walking them would stall the scans
            where = " ".join(server.settings.interfaces)
            self.log.info("serving %d records on %s port %d", len(self.records), where, server.settings.port)
            if ready is not None:
                ready()
            await stop.wait()

    async def _keep_running(self, work: Callable[[], Awaitable[object]]) -> None:
        loop, delay = asyncio.get_running_loop(), _FIRST_RETRY
        while True:
            began = loop.time()
            try:
                await work()
                return
            except Exception:
                if loop.time() - began > _LAST_RETRY:
                    delay = _FIRST_RETRY
                name = getattr(work, "__qualname__", work)
                self.log.exception("%s failed, and starts again in %g s", name, delay)
            self.failed_tasks += 1
            await asyncio.sleep(delay)
            self.failed_tasks -= 1
            delay = min(2 * delay, _LAST_RETRY)


async def _cancel(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
