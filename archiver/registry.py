"""The PVs and aliases that a running archiver knows. Changes reach the store before they take effect."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from archiver.errors import BadRequest, NotFound
from archiver.store.interface import Catalog
from archiver.store.location import WHOLE, Part
from archiver.store.model import Pv, Settings


class Registry:
    """The catalog's PVs and aliases in memory, for look-up by name or id.

    Hold `lock` from the checks for a change until it is made.
    """

    def __init__(self, catalog: Catalog, part: Part = WHOLE) -> None:
        self.lock = asyncio.Lock()
        self.on_change: Callable[[Pv], object] = lambda pv: None
        self._catalog, self._part = catalog, part
        self._by_id = {pv.id: pv for pv in catalog.pvs()}  # deleted ones too
        self._by_name = {pv.name: pv for pv in self._by_id.values() if pv.settings.state != "deleted"}
        self._aliases: dict[str, Pv] = {}
        self._take_aliases(catalog.aliases())
        self._revision = max((pv.revision for pv in self._by_id.values()), default=0)

    def __len__(self) -> int:
        return len(self._by_name)

    def pvs(self) -> list[Pv]:
        return list(self._by_name.values())

    def names(self) -> list[str]:
        """Aliases are included."""
        return list(self._aliases | self._by_name)

    def aliases(self) -> dict[str, Pv]:
        return dict(self._aliases)

    def find(self, name: str) -> Pv | None:
        return self._by_name.get(name) or self._aliases.get(name)

    def require(self, name: str) -> Pv:
        if pv := self.find(name):
            return pv
        raise NotFound(f"the PV {name[:300]!r} is not in the archive")

    def by_id(self, number: int) -> Pv | None:
        pv = self._by_id.get(number)
        return pv if pv and pv.settings.state != "deleted" else None

    async def add(self, requests: Mapping[str, Settings]) -> set[str]:
        """Returns the names that were added. PVs that are active or paused stay as they are."""
        now, wanted, taken = time.time_ns(), {}, set()
        for name, settings in requests.items():
            known = self.find(name)
            if known is None or known.settings.state == "imported":
                wanted[known.name if known else name] = replace(settings, created=now, modified=now)
                taken.add(name)
        if wanted:
            for pv in await asyncio.to_thread(self._add, wanted):
                self._apply(self._by_id.setdefault(pv.id, pv), wanted[pv.name])
        return taken

    async def change(self, pvs: Iterable[Pv], **changes: Any) -> None:
        """Replace fields of the PVs' settings."""
        now = time.time_ns()
        settings = {pv.id: replace(pv.settings, modified=now, **changes) for pv in pvs}
        if settings:
            await asyncio.to_thread(self._catalog.configure, settings)
        for number, each in settings.items():
            self._apply(self._by_id[number], each)

    async def remove(self, pvs: Iterable[Pv]) -> None:
        """The PVs' samples stay in the store, and come back if the PVs are added again."""
        gone = set(pvs)
        await self.set_aliases({name: None for name, pv in self._aliases.items() if pv in gone})
        await self.change(gone, state="deleted")

    async def set_aliases(self, aliases: Mapping[str, Pv | None]) -> None:
        for name, pv in aliases.items():
            if pv and self.find(name) not in (None, pv):
                raise BadRequest(f"the name {name} is in use")
        if aliases:
            await asyncio.to_thread(
                self._catalog.set_aliases, {name: pv.id if pv else None for name, pv in aliases.items()}
            )
        self._aliases = {name: pv for name, pv in {**self._aliases, **aliases}.items() if pv}

    async def refresh(self) -> None:
        """Load what an import, or another archiver, has changed."""
        changed = await asyncio.to_thread(self._catalog.pvs, self._revision)
        for stored in changed:
            self._revision = max(self._revision, stored.revision)
            pv = self._by_id.setdefault(stored.id, stored)
            if not (pv.description.host and self._part.has(pv.id)):
                pv.description = stored.description
            if stored is pv or stored.settings != pv.settings:
                self._apply(pv, stored.settings)
        if changed:
            self._take_aliases(await asyncio.to_thread(self._catalog.aliases))

    def _take_aliases(self, aliases: Mapping[str, int]) -> None:
        self._aliases = {name: self._by_id[pv] for name, pv in aliases.items() if pv in self._by_id}

    def _add(self, wanted: Mapping[str, Settings]) -> list[Pv]:
        pvs = self._catalog.add(wanted)
        if revived := {pv.id: wanted[pv.name] for pv in pvs if pv.settings != wanted[pv.name]}:
            self._catalog.configure(revived)
        return pvs

    def _apply(self, pv: Pv, settings: Settings) -> None:
        pv.settings = settings
        if settings.state == "deleted":
            self._by_name.pop(pv.name, None)
        else:
            self._by_name[pv.name] = pv
        self.on_change(pv)
