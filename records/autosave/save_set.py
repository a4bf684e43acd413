"""One .sav file: restoring from it at start, and saving to it while the IOC runs."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Final

from records.autosave import fields, sav, storage
from records.autosave.requests import BOTH_PASSES, Request, from_info
from records.core.channel import Channel
from records.core.convert import same
from records.core.errors import DatabaseError, PutError
from records.database import Database

log = logging.getLogger(__name__)

PERIOD: Final = 1.0


class SaveSet:
    """The fields that are saved to one .sav file and restored from it."""

    def __init__(
        self,
        db: Database,
        path: Path,
        requests: Iterable[Request] = (),
        info_tags: Sequence[str] = (),
        passes: Iterable[int] = BOTH_PASSES,
    ) -> None:
        self.path = path
        self.requests = list(requests)
        self.info_tags = list(info_tags)
        self.passes = set(passes)  # in which to restore
        self.period = PERIOD
        self.veto: Callable[[str], str] = lambda name: ""  # why a saved field must not be restored, if so
        self.damaged: list[str] = []  # a line for each file, and each value, that could not be restored
        self._db = db
        self._source = path
        self._saved: list[sav.Saved] = []
        self._failed: set[str] = set()
        self._wanted: dict[str, Request] = {}
        self._channels: dict[str, Channel] = {}
        self._written: list[Any] | None = None
        self.fault = ""  # why the last save failed
        self._writing = asyncio.Lock()

    def restore_early(self) -> None:
        """Pass 0: before the records are initialised."""
        self._wanted = {each.name: each for each in (*from_info(self._db, self.info_tags), *self.requests)}
        if self.passes:
            self._source, self._saved = storage.read(self.path, self.damaged.append)
        self._restore(early=True)

    def restore_late(self) -> None:
        """Pass 1: after they are, and before any processes."""
        self._restore(early=False)
        for name, request in self._wanted.items():
            if (channel := fields.lookup(self._db, name)) is None:
                log.warning("%s: %s is not saved: this IOC has no such field", request.origin, name)
            else:
                self._channels[name] = channel
        if self.info_tags and not self._wanted:
            log.info("nothing is saved to %s: no field is requested or tagged for autosave", self.path)
        if self._saved:
            log.info("restored %d fields from %s", len(self._saved) - len(self._failed), self._source)
        if self._channels and (self._failed or any(each.name not in self._channels for each in self._saved)):
            copy = storage.keep_copy(self._source, "_")
            log.warning("%s has values that will not be saved again: kept as %s", self._source, copy)
        self._saved, self._wanted = [], {}

    def _restore(self, early: bool) -> None:
        for saved in self._saved:
            if saved.name in self._failed:
                continue
            request = self._wanted.get(saved.name)
            passes = self.passes & (BOTH_PASSES if request is None else request.passes)
            try:
                channel = fields.lookup(self._db, saved.name)
                if channel is None:
                    raise ValueError("this IOC has no such field")
                if reason := self.veto(saved.name):
                    raise ValueError(reason)
                if early and 0 in passes and fields.is_early(channel):
                    fields.restore_early(channel, saved)
                elif not early and passes:
                    if 1 in passes or not fields.is_early(channel):
                        fields.restore_late(channel, saved)
                    fields.announce(channel)
            except (ValueError, PutError) as error:
                self._failed.add(saved.name)
                log.warning("%s:%d: %s is not restored: %s", self._source, saved.line, saved.name, error)
                if fields.lookup(self._db, saved.name) is not None and not self.veto(saved.name):
                    self.damaged.append(f"{self._source}:{saved.line}: {saved.name} is not restored: {error}")

    @contextlib.asynccontextmanager
    async def saving(self) -> AsyncIterator[None]:
        """Save now, whenever something has changed, and at the end. Raises DatabaseError at first."""
        await self.save()
        if self.fault:
            raise DatabaseError(self.fault)
        stop = asyncio.Event()
        task = asyncio.create_task(self._keep_saving(stop))
        try:
            yield
        finally:
            stop.set()  # not cancelled: a write that is under way must end before the last one begins
            await task

    async def _keep_saving(self, stop: asyncio.Event) -> None:
        last, known = False, ""
        while not last:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), self.period)
            last = stop.is_set()
            await self.save()
            if self.fault and (last or self.fault != known):
                log.error("%s", self.fault)
            elif known and not self.fault:
                log.info("%s is being saved again", self.path)
            known = self.fault

    async def save(self) -> None:
        """Returns once the present values are on the disk, or `fault` says why not."""
        async with self._writing:
            await self._save()

    async def _save(self) -> None:
        # Looking is cheaper than a monitor on each field, and also sees changes inside a deadband.
        values = [fields.current(channel) for channel in self._channels.values()]
        if not values or (self._written is not None and all(map(same, values, self._written))):
            return
        try:
            await asyncio.to_thread(self._write, values)
        except OSError as error:
            self._written, self.fault = None, f"cannot save to {self.path}: {error.strerror}"
        else:
            self._written, self.fault = values, ""

    def _write(self, values: list[Any]) -> None:
        storage.write(self.path, sav.render(zip(self._channels, values, strict=True), datetime.now()))
