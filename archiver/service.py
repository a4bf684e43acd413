"""The archiver as a process: engine, HTTP and health PVs, until a signal stops it."""

import asyncio
import contextlib
import errno
import gc
import logging
import os
import signal
import sys
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from aiohttp import web

from archiver import health, names
from archiver.config import ArchiverConfig
from archiver.core import Archiver
from archiver.errors import ArchiverError
from archiver.http.app import build_app
from archiver.http.status import is_pending
from archiver.store import archive_folder, choice, open_store
from archiver.store.location import Location
from archiver.store.model import Settings
from drivers.timing import at_most
from records import Ioc
from records.ca import Client, SettingsError
from records.ca.server.server import ServerError

__all__ = ["Extension", "Service", "run", "serving"]

_CONNECT_TIMEOUT: Final = 20.0  # seconds
_MOST_NAMED: Final = 5
_MAX_URL: Final = 1 << 16
# A thread that has waited for SQLite or numpy waits this long for one that is formatting a reply.
# Python's usual 5 ms, paid at every such call, would let one large query hold up the commits.
_SWITCH_INTERVAL: Final = 0.0002
_YOUNG_OBJECTS: Final = 50_000  # or the collector takes half the time when thousands of PVs connect

log = logging.getLogger("archiver")


@dataclass(frozen=True)
class Service:
    """What an extension is given, before anything is served.

    It adds routes to `app`, calling `archiver.http.guard.authorize` in those that change anything, and
    adds PVs, background tasks and services to `ioc`. Its `*.sqlite` files in `folder` are backed up.
    """

    archiver: Archiver
    app: web.Application
    ioc: Ioc
    folder: Path


Extension = Callable[[Service], object]
Requests = Iterable[str] | Mapping[str, Settings]


def run(
    config: ArchiverConfig,
    data: Path,
    pvs: Requests,
    ready: Callable[[], object] | None = None,
    extensions: Sequence[Extension] = (),
) -> None:
    """Archive `pvs`, and those already in the store, until SIGINT or SIGTERM. Raises ArchiverError.

    PVs that are in the store keep their settings. `ready` is called once HTTP answers.
    """

    async def main() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with serving(config, data, pvs, extensions) as service:
            gc.freeze()  # the PVs live for good, and walking them would stall the loop
            place = Location.parse(config.store) if config.store else service.folder
            log.info("archiving %d PVs in %s", len(service.archiver.channels.wanted), place)
            if ready is not None:
                ready()
            async with at_most(_CONNECT_TIMEOUT):
                await stop.wait()
            if not stop.is_set():
                name_unfound(service.archiver)
            await stop.wait()

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.set_threshold(_YOUNG_OBJECTS)
    asyncio.run(main())


def name_unfound(archiver: Archiver) -> None:
    """A misspelt name in a list of PVs would otherwise go unnoticed."""
    own = (pv for pv in archiver.registry.pvs() if pv.id in archiver.channels.wanted)
    if unfound := [pv.name for pv in own if is_pending(pv)]:
        shown = ", ".join(unfound[:_MOST_NAMED])
        log.warning("never connected: %s (%d in all; getNeverConnectedPVs lists them)", shown, len(unfound))


@contextlib.asynccontextmanager
async def serving(
    config: ArchiverConfig, data: Path, pvs: Requests = (), extensions: Sequence[Extension] = ()
) -> AsyncIterator[Service]:
    """Like `run`, inside a program's own event loop."""
    given = pvs if isinstance(pvs, Mapping) else dict.fromkeys(pvs, Settings())
    requests = {names.checked(name): settings for name, settings in given.items()}
    async with contextlib.AsyncExitStack() as stack:
        try:
            client = await stack.enter_async_context(Client())
            store = stack.enter_context(open_store(data, "serve", config.store, config.part))
            choice.remember(data, config.store)
            archiver = Archiver(config, store, client)
            service = Service(
                archiver, build_app(archiver), health.build_ioc(config, archiver), archive_folder(data)
            )
            for extend in extensions:
                extend(service)
            await stack.enter_async_context(archiver.running())
            await stack.enter_async_context(service.ioc.serving())
        except (SettingsError, ServerError) as error:
            raise ArchiverError(str(error)) from None
        async with archiver.registry.lock:
            await archiver.registry.add(requests)
        await stack.enter_async_context(_listening(service.app, config))
        yield service


@contextlib.asynccontextmanager
async def _listening(app: web.Application, config: ArchiverConfig) -> AsyncIterator[None]:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, max_line_size=_MAX_URL)
    await runner.setup()
    try:
        for port in dict.fromkeys((config.port, *config.extra_ports)):
            try:
                await web.TCPSite(runner, config.interface, port).start()
            except OSError as error:
                reason = os.strerror(error.errno) if error.errno else str(error)
                if error.errno == errno.EADDRINUSE and port == config.port:
                    reason += "; stop what uses it, or choose another with --http-port"
                raise ArchiverError(
                    f"cannot serve HTTP on {config.interface} port {port}: {reason}"
                ) from None
        yield
    finally:
        await runner.cleanup()
