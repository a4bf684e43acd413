"""Serving caproto's PVGroups beside records: their names and their hooks."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import re
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from typing import Any, Final

from caproto import ChannelData, ChannelType
from caproto.asyncio.server import AsyncioAsyncLayer
from caproto.server import PVGroup

from records.ca.pvgroup.record import PvGroupRecord, record_for
from records.core.channel import Channel
from records.core.errors import DatabaseError
from records.core.tasks import cancel_all
from records.database import Database
from records.filters import filtered

log = logging.getLogger(__name__)

_SHUTDOWN_TIMEOUT: Final = 5.0
_FILTERED = re.compile(r"([^.]*\.\w*\$?)([\[{].*)", re.DOTALL)


def serve_group(
    db: Database, group: PVGroup | Mapping[str, ChannelData]
) -> Callable[[], contextlib.AbstractAsyncContextManager[None]]:
    """Add the PVs of a PVGroup, or of a pvdb. Returns the service that runs its hooks. Raises DatabaseError."""
    if db.initialized:
        raise DatabaseError("a PVGroup cannot be added: the IOC has started")
    served = _ServedGroup(db, group.pvdb if isinstance(group, PVGroup) else group)
    for name in served.pvdb:
        if db.channel(name) is not None:
            raise DatabaseError(f"the name {name} is already taken")
    db.providers.append(served.channel)
    return served.running


class _ServedGroup:
    def __init__(self, db: Database, pvdb: Mapping[str, ChannelData]) -> None:
        self.pvdb = pvdb
        self._db = db
        self._records: dict[tuple[str, bool], PvGroupRecord] = {}  # made when a name is first asked for

    def channel(self, name: str) -> Channel | None:
        if name not in self.pvdb and (parts := _FILTERED.fullmatch(name)):
            channel = self._unfiltered(parts[1])
            return None if channel is None else filtered(channel, parts[2])
        return self._unfiltered(name)

    def _unfiltered(self, name: str) -> Channel | None:
        long_string = name.endswith("$")
        name = name.removesuffix("$").removesuffix(".")
        if name not in self.pvdb:
            name = name.removesuffix(".VAL")
        owner, _, field = name.rpartition(".")
        data = self.pvdb.get(name)
        if data is None:
            data = getattr(self.pvdb.get(owner), "fields", {}).get(field)
        if data is None or (long_string and data.data_type not in (ChannelType.STRING, ChannelType.CHAR)):
            return None
        if (name, long_string) not in self._records:
            self._records[name, long_string] = record_for(self._db, name, data, long_string)
        record = self._records[name, long_string]
        return Channel(record, record.fields["VAL"])

    def _hooks(self, *kinds: str) -> Iterator[Any]:
        """A coroutine for each hook of these kinds, those of record fields included."""
        layer = AsyncioAsyncLayer()
        for owner in self.pvdb.values():
            for data in (owner, *getattr(owner, "fields", {}).values()):
                yield from (hook(layer) for kind in kinds if (hook := getattr(data, kind, None)))

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        for name in self.pvdb:
            if name in self._db:
                raise DatabaseError(f"the name {name} belongs to both a record and a PVGroup")
        tasks = [self._db.spawn(work) for work in self._hooks("server_startup", "server_scan")]
        try:
            yield
        finally:
            await cancel_all(tasks)
            if closing := [self._db.spawn(work) for work in self._hooks("server_shutdown")]:
                _, late = await asyncio.wait(closing, timeout=_SHUTDOWN_TIMEOUT)
                if late:
                    log.error("%d shutdown hooks took over %g s", len(late), _SHUTDOWN_TIMEOUT)
