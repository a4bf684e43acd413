"""An IOC: a database, its Channel Access server, and the tasks that talk to its hardware."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final, TypeVar

from records.ca.link import CaLink
from records.ca.server.server import Server
from records.ca.settings import ServerSettings
from records.core.access import Server as AnyServer
from records.core.errors import DatabaseError
from records.core.record import Record
from records.core.tasks import cancel_all, stop_signal
from records.database import Database
from records.files.decoding import StrPath
from records.group import Group
from records.ioc.stats import add_stats

if TYPE_CHECKING:
    from caproto.server import PVGroup

    from records.access.security import AccessSecurity
    from records.autosave.save_set import SaveSet
    from records.core.access import ClientIdentity
    from records.core.channel import Channel
    from records.files.loader import Loader
    from records.ioc.command import Command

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
        self.server: Server | None = None  # of Channel Access
        self.servers: list[AnyServer] = []  # of every protocol
        self.link_factories["ca"] = CaLink
        self.failed_tasks = 0  # background tasks that wait to be started again
        self.commands: dict[str, Command] = {}  # added by `register_command`
        self._services: list[Service] = []
        self.background_work: list[Callable[[], Awaitable[object]]] = []
        self._loader: Loader | None = None
        self.save_sets: dict[Path, SaveSet] = {}
        self._security: AccessSecurity | None = None
        self._read_rules: Callable[[], AccessSecurity] | None = None
        self._put_log: Path | None = None
        if name:
            add_stats(self, self.group(f"IOC:{name}:"))

    def group(self, prefix: str = "") -> Group:
        """Where records with this prefix are declared."""
        return Group(self, prefix)

    def add_pvgroup(self, group: PVGroup) -> None:
        """Serve a caproto PVGroup beside the records, and run its hooks. Raises DatabaseError."""
        from records.ca.pvgroup.serving import serve_group

        self.service(serve_group(self, group))

    def register_command(self, name: str, function: Callable[..., object]) -> None:
        """Let scripts run from now on call `function` by this name. Raises DatabaseError.

        It gets the words of its line as text, or as numbers where it annotates them `int` or `float`.
        """
        from records.ioc.command import Command
        from records.ioc.script import is_built_in

        if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
            raise DatabaseError(f"a command's name is made of letters, digits and _, and {name!r:.80} is not")
        if name in self.commands or is_built_in(name):
            raise DatabaseError(f"there is already a command {name}")
        self.commands[name] = Command(name, function)

    # Files. Their modules are imported on first use, so that an IOC pays only for what it needs.

    def load(self, path: StrPath, macros: Definitions = "") -> None:
        """Add the records of a .db, .template or .substitutions file. Raises DatabaseError."""
        from records.files.loader import SUBSTITUTION_SUFFIXES
        from records.files.macros import Macros

        if os.fspath(path).lower().endswith(SUBSTITUTION_SUFFIXES):
            self._files().load_substitutions(path, Macros.of(macros))
        elif os.fspath(path).endswith(".dbd"):
            self._files().load_definitions(Path(path))
        else:
            self._files().load_records(path, Macros.of(macros))

    def run_script(self, path: StrPath, macros: Definitions = "") -> None:
        """Run a st.cmd. Its epicsEnvSet lines change this process's environment. Raises DatabaseError."""
        from records.files.macros import Macros
        from records.ioc.script import Script

        Script(self, self._files(), self._add_save_set).run(Path(path), dict(Macros.of(macros).definitions))

    def dump_db(self) -> str:
        """The records as a .db file, which base can load too."""
        from records.files.dump import dump

        return dump(self)

    def autosave(self, path: StrPath, request: StrPath | None = None, macros: Definitions = "") -> None:
        """Restore from a .sav file at start, then keep in it the fields of info(autosaveFields).

        A `request` file adds the fields that it lists; call again with the same `path` to add more.
        """
        from records.autosave.requests import INFO_PASSES, from_file
        from records.autosave.save_set import SaveSet
        from records.files.macros import Macros

        self._check_not_started("autosave cannot be set up")
        requests = [] if request is None else from_file(Path(request), Macros.of(macros), [Path()])
        self._add_save_set(SaveSet(self, Path(path), requests, list(INFO_PASSES)))

    def _add_save_set(self, save_set: SaveSet) -> None:
        known = self.save_sets.setdefault(save_set.path.resolve(), save_set)
        if known is not save_set:
            known.requests += save_set.requests
            known.info_tags = list(dict.fromkeys((*known.info_tags, *save_set.info_tags)))
            known.passes |= save_set.passes

    def access_security(self, path: StrPath, macros: Definitions = "", *, by_address: bool = False) -> None:
        """Apply an .acf file, before or after the start. If it raises DatabaseError, the old rules stay.

        With `by_address`, a client's host is its IP address rather than the name that it claims.
        """
        from records.access import acf
        from records.access.security import AccessSecurity
        from records.files.macros import Macros

        def read_rules() -> AccessSecurity:
            return AccessSecurity(self, acf.read(Path(path), Macros.of(macros), by_address), by_address)

        self._apply_rules(read_rules())
        self._read_rules = read_rules

    def reload_access_security(self) -> None:
        """Read the .acf file again. If that raises DatabaseError, the old rules stay."""
        if self._read_rules is not None:
            self._apply_rules(self._read_rules())

    @property
    def has_access_security(self) -> bool:
        return self._security is not None

    def _apply_rules(self, security: AccessSecurity) -> None:
        if self.running:
            security.start(self.servers)
        if self._security is not None:
            self._security.stop()
        self._security = security

    def log_puts(self, path: StrPath) -> None:
        """Append a line to this file for each put by a client."""
        self._check_not_started("the put log cannot be set up")
        self._put_log = Path(path)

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
        if self.initialized:
            return
        for save_set in self.save_sets.values():
            save_set.restore_early()
        super().initialize()
        for save_set in self.save_sets.values():
            save_set.restore_late()
        self._loader = None

    def _locate(self, record: Record, cause: object) -> str:
        message = super()._locate(record, cause)
        return message if self._loader is None else self._loader.locate(record, message)

    # Running.

    def background(self, work: Work) -> Work:
        """Run an async function while the IOC runs. If it raises, that is logged and it starts again."""
        self.background_work.append(work)
        return work

    def service(self, service: Service) -> None:
        """Enter an async context once records process, before clients are let in; leave it at the end."""
        self._services.append(service)

    def make_server(self, settings: ServerSettings) -> Server:
        """The Channel Access server, which is not yet listening."""
        self.server = Server(self.channel, settings)
        self.servers = [self.server]
        return self.server

    @contextlib.asynccontextmanager
    async def serving(self, settings: ServerSettings | None = None) -> AsyncIterator[Server]:
        """Run inside a program's own event loop. Settings come from the environment by default."""
        server = self.make_server(settings or ServerSettings.from_environment())
        async with self.started(), server.serving():
            yield server

    @contextlib.asynccontextmanager
    async def started(self) -> AsyncIterator[None]:
        """Run the records, autosave, services and background tasks. This opens no socket for clients."""
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(self.processing())
            for save_set in self.save_sets.values():
                await stack.enter_async_context(save_set.saving())
            stack.enter_context(self._securing())
            if self._put_log is not None:
                stack.enter_context(self._logging_puts(self._put_log))
            for service in self._services:
                await stack.enter_async_context(service())
            tasks = [self.spawn(self._keep_running(work)) for work in self.background_work]
            stack.push_async_callback(cancel_all, tasks)
            yield

    @contextlib.contextmanager
    def _securing(self) -> Iterator[None]:
        if self._security is not None:
            self._security.start(self.servers)
        try:
            yield
        finally:
            if self._security is not None:
                self._security.stop()

    @contextlib.contextmanager
    def _logging_puts(self, path: Path) -> Iterator[None]:
        from records.access.put_log import PutLog

        def note(client: ClientIdentity, channel: Channel, value: Any) -> None:
            if self._security is None or self._security.logs(channel, client):
                put_log.note(client, channel, value)

        with contextlib.closing(PutLog(path)) as put_log:
            for server in self.servers:
                server.put_observers.append(note)
            yield

    def run(self, ready: Callable[[], object] | None = None) -> None:
        """Serve until SIGINT or SIGTERM, then stop in order. `ready` is called once clients can connect."""
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
        asyncio.run(self._run(ready))

    async def _run(self, ready: Callable[[], object] | None) -> None:
        stop = stop_signal()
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
