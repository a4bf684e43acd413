"""Machine states over HTTP."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from typing import Final

from aiohttp import web
from pydantic import BaseModel, Field, ValidationError

from opi import snapshots
from opi.console import guard
from opi.snapshots import Entry, Setting, Snapshot, SnapshotError, Store
from records.ca import Client

__all__ = ["States"]

_ROOT: Final = "/api/states"

log = logging.getLogger("opi.console")


@dataclass(frozen=True)
class States:
    """Where the console gets the snapshot store and the list of settings."""

    store: Store
    settings: Callable[[], Sequence[Setting]]


class _Save(BaseModel):
    author: str = Field("", max_length=80)
    comment: str = ""


class _Restore(BaseModel):
    """What the operator was shown, and agreed to."""

    created: str
    pvs: list[str]


def add_routes(app: web.Application, states: States, client: Client) -> None:
    calls = _Calls(states, client)
    one = _ROOT + "/{name}"
    routes = (
        ("GET", _ROOT, calls.list),
        ("POST", _ROOT, calls.import_snp),
        ("POST", one, calls.save),
        ("DELETE", one, calls.delete),
        ("GET", one + "/diff", calls.diff),
        ("GET", one + "/plan", calls.plan),
        ("GET", one + "/snp", calls.export_snp),
        ("POST", one + "/restore", calls.restore),
    )
    for method, path, call in routes:
        app.router.add_route(method, path, _handler(call))


def _handler(
    call: Callable[[web.Request], Awaitable[object]],
) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handle(request: web.Request) -> web.Response:
        if request.method != "GET":
            guard.authorize(request)
        try:
            result = await call(request)
        except SnapshotError as error:
            raise web.HTTPBadRequest(text=str(error).encode(errors="replace").decode()) from None
        except ValidationError as error:
            first = error.errors()[0]
            raise web.HTTPBadRequest(
                text=f"{first['loc'][0] if first['loc'] else 'body'}: {first['msg']}"
            ) from None
        return result if isinstance(result, web.Response) else web.json_response(result)

    return handle


class _Calls:
    def __init__(self, states: States, client: Client) -> None:
        self._states, self._store, self._client = states, states.store, client
        self._restoring = asyncio.Lock()

    async def _settings(self) -> Sequence[Setting]:
        return await asyncio.to_thread(self._states.settings)

    async def _load(self, name: str) -> Snapshot:
        return await asyncio.to_thread(self._store.load, name)

    async def _keep(self, snapshot: Snapshot) -> object:
        await asyncio.to_thread(self._store.save, snapshot)
        return {"name": snapshot.name, "size": len(snapshot.entries), "missing": snapshot.missing}

    async def list(self, _: web.Request) -> object:
        summaries = await asyncio.to_thread(self._store.list)
        return [each._asdict() | {"created": each.created.isoformat()} for each in summaries]

    async def save(self, request: web.Request) -> object:
        given = _Save.model_validate_json(await request.read() or b"{}")
        name, settings = request.match_info["name"], await self._settings()
        return await self._keep(await snapshots.take(self._client, settings, name, **given.model_dump()))

    async def import_snp(self, request: web.Request) -> object:
        source, name = request.query.get("file", "the file")[:200], request.query.get("name")
        return await self._keep(
            await asyncio.to_thread(snapshots.from_snp, await request.read(), source, name)
        )

    async def export_snp(self, request: web.Request) -> object:
        return web.Response(text=snapshots.to_snp(await self._load(request.match_info["name"])))

    async def delete(self, request: web.Request) -> object:
        await asyncio.to_thread(self._store.delete, request.match_info["name"])
        return {}

    async def diff(self, request: web.Request) -> object:
        """With another state, or else with the machine."""
        first, settings = await self._load(request.match_info["name"]), await self._settings()
        other = request.query.get("with")
        second = await (self._load(other) if other else snapshots.take(self._client, settings))
        known = {setting.pv: setting for setting in settings}
        return [_row(known.get(pv, Setting(pv)), *sides) for pv, *sides in snapshots.diff(first, second)]

    async def plan(self, request: web.Request) -> object:
        snapshot = await self._load(request.match_info["name"])
        plan = await snapshots.plan_restore(self._client, await self._settings(), snapshot)
        return {
            "created": snapshot.created.isoformat(),
            "changes": [_row(step.setting, step.present, step.saved) for step in plan.changes],
            "partial": snapshot.partial,
            "unfinished": await asyncio.to_thread(snapshots.unfinished, self._store),
            "unchanged": len(plan.unchanged),
            "skipped": plan.skipped,
            "blocked": plan.blocked,
        }

    async def restore(self, request: web.Request) -> object:
        """Only the PVs agreed to are written, whatever has changed since the plan was shown."""
        agreed = _Restore.model_validate_json(await request.read())
        if self._restoring.locked():
            raise web.HTTPConflict(text="another restore is under way")
        async with self._restoring:
            snapshot = await self._load(request.match_info["name"])
            if snapshot.created.isoformat() != agreed.created:
                raise web.HTTPConflict(text=f"{snapshot.name} has been replaced since its plan was shown")
            plan = await snapshots.plan_restore(self._client, await self._settings(), snapshot)
            wanted = set(agreed.pvs)
            changes = [step for step in plan.changes if step.pv in wanted]
            log.info("%s restores %d settings of %s", request.remote, len(changes), snapshot.name)
            report = await snapshots.restore_with_undo(
                self._client,
                self._store,
                await self._settings(),
                replace(plan, changes=changes),
                snapshot.name,
            )
        left = [step.pv for step in plan.changes if step.pv not in wanted]
        return {"restored": report.restored, "failures": report.failures, "left": left}


def _row(setting: Setting, *sides: Entry | None) -> object:
    values = [None if side is None else f"{side.text} {setting.units}".strip() for side in sides]
    return {"pv": setting.pv, "description": setting.description, "values": values}
