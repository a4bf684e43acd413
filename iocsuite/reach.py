"""Finding a running facility, for the commands that talk to it."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from iocsuite.facility.file import Facility
from iocsuite.facility.running import site_running_in
from iocsuite.facility.site import Site
from iocsuite.userio.errors import UserError
from records.ca import Client, ClientSettings, SettingsError

T = TypeVar("T")


def running_site(data: Path, file: Path | None = None) -> Site:
    """The facility that runs in `data`. With `file`, the one that it describes, wherever that was started.

    Raises UserError rather than guess at an address, since these commands write to the machine.
    """
    if file is not None:
        return _described(data, file)
    if (site := site_running_in(data)) is None:
        raise UserError(f"no facility is running in {data}; give its --data folder, or its --facility file")
    return site


def known_site(data: Path, file: Path | None = None) -> Site:
    """For work on files alone: as above, or else the facility that last ran in `data`, or the built-in one."""
    last = Site.last_started(data, listing=True) if file is None else None
    return last or _described(data, file)


def client_for(site: Site) -> Client:
    try:
        return Client(ClientSettings.from_environment(site.client_environment()))
    except SettingsError as error:
        raise UserError(f"{site.facility.source}: {error}") from None


def with_client(site: Site, work: Callable[[Client], Awaitable[T]]) -> T:
    """Run `work` to its end, from code that has no event loop."""

    async def run() -> T:
        async with client_for(site) as client:
            return await work(client)

    return asyncio.run(run())


def _described(data: Path, file: Path | None) -> Site:
    facility = Facility.read(file).check()
    running = site_running_in(data)
    if running is not None:  # --ca-port may have moved it
        facility.override("facility", "ca_port", running.facility.general.ca_port)
    return Site(facility, data, tuple(facility.names), listing=True)
