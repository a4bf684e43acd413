"""Reports on many PVs. The worst or newest come first."""

import functools
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Final

from archiver.engine.reasons import BUFFER_FULL, TIMESTAMP_REASONS
from archiver.http.call import Call, Calls
from archiver.http.status import is_pending, sample_size
from archiver.store.model import EVERY_PV, Pv
from archiver.text import java_double
from archiver.times import END_OF_TIME, SECOND, human, iso

_DEFAULT_OUTAGES: Final = 1000

calls = Calls()

Row = tuple[float, Pv, dict[str, str]]  # ranked by the number, the greatest first


def _report(call: Call, rows: Iterable[Row]) -> object:
    instance = call.archiver.config.identity
    ranked = sorted(rows, key=lambda row: (-row[0], row[1].name))[: call.limit(None)]
    return [{"pvName": pv.name, "instance": instance} | members for _, pv, members in ranked]


def _active(call: Call) -> list[Pv]:
    own = (pv for pv in call.registry.pvs() if call.archiver.store.part.has(pv.id))
    return [pv for pv in own if pv.settings.state == "active" and not is_pending(pv)]


@calls.add("getCurrentlyDisconnectedPVs")
async def _disconnected(call: Call) -> object:
    rows = []
    for pv in _active(call):
        if (channel := call.archiver.channels.get(pv)) and channel.is_open and not channel.connected:
            since = channel.lost_at or channel.opened_at
            members = {
                "hostName": pv.description.host,
                "lastKnownEvent": human(call.archiver.buffer.recorder.last_time(pv.id)),
                "connectionLostAt": human(since),
                "noConnectionAsOfEpochSecs": str(since // SECOND),
                "commandThreadID": "0",
            }
            rows.append((since, pv, members))
    return _report(call, rows)


@calls.add("getNeverConnectedPVs")
async def _never_connected(call: Call) -> object:
    state = {"currentState": "METAINFO_REQUESTED", "appliance": call.archiver.config.identity}
    asked = ((pv, human(pv.settings.created)) for pv in call.registry.pvs() if is_pending(pv))
    return _report(call, ((0, pv, {"requestTime": at, "startOfWorkflow": at} | state) for pv, at in asked))


@calls.add("getPausedPVsReport")
async def _paused(call: Call) -> object:
    paused = ((pv.settings.modified, pv) for pv in call.registry.pvs() if pv.settings.state != "active")
    return _report(call, ((at, pv, {"modificationTime": human(at)}) for at, pv in paused))


@calls.add("getRecentlyAddedPVs")
async def _recently_added(call: Call) -> object:
    added = ((pv.settings.created, pv) for pv in call.registry.pvs())
    return _report(call, ((at, pv, {"creationTime": human(at)}) for at, pv in added))


@calls.add("getSilentPVsReport")
async def _silent(call: Call) -> object:
    lasts = ((call.archiver.buffer.recorder.last_time(pv.id), pv) for pv in _active(call))
    return _report(call, ((-at, pv, {"lastKnownEvent": human(at)}) for at, pv in lasts))


@calls.add("getEventRateReport")
async def _event_rates(call: Call) -> object:
    rates = ((call.archiver.event_rate(pv), pv) for pv in _active(call))
    return _report(call, ((rate, pv, {"eventRate": java_double(rate)}) for rate, pv in rates))


async def _storage_rates(call: Call) -> list[tuple[float, Pv]]:
    """In bytes a second."""
    sizes = await call.archiver.query(call.archiver.store.sample_sizes)
    return [(call.archiver.event_rate(pv) * sample_size(pv, sizes), pv) for pv in _active(call)]


@calls.add("getStorageRateReport")
async def _storage_rate_report(call: Call) -> object:
    units = {"KBperHour": 3600 / 2**10, "MBperDay": 86_400 / 2**20, "GBperYear": 365 * 86_400 / 2**30}
    return _report(
        call,
        (
            (rate, pv, {f"storageRate_{unit}": java_double(rate * scale) for unit, scale in units.items()})
            for rate, pv in await _storage_rates(call)
        ),
    )


@calls.add("getLostConnectionsReport")
async def _lost_connections(call: Call) -> object:
    rows = []
    for pv in _active(call):
        if (channel := call.archiver.channels.get(pv)) and channel.losses:
            state = "Yes" if channel.connected else "No"
            rows.append(
                (channel.losses, pv, {"lostConnections": str(channel.losses), "currentlyConnected": state})
            )
    return _report(call, rows)


async def _dropped(reasons: Collection[str] | None, call: Call) -> object:
    counts: dict[Pv, Counter[str]] = {}
    for (number, reason), count in (await call.archiver.query(call.archiver.buffer.drops)).items():
        if (reasons is None or reason in reasons) and (pv := call.registry.by_id(number)):
            counts.setdefault(pv, Counter())[reason] = count
    return _report(
        call,
        (
            (own.total(), pv, {"eventsDropped": str(own.total())} | {why: str(n) for why, n in own.items()})
            for pv, own in counts.items()
        ),
    )


calls.add("getPVsByDroppedEvents")(functools.partial(_dropped, None))
calls.add("getPVsByDroppedEventsTimestamp")(functools.partial(_dropped, TIMESTAMP_REASONS))
calls.add("getPVsByDroppedEventsBuffer")(functools.partial(_dropped, (BUFFER_FULL,)))
calls.add("getPVsByDroppedEventsTypeChange")(functools.partial(_dropped, ()))  # a new type is stored as well


@calls.add("getOutages")
async def _outages(call: Call) -> object:
    archiver, limit = call.archiver, call.limit(_DEFAULT_OUTAGES)
    only = call.registry.require(call.name()).id if call.get("pv") else None
    start, end = call.moment("from", 0), call.moment("to", END_OF_TIME)
    unwritten = await archiver.query(archiver.buffer.unwritten, call.now)
    stored = await archiver.query(
        archiver.store.catalog.outages, only, start, end, -1 if limit is None else limit
    )
    outages = {(each.pv, each.start): each for each in stored}
    for batch in unwritten:
        outages |= batch.outages
    rows = []
    for each in sorted(outages.values(), key=lambda each: -each.start):
        pv = call.registry.by_id(each.pv)
        concerned = each.pv == EVERY_PV or (pv and only in (None, pv.id))
        if concerned and each.start <= end and (each.end is None or each.end >= start):
            until = "" if each.end is None else iso(each.end)
            rows.append(
                {
                    "pvName": pv.name if pv else "*",
                    "from": iso(each.start),
                    "to": until,
                    "reason": each.reason,
                }
            )
    return rows[:limit]


@calls.add("getApplianceMetrics")
async def _appliance_metrics(call: Call) -> object:
    archiver = call.archiver
    wanted, connected = len(archiver.channels.wanted), len(archiver.channels.connected)
    data_rate = sum(rate for rate, _ in await _storage_rates(call))
    metrics = {
        "instance": archiver.config.identity,
        "status": archiver.fault or "Working",
        "pvCount": len(call.registry),
        "connectedPVCount": connected,
        "disconnectedPVCount": wanted - connected,
        "pausedPVCount": archiver.paused,
        "eventRate": round(archiver.rate, 2),
        "dataRate": round(data_rate, 2),
        "dataRateGBPerDay": round(data_rate * 86_400 / 2**30, 4),
        "dataRateGBPerYear": round(data_rate * 365 * 86_400 / 2**30, 4),
    }
    return [{key: str(value) for key, value in metrics.items()}]
