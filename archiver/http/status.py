"""Calls that describe single PVs. As in the appliance, every scalar in a reply is a string."""

from typing import Any, Final

from archiver import names
from archiver.core import Archiver
from archiver.http.call import Call, Calls
from archiver.samples import STORED_FIELDS, Kind
from archiver.store.model import SCALARS, Pv, RemotePvStatus
from archiver.text import java_double
from archiver.times import human, iso

_LIMITS: Final = {
    "Display": ("LOPR", "HOPR"),
    "Alarm": ("LOLO", "HIHI"),
    "Warning": ("LOW", "HIGH"),
    "Ctrl": ("DRVL", "DRVH"),
}

calls = Calls()


def spelled(flag: object) -> str:
    return "true" if flag else "false"


def is_pending(pv: Pv) -> bool:
    """Whether the PV has been asked for but has never connected."""
    return pv.settings.state == "active" and pv.description.kind is None


def sample_size(pv: Pv, sealed: dict[int, float]) -> float:
    """Bytes on disk: as measured if the PV has sealed samples, or else before compression."""
    kind = pv.description.kind
    bulk = pv.description.count * (40 if kind.is_text else kind.dtype.itemsize) if kind is not None else 0
    return sealed.get(pv.id, SCALARS.itemsize + (0 if kind and kind.is_number else bulk))


def _status(archiver: Archiver, name: str, elsewhere: dict[int, RemotePvStatus]) -> dict[str, str]:
    pv = archiver.registry.find(names.normalize(name))
    if pv is None or is_pending(pv):
        return {"pvName": name, "status": "Initial sampling" if pv else "Not being archived"}
    known = {"pvName": name, "pvNameOnly": pv.name, "appliance": archiver.config.identity}
    channel = archiver.channels.get(pv)
    if pv.settings.state != "active":
        return known | {"status": "Paused"}
    known |= {
        "status": "Being archived",
        "isMonitored": spelled(pv.settings.method == "MONITOR"),
        "samplingPeriod": java_double(pv.settings.period),
    }
    if seen := elsewhere.get(pv.id):
        state = {"connectionState": spelled(seen.connected), "lastEvent": human(seen.last)}
        return known | state | {"appliance": f"part {seen.part}"}
    return known | {
        "connectionState": spelled(channel and channel.connected),
        "lastEvent": human(archiver.buffer.recorder.last_time(pv.id)),
        "lastRotateLogs": human(archiver.buffer.written_at),
        "connectionFirstEstablished": human(channel.first_connected if channel else 0),
        "connectionLastRestablished": human(channel.last_connected if channel and channel.losses else 0),
        "connectionLossRegainCount": str(channel.losses if channel else 0),
    }


async def _statuses(archiver: Archiver, listed: list[str]) -> list[dict[str, str]]:
    pvs = (archiver.registry.find(names.normalize(name)) for name in listed)
    others = [pv.id for pv in pvs if pv and pv.id in archiver.remote_pvs]
    elsewhere = await archiver.query(archiver.store.elsewhere, others) if others else {}
    return [_status(archiver, name, elsewhere) for name in listed]


@calls.add("getPVStatus")
async def _pv_status(call: Call) -> object:
    return await _statuses(call.archiver, await call.expanded(500))


def _stores(archiver: Archiver, pv: Pv) -> dict[str, str]:
    rule = archiver.retention.rule_for(pv)
    terms = rule.model_dump(include={"raw", "reduce", "keep"}, exclude_none=True) if rule else {}
    return {
        "archive": "iocsuite://localhost?name=archive"
        + "".join(f"&{key}={text}" for key, text in terms.items())
    }


async def type_info(call: Call, pv: Pv) -> dict[str, Any]:
    archiver, settings, description = call.archiver, pv.settings, pv.description
    kind = Kind.SCALAR_DOUBLE if description.kind is None else description.kind
    rate, meta = archiver.event_rate(pv), description.meta
    size = sample_size(pv, await archiver.query(archiver.store.sample_sizes, pv.id))
    return {
        "pvName": pv.name,
        "DBRType": f"DBR_{kind.name}",
        "scalar": spelled(not kind.is_waveform),
        "elementCount": str(description.count),
        "units": meta.get("EGU", ""),
        "precision": meta.get("PREC", "0").partition(".")[0] + ".0",
        "samplingMethod": settings.method,
        "samplingPeriod": java_double(settings.period),
        "paused": spelled(settings.state != "active"),
        "policyName": settings.policy or "Default",
        **({"controllingPV": settings.controller} if settings.controller else {}),
        "hostName": description.host,
        "applianceIdentity": archiver.config.identity,
        "chunkKey": pv.name.replace(":", "/").replace("-", "/") + ":",
        "creationTime": iso(settings.created),
        "modificationTime": iso(settings.modified),
        **{f"lower{limit}Limit": meta.get(low, "0.0") for limit, (low, _) in _LIMITS.items()},
        **{f"upper{limit}Limit": meta.get(high, "0.0") for limit, (_, high) in _LIMITS.items()},
        "computedEventRate": java_double(rate),
        "computedStorageRate": java_double(rate * size),
        "computedBytesPerEvent": str(max(1, round(size))),
        "usePVAccess": "false",
        "dataStores": list(_stores(archiver, pv).values()),
        "archiveFields": [field for field in STORED_FIELDS if field in meta],
        "extraFields": {key: meta[key] for key in ("DESC",) if key in meta},
    }


@calls.add("getPVTypeInfo")
async def _type_info(call: Call) -> object:
    return await type_info(call, call.registry.require(call.name()))


@calls.add("getStoresForPV")
async def _stores_for_pv(call: Call) -> object:
    return _stores(call.archiver, call.registry.require(call.name()))


@calls.add("getPVDetails")
async def _details(call: Call) -> object:
    archiver, pv = call.archiver, call.registry.require(call.name())
    info, (status,) = await type_info(call, pv), await _statuses(archiver, [pv.name])
    drops = await archiver.query(archiver.buffer.drops)
    managed = {
        "PV Name": pv.name,
        "Instance archiving PV": info["applianceIdentity"],
        "Archival params creation time:": human(pv.settings.created),
        "Archival params modification time:": human(pv.settings.modified),
        "Archiver DBR type (from typeinfo):": info["DBRType"],
        "Is this a scalar:": "Yes" if info["scalar"] == "true" else "No",
        "Number of elements:": info["elementCount"],
        "Precision:": info["precision"],
        "Units:": info["units"],
        "Is this PV paused:": "Yes" if info["paused"] == "true" else "No",
        "Sampling method:": info["samplingMethod"],
        "Sampling period:": info["samplingPeriod"],
    }
    engine = {
        "Host name": info["hostName"],
        "Is this PV currently connected?": "yes" if status.get("connectionState") == "true" else "no",
        "When did we receive the last event?": status.get("lastEvent")
        or human(archiver.buffer.recorder.last_time(pv.id)),
        "How many times have we lost and regained the connection to this PV?": status.get(
            "connectionLossRegainCount", "0"
        ),
        "How many events so far?": str(archiver.buffer.recorder.samples(pv.id)),
        "Estimated event rate (events/sec)": info["computedEventRate"],
        **{f"Samples dropped: {why}": str(count) for (owner, why), count in drops.items() if owner == pv.id},
    }
    parts = (("mgmt", managed), ("pv", engine))
    return [
        {"name": name, "value": value, "source": source}
        for source, part in parts
        for name, value in part.items()
    ]
