"""/retrieval/data: getData, getDataForPVs and getDataAtTime."""

import contextlib
import functools
import itertools
import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Final, NamedTuple
from urllib.parse import quote

from aiohttp import web

from archiver import names
from archiver.core import Archiver
from archiver.errors import ArchiverError, BadRequest
from archiver.formats import parquet, raw, text
from archiver.http.call import Call, Calls
from archiver.retrieval.query import Range, Reply, answer, resolve
from archiver.samples import LOST
from archiver.store.model import Pv
from archiver.times import DAY, END_OF_TIME, SECOND, iso, parse_time

_PIECE: Final = 1 << 16
_RAW_FOR: Final = 14 * DAY  # with usereduced=true

log = logging.getLogger("archiver")
calls = Calls()


class _Format(NamedTuple):
    content_type: str
    encode: Callable[[Sequence[Reply]], Iterator[bytes]]
    takes_many: bool = True
    all_headers: bool = False


_FORMATS: Final = {
    "raw": _Format("application/x-protobuf", raw.encode, all_headers=True),
    "json": _Format("application/json", text.as_json),
    "qw": _Format("application/json", text.as_qw),
    "csv": _Format("text/csv; charset=utf-8", text.as_csv, takes_many=False),
    "txt": _Format("text/plain; charset=utf-8", text.as_txt, takes_many=False),
    "parquet": _Format("application/vnd.apache.parquet", parquet.encode, all_headers=True),
}


def headers(archiver: Archiver, pv: Pv, everything: bool, live: bool) -> dict[str, str]:
    meta = {key: value for key, value in pv.description.meta.items() if value}
    if not (everything or live):
        return {key: meta[key] for key in ("EGU", "PREC") if key in meta}
    if live and meta.get("PREC", "").isdecimal():
        meta["PREC"] += ".0"
    channel = archiver.channels.get(pv)
    if channel and channel.is_open and channel.lost_at and not channel.connected:
        meta[LOST] = str(channel.lost_at // SECOND)
    return meta | {"EAA_COUNT": str(pv.description.count)}


def _ranges(call: Call) -> list[Range]:
    if listed := call.get("timeranges"):
        times = [parse_time(each, call.now) for each in listed.split(",")]
        if len(times) % 2 or times != sorted(times):
            raise BadRequest("timeranges: expected pairs of times that ascend and do not overlap")
        return list(zip(times[::2], times[1::2], strict=True))
    end = call.moment("to", call.now + 3600 * SECOND)
    start = call.moment("from", max(end - DAY, 0))
    if end < start:
        raise BadRequest(f"to ({iso(end)}) is before from ({iso(start)})")
    return [(start, end)]


async def _get_data(form: _Format, many: bool, call: Call) -> web.StreamResponse:
    archiver, expressions = call.archiver, call.listed() if many else [call.require("pv")]
    if not expressions:
        raise BadRequest("the parameter pv is missing")
    ranges = _ranges(call)
    targets = [resolve(each, call.registry.find, call.get("pp")) for each in expressions]
    metas = [
        headers(archiver, each.pv, form.all_headers, call.flag("fetchLatestMetadata")) for each in targets
    ]
    for meta in metas:
        if int(meta.get(LOST, 0)) * SECOND > ranges[-1][1]:
            del meta[LOST]
    reduce_before = call.now - _RAW_FOR if call.flag("usereduced") else 0

    def body() -> Iterator[bytes]:
        parts = zip(targets, archiver.histories(each.pv for each in targets), metas, strict=True)
        yield from form.encode(
            [answer(target, history, ranges, meta, reduce_before) for target, history, meta in parts]
        )

    reply_headers = {"Content-Type": form.content_type}
    if ignored := next((each.ignored for each in targets if each.ignored), ""):
        reply_headers["X-Archiver-Warning"] = f"there is no operator {quote(ignored[:60])}; this is raw data"
    return await stream(call, body(), reply_headers)


for _extension, _format in _FORMATS.items():
    calls.add(f"getData.{_extension}")(functools.partial(_get_data, _format, False))
    if _format.takes_many:
        calls.add(f"getDataForPVs.{_extension}")(functools.partial(_get_data, _format, True))


async def stream(call: Call, body: Iterator[bytes], reply_headers: Mapping[str, str]) -> web.StreamResponse:
    """Make the body in worker threads, no faster than the client takes it."""
    piece, ended = await call.archiver.query(_gather, body)  # an early failure can still choose the status
    if ended:
        return web.Response(body=piece, headers=reply_headers)
    response = web.StreamResponse(headers=reply_headers)
    with contextlib.suppress(ConnectionError):
        await response.prepare(call.request)
        try:
            while not ended:
                await response.write(piece)
                piece, ended = await call.archiver.query(_gather, body)
            await response.write_eof(piece)
        except ArchiverError as error:
            log.error("a reply was broken off: %s", error)
            if call.request.transport is not None:  # so that no client takes the part for the whole
                call.request.transport.abort()
    return response


def _gather(body: Iterator[bytes]) -> tuple[bytes, bool]:
    parts, size = [], 0
    for part in body:
        parts.append(part)
        size += len(part)
        if size >= _PIECE:
            return b"".join(parts), False
    return b"".join(parts), True


@calls.add("getDataAtTime", "getDataAtTime.json")
async def _get_data_at_time(call: Call) -> web.StreamResponse:
    if call.request.method != "POST":
        raise BadRequest("getDataAtTime takes its PV names in a POST")
    archiver, moment = call.archiver, call.moment("at", END_OF_TIME)
    known = {name: pv for name in call.listed() if (pv := call.registry.find(names.normalize(name)))}

    def members() -> Iterator[str]:
        for (name, pv), history in zip(known.items(), archiver.histories(known.values()), strict=True):
            if found := history.latest(moment):
                (sample,) = found
                seconds, nanos = divmod(sample.time, SECOND)
                meta = headers(archiver, pv, everything=True, live=True) | {
                    "DBRType": f"DBR_{found.kind.name}"
                }
                yield (
                    f'{json.dumps(name)}:{{"secs":{seconds},"nanos":{nanos},"val":{text.values(found)[0]},'
                    f'"severity":{sample.severity},"status":{sample.status},"meta":{json.dumps(meta)}}}'
                )

    body = (f"{',' * bool(number)}\n{member}".encode() for number, member in enumerate(members()))
    return await stream(call, itertools.chain([b"{"], body, [b"\n}\n"]), {"Content-Type": "application/json"})
