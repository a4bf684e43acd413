"""Calls that find names, and that say what this archiver is."""

from importlib.metadata import version
from typing import Final

from aiohttp import web

from archiver import names
from archiver.config import RetentionRule
from archiver.errors import NotFound
from archiver.http.call import Call, Calls
from archiver.http.data import headers
from archiver.http.status import type_info

_DEFAULT_LIMIT: Final = 500
_VERSION: Final = f"Archiver Appliance Version iocsuite-{version('iocsuite')}"

retrieval = Calls()
management = Calls()


@retrieval.add("ping")
@management.add("ping")
async def _ping(_: Call) -> object:
    return web.Response(text="pong")


@retrieval.add("searchForPVsRegex")
async def _search(call: Call) -> object:
    if not call.get("regex"):
        raise NotFound("the parameter regex is missing")
    found = await call.matcher.regex(call.get("regex"), call.registry.names())
    return web.Response(text="".join(f"{name}\n" for name in found))


@retrieval.add("getMatchingPVs")
async def _matching(call: Call) -> object:
    if not (call.get("regex") or call.get("pv")):
        raise NotFound("give a pattern, as regex=REGEX or pv=GLOB")
    return await _all_pvs(call)


@management.add("getAllPVs")
async def _all_pvs(call: Call) -> object:
    limit, known = call.limit(_DEFAULT_LIMIT), call.registry.names()
    if globs := call.listed():
        return (await call.matcher.globs(globs, known))[:limit]
    if regex := call.get("regex"):
        return (await call.matcher.regex(regex, known))[:limit]
    return sorted(known)[:limit]


@retrieval.add("getVersion")
async def _version(_: Call) -> object:
    return {"version": _VERSION}


@management.add("getVersions")
async def _versions(_: Call) -> object:
    return {f"{part}_version": _VERSION for part in ("mgmt", "engine", "etl", "retrieval")}


@retrieval.add("getMetadata")
async def _metadata(call: Call) -> object:
    pv = call.registry.require(call.name())
    return await type_info(call, pv) | headers(call.archiver, pv, everything=True, live=True)


@retrieval.add("areWeArchivingPV")
async def _are_we_archiving(call: Call) -> object:
    return {"status": "true" if call.registry.find(call.name()) else "false"}


@retrieval.add("filterArchivedPVs")
@management.add("archivedPVs")
async def _archived(call: Call) -> object:
    return [name for name in call.listed() if call.registry.find(names.normalize(name))]


@management.add("unarchivedPVs")
async def _unarchived(call: Call) -> object:
    return [name for name in call.listed() if not call.registry.find(names.normalize(name))]


@management.add("getAllAliases")
async def _aliases(call: Call) -> object:
    return [{"aliasName": name, "srcPVName": pv.name} for name, pv in sorted(call.registry.aliases().items())]


@management.add("getApplianceInfo")
async def _appliance(call: Call) -> object:
    base = f"{call.request.scheme}://{call.request.host}"  # clients follow these URLs
    return {
        "identity": call.archiver.config.identity,
        **{f"{part}URL": f"{base}/{part}/bpl" for part in ("mgmt", "engine", "etl", "retrieval")},
        "dataRetrievalURL": f"{base}/retrieval",
        "clusterInetPort": call.request.host,
        "version": _VERSION,
    }


@management.add("getAppliancesInCluster")
async def _cluster(call: Call) -> object:
    return [await _appliance(call)]


@management.add("getPolicyList")
async def _policies(call: Call) -> object:
    named = {rule.name: _describe(rule) for rule in reversed(call.archiver.config.retention) if rule.name}
    return {"Default": "The first retention rule whose pattern matches, or else keep everything"} | named


def _describe(rule: RetentionRule) -> str:
    if rule.raw is None:
        return "Keep everything"
    later = f"reduce to {rule.reduce}" if rule.reduce else "delete"
    return f"Keep every sample for {rule.raw}, then {later}" + (
        f"; delete after {rule.keep}" if rule.keep else ""
    )
