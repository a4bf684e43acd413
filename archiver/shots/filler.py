"""The Filler: it moves shots from the BPM IOC's ring to the store."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Final

from archiver.errors import StoreError
from archiver.service import Extension, Service
from archiver.shots.clickhouse import SpooledShotStore
from archiver.shots.http import add_routes
from archiver.shots.store import FILE_NAME, ShotStore
from archiver.store.choice import SQLITE
from archiver.store.clickhouse.spool import SPOOL_FOLDER
from archiver.store.clickhouse.store import ClickHouseStore
from archiver.times import DAY
from drivers.link import Address, stay_connected
from drivers.shotring.client import RingReader, open_ring
from drivers.shotring.protocol import MAX_SHOTS
from drivers.timing import ticks
from records.core.repeats import RepeatFilter

log = logging.getLogger("archiver")

COMMIT_SECONDS: Final = 0.5


class Filler:
    """Copies new shots from the BPM IOC's ring to the store.

    It keeps nothing in memory: after any failure it asks again for what follows the last stored event.
    """

    def __init__(self, store: ShotStore, ring: Address, keep_ns: int | None = None) -> None:
        self._store = store
        self._ring = ring
        self._keep_ns = keep_ns
        self._faults = RepeatFilter()
        # Always the same thread: the allocator keeps megabytes for each one that has sealed a block.
        self._thread = ThreadPoolExecutor(1, "filler")

    async def run(self) -> None:
        await stay_connected(partial(open_ring, self._ring), self._fill, self._lose, COMMIT_SECONDS)

    async def _fill(self, reader: RingReader) -> None:
        async for _ in ticks(COMMIT_SECONDS):
            try:
                await self._drain(reader)
            except StoreError as error:
                self._report(str(error))
            else:
                if self._faults.clear():
                    log.warning("shots are being stored again")

    def _lose(self, reason: str) -> None:
        self._report(f"the BPM IOC's ring: {reason}")

    async def _drain(self, reader: RingReader) -> None:
        while True:
            shots, overwritten = await reader.read(self._store.last_event())
            if len(shots):
                append = partial(self._store.append, reader.layout, shots, overwritten, self._keep_ns)
                await asyncio.get_running_loop().run_in_executor(self._thread, append)
            if len(shots) < MAX_SHOTS:
                return

    def _report(self, fault: str) -> None:
        if self._faults.is_new(fault):
            log.warning("shots are not being stored: %s", fault)


def _open(service: Service) -> ShotStore:
    if isinstance(store := service.archiver.store, ClickHouseStore):
        return SpooledShotStore(service.folder / SPOOL_FOLDER, store.cluster)
    return ShotStore(service.folder / FILE_NAME, writable=True)


def shot_extension(data: Path, ring: Address, keep_days: float | None = None) -> Extension:
    """Has the archiver whose data folder is `data` store shots, and answer under /shots."""

    def extend(service: Service) -> None:
        @contextlib.asynccontextmanager
        async def filling() -> AsyncIterator[None]:
            with contextlib.closing(_open(service)) as store:
                service.ioc.background(
                    Filler(store, ring, None if keep_days is None else int(keep_days * DAY)).run
                )
                yield

        if service.archiver.store.part.number == 1:  # of several archivers, the first stores the shots
            service.ioc.service(filling)
        add_routes(service.app, data, service.archiver.config.store or SQLITE)

    return extend
