"""The console as a web application, and as a process."""

import asyncio
import contextlib
import importlib.util
import os
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Final, NamedTuple

from aiohttp import web

from opi.console import guard, pvws, signals, states
from opi.console.archive import Archive
from opi.console.config import ConsoleConfig
from opi.console.signals import Signal
from opi.console.states import States
from records.ca import Client
from records.core.tasks import stop_signal

__all__ = ["AlarmSummary", "Content", "run", "serving"]

_STATIC: Final = Path(__file__).parent / "static"
_UPLOT: Final = ("uPlot.iife.js", "uPlot.min.css")
_MAX_BODY: Final = 16 << 20
_MAX_URL: Final = 1 << 15


class AlarmSummary(NamedTuple):
    """What the bar above every page shows: two PVs, and the screen to which they lead."""

    severity: str
    unacknowledged: str
    screen: str


@dataclass(frozen=True)
class Content:
    """What a console shows. The functions are called in a thread, for each request that needs them."""

    name: str
    screens: Callable[[], Mapping[str, str]] = dict  # the XML of each .bob file
    signals: Callable[[], Sequence[Signal]] = tuple
    archiver_url: str | None = None
    archiver_token: str = ""
    has_shots: bool = False
    states: States | None = None
    alarms: AlarmSummary | None = None


def run(config: ConsoleConfig, content: Content, ready: Callable[[], object]) -> None:
    """Serve until SIGINT or SIGTERM. Raises OSError if the port cannot be had."""

    async def main() -> None:
        stop = stop_signal()
        async with serving(config, content):
            ready()
            await stop.wait()

    asyncio.run(main())


@contextlib.asynccontextmanager
async def serving(config: ConsoleConfig, content: Content) -> AsyncIterator[None]:
    """Like `run`, inside a program's own event loop. PVs are found as the EPICS_CA_* variables say."""
    async with Client() as client:
        app = _build_app(config, content, client)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, max_line_size=_MAX_URL)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, config.interface, config.port).start()
            except OSError as error:
                reason = os.strerror(error.errno) if error.errno else str(error)
                raise OSError(
                    f"cannot serve HTTP on {config.interface} port {config.port}: {reason}"
                ) from None
            yield
        finally:
            await runner.cleanup()


def _build_app(config: ConsoleConfig, content: Content, client: Client) -> web.Application:
    async def about(request: web.Request) -> web.Response:
        return web.json_response({
            "name": content.name,
            "now": time.time(),
            "readOnly": guard.why_read_only(request),
            "hasToken": bool(config.token),
            "archiver": content.archiver_url is not None,
            "shots": content.has_shots,
            "states": content.states is not None,
            "alarms": content.alarms and content.alarms._asdict(),
        })  # fmt: skip

    async def screen(request: web.Request) -> web.Response:
        screens = await asyncio.to_thread(content.screens)
        if (xml := screens.get(name := request.match_info["file"])) is None:
            raise web.HTTPNotFound(text=f"there is no screen {name[:80]!r}")
        return web.Response(text=xml, content_type="application/xml")

    app = web.Application(client_max_size=_MAX_BODY)
    guard.install(app, config)
    app.add_routes([web.get("/api/about", about), web.get("/screens/{file}", screen)])
    _add_files(app)
    pvws.add_routes(app, client)
    signals.add_routes(app, content.signals)
    if content.states is not None:
        states.add_routes(app, content.states, client)
    if content.archiver_url is not None:
        # A console that asks for no token must not open an archiver that does.
        Archive(content.archiver_url, content.archiver_token if config.token else "").add_routes(app)
    return app


def _uplot_folder() -> Path:
    """Where the build put uPlot's files. A checkout that was not built can have them from uplot-python."""
    folders = [Path(__file__).parent / "uplot"]
    if (package := importlib.util.find_spec("uplot")) and package.origin:  # importing it would load IPython
        folders.append(Path(package.origin).parent / "static")
    for folder in folders:
        if all((folder / name).is_file() for name in _UPLOT):
            return folder
    raise OSError(f"uPlot's files are missing from {folders[0]}: install iocsuite again with pip")


def _add_files(app: web.Application) -> None:
    uplot = _uplot_folder()
    files = {f"/uplot/{name}": uplot / name for name in _UPLOT}
    files["/"] = _STATIC / "index.html"

    async def file(request: web.Request) -> web.FileResponse:
        return web.FileResponse(files[request.path])

    app.add_routes([*(web.get(path, file) for path in files), web.static("/static", _STATIC)])
