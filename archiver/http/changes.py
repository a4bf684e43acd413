"""Calls that change what is archived, or delete it."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Final

from aiohttp import web

from archiver import names
from archiver.core import Archiver
from archiver.errors import BadRequest
from archiver.http.call import Call, Calls
from archiver.http.status import is_pending
from archiver.pvlist import sampling
from archiver.store.model import Pv, Settings
from archiver.times import END_OF_TIME, iso

_REQUEST_KEYS: Final = ("samplingperiod", "samplingmethod", "policy", "controllingPV", "alias")

calls = Calls()


def _settings(entry: Mapping[str, object]) -> Settings:
    period, method, policy, controller, _ = (
        "" if entry.get(key) is None else str(entry[key]) for key in _REQUEST_KEYS
    )
    chosen = sampling(period, method) if period else Settings()  # the appliance ignores a method alone
    return replace(chosen, policy=policy[:100], controller=controller and names.checked(controller))


@calls.add("archivePV", changes=True)
async def _archive(call: Call) -> object:
    shared = {key: call.get(key) for key in _REQUEST_KEYS}
    entries = [shared | entry for entry in call.entries]
    entries += [shared | {"pv": name} for name in call.listed()[len(entries) :]]
    if not entries and not call.request.body_exists:
        raise BadRequest("the parameter pv is missing")
    # Everything is checked first, so that a refused call has changed nothing.
    requests = {names.checked(entry["pv"]): _settings(entry) for entry in entries}
    wanted = [
        (names.checked(str(each["alias"])), names.checked(each["pv"])) for each in entries if each["alias"]
    ]
    aliases = dict(wanted)
    for alias, name in wanted:
        if (
            aliases[alias] != name
            or alias in requests
            or call.registry.find(alias) not in (None, call.registry.find(name))
        ):
            raise BadRequest(f"the name {alias} is in use")
    taken = await call.registry.add(requests)
    await call.registry.set_aliases({alias: call.registry.require(name) for alias, name in aliases.items()})
    return [
        {"pvName": name, "status": "Archive request submitted" if name in taken else "Already submitted"}
        for name in requests
    ]


async def _choose(call: Call, objection: Callable[[Pv], str]) -> tuple[list[Pv], list[dict[str, str]]]:
    """The listed PVs that pass the check, and a reply for each name."""
    chosen, replies = [], []
    for name in await call.expanded():
        pv = call.registry.find(names.normalize(name))
        reason = objection(pv) if pv else "is not being archived"
        if pv and not reason:
            chosen.append(pv)
        outcome = {"validation": f"{name} {reason}"} if reason else {"status": "ok", "validation": ""}
        replies.append({"pvName": name} | outcome)
    return chosen, replies


def _one_or_many(replies: list[dict[str, str]]) -> object:
    return replies[0] if len(replies) == 1 else replies


def _known(call: Call, name: str) -> Pv:
    """Where the appliance answers 400 for an unknown PV, and not 404."""
    if pv := call.registry.find(names.normalize(name)):
        return pv
    raise BadRequest(f"the PV {name[:300]!r} is not in the archive")


def _unless_paused(pv: Pv) -> str:
    return "must be paused first" if pv.settings.state == "active" else ""


@calls.add("pauseArchivingPV", changes=True)
async def _pause(call: Call) -> object:
    chosen, replies = await _choose(
        call, lambda pv: "" if pv.settings.state == "active" else "is already paused"
    )
    await call.registry.change(chosen, state="paused")
    return _one_or_many(replies)


@calls.add("resumeArchivingPV", changes=True)
async def _resume(call: Call) -> object:
    chosen, replies = await _choose(call, lambda pv: "is not paused" if pv.settings.state == "active" else "")
    await call.registry.change(chosen, state="active")
    return _one_or_many(replies)


@calls.add("deletePV", changes=True)
async def _delete(call: Call) -> object:
    if len(listed := call.listed()) == 1 and not names.is_glob(listed[0]):
        _known(call, listed[0])
    chosen, replies = await _choose(call, _unless_paused)
    if call.flag("deleteData"):
        await asyncio.to_thread(call.archiver.erase, chosen, 0, END_OF_TIME)
    await call.registry.remove(chosen)
    return _one_or_many(replies)


@calls.add("deleteData", changes=True)
async def _delete_data(call: Call) -> object:
    start, end = call.moment("from"), call.moment("to")
    if end < start:
        raise BadRequest(f"to ({iso(end)}) is before from ({iso(start)})")
    pvs = list(dict.fromkeys(call.registry.require(names.normalize(name)) for name in await call.expanded()))
    counts = await asyncio.to_thread(call.archiver.erase, pvs, start, end)
    return [{"pvName": pv.name, "status": "ok", "deleted": str(n)} for pv, n in zip(pvs, counts, strict=True)]


def _copy(archiver: Archiver, old: Pv, new: Pv) -> None:
    archiver.flush()
    archiver.store.catalog.describe(new.id, old.description)
    for series in archiver.store.read(old.id):
        archiver.store.insert(new.id, series)


@calls.add("renamePV", changes=True)
async def _rename(call: Call) -> object:
    old, name = _known(call, call.name()), names.checked(call.require("newname"))
    if reason := _unless_paused(old):
        return {"validation": f"{old.name} {reason}"}
    if call.registry.find(name):
        return {"validation": f"the name {name} is in use"}
    await call.registry.add({name: replace(old.settings, state="paused")})
    new = call.registry.require(name)
    new.description = old.description
    await asyncio.to_thread(_copy, call.archiver, old, new)
    return {"status": "ok", "desc": f"Copied {old.name} to {name}, which is paused"}


@calls.add("changeArchivalParameters", changes=True)
async def _change_parameters(call: Call) -> object:
    pv = call.registry.require(call.name())
    chosen = sampling(call.require("samplingperiod"), call.get("samplingmethod", pv.settings.method))
    await call.registry.change([pv], period=chosen.period, method=chosen.method)
    if pv.settings.state != "active":
        return web.Response(content_type="application/json")
    return {
        "status": "ok",
        "desc": f"{pv.name} is now sampled by {chosen.method} with a period of {chosen.period} s",
    }


@calls.add("abortArchivingPV", changes=True)
async def _abort(call: Call) -> object:
    pv = call.registry.find(call.name())
    if pv is None or not is_pending(pv):
        return {"status": "no", "desc": f"There is no pending request for {call.name()}"}
    await call.registry.remove([pv])
    return {"status": "ok", "desc": f"Aborted the request for {pv.name}"}


@calls.add("addAlias", changes=True)
async def _add_alias(call: Call) -> object:
    pv, alias = call.registry.require(call.name()), names.checked(call.require("aliasname"))
    if alias == pv.name:
        raise BadRequest(f"the name {alias} is in use")
    await call.registry.set_aliases({alias: pv})
    return {"status": "ok", "desc": f"Added the alias {alias} for {pv.name}"}


@calls.add("removeAlias", changes=True)
async def _remove_alias(call: Call) -> object:
    pv, alias = call.registry.require(call.name()), call.name("aliasname")
    if call.registry.aliases().get(alias) is not pv:
        raise BadRequest(f"{alias[:300]!r} is not an alias of {pv.name}")
    await call.registry.set_aliases({alias: None})
    return {"status": "ok", "desc": f"Removed the alias {alias} of {pv.name}"}
