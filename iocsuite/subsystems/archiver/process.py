"""Running the archiver for a facility."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Final

from archiver.config import ArchiverConfig
from archiver.errors import ArchiverError
from archiver.health import build_ioc
from archiver.service import Extension, Service, run
from archiver.store.location import Location
from drivers.link import is_loopback
from drivers.timing import ticks
from iocsuite.facility.site import Site
from iocsuite.userio.errors import UserError
from records.group import ARCHIVE_INFO

_CONNECT_SECONDS: Final = 5.0


def run_archiver(config: ArchiverConfig, site: Site, ready: Callable[[], None]) -> None:
    """It is ready once it hears the facility's PVs, so that it misses nothing that a user then does."""
    if site.private and _is_remote(config.store):  # simulated samples must not reach a site's real archive
        config = config.model_copy(update={"store": "", "part": "1/1"})
    marked = site.archive_list.read_text("utf-8").split() if site.archive_list.exists() else []
    own = (record for record in build_ioc(config) if ARCHIVE_INFO in record.info)
    marked += [record.NAME for record in own]
    services: list[Service] = []

    def listening() -> None:
        services[0].ioc.spawn(_announce(services[0], len(marked), ready))

    try:
        run(config, site.data, marked, listening, extensions=[services.append, *_shot_store(site)])
    except ArchiverError as error:
        raise UserError(str(error)) from None


def _is_remote(store: str) -> bool:
    return bool(store) and not all(is_loopback(host) for host, _ in Location.parse(store).servers)


def _shot_store(site: Site) -> list[Extension]:
    if "bpm" not in site.names:
        return []
    from archiver.shots.filler import shot_extension
    from iocsuite.subsystems.bpm import ring_address

    return [shot_extension(site.data, ring_address(site), site.facility.config("bpm").keep_days)]


async def _announce(service: Service, expected: int, ready: Callable[[], None]) -> None:
    channels = service.archiver.channels
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_CONNECT_SECONDS):
            async for _ in ticks(0.05):
                if len(channels.connected) >= min(expected, len(channels.wanted)):
                    break
    ready()
