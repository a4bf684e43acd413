"""The calls under /shots."""

import asyncio
import json
import logging
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Final

from aiohttp import web

from archiver.errors import ArchiverError, BadRequest, NotFound
from archiver.shots import export
from archiver.shots.archive import BURST_CHARGE, ShotArchive
from archiver.shots.arguments import bin_of, event_of, positive, span_of
from archiver.shots.replies import row_json, series_json, shot_json

log = logging.getLogger("archiver")

MAX_VALUES: Final = 1_000_000  # in a JSON reply
MAX_BURSTS: Final = 100_000
MAX_PATTERNS: Final = 500
_KEYS: Final = ("event", "reference", "signal", "from", "to", "events", "bpm", "bin", "threshold")


class _Query:
    def __init__(self, request: web.Request, archive: ShotArchive) -> None:
        self.archive = archive
        self._given = request.query
        if unknown := [key for key in self._given if key not in _KEYS]:
            raise BadRequest(f"there is no parameter {unknown[0][:40]!r}; these exist: {', '.join(_KEYS)}")
        self.span = span_of(self._given.get("from"), self._given.get("to"), self._given.get("events"))
        self.patterns = [
            name for each in self._given.getall("signal", ()) for name in each.split(",") if name
        ]
        if len(self.patterns) > MAX_PATTERNS:
            raise BadRequest(f"expected at most {MAX_PATTERNS} signals or patterns")

    def reference(self) -> int | None:
        return event_of(self.archive, text) if (text := self._given.get("reference")) else None

    def shot(self) -> object:
        event, reference = event_of(self.archive, self._given.get("event", "last")), self.reference()
        return shot_json(
            self.archive.shot(event) if reference is None else self.archive.difference(event, reference)
        )

    def signal(self) -> object:
        if not self.patterns:
            raise BadRequest("the parameter signal is missing")
        return series_json(
            self.archive.series(self.patterns, self.span, self.reference(), most_values=MAX_VALUES)
        )

    def intervals(self) -> object:
        bin_ns = bin_of(self._given.get("bin", "1"))
        return row_json(self.archive.intervals(self.span, self._given.get("bpm"), bin_ns))

    def bursts(self) -> object:
        threshold = positive("threshold", self._given.get("threshold", BURST_CHARGE))
        found = list(islice(self.archive.bursts(self.span, threshold), MAX_BURSTS + 1))
        if len(found) > MAX_BURSTS:
            raise BadRequest(
                f"that is more than {MAX_BURSTS:,} shots: raise the threshold, or narrow the range"
            )
        return [*map(row_json, found)]


_CALLS: Final[dict[str, Callable[[_Query], object]]] = {
    "summary": lambda query: row_json(query.archive.summary()),
    "names": lambda query: query.archive.names(query.patterns or ["*"]),
    "shot": _Query.shot,
    "signal": _Query.signal,
    "intervals": _Query.intervals,
    "bursts": _Query.bursts,
    "gaps": lambda query: [*map(row_json, query.archive.gaps(query.span))],
}


def add_routes(app: web.Application, data: Path, store: str = "") -> None:
    # Few at a time, so that queries cannot take all the threads that commits need.
    turns = asyncio.Semaphore(2)

    def answer(request: web.Request) -> bytes:
        if (call := _CALLS.get(name := request.match_info["call"])) is None:
            known = ", ".join([*_CALLS, *(f"export.{format}" for format in export.MEDIA_TYPES)])
            raise NotFound(f"there is no call {name[:80]!r} here; these exist: {known}")
        with ShotArchive(data, store) as archive:
            return json.dumps(call(_Query(request, archive))).encode()

    async def reply(request: web.Request) -> web.Response:
        async with turns:
            return web.Response(
                body=await asyncio.to_thread(answer, request), content_type="application/json"
            )

    async def stream(request: web.Request) -> web.StreamResponse:
        async def next_piece() -> bytes | None:
            async with turns:
                return await asyncio.to_thread(next, pieces, None)

        format = request.match_info["format"]
        with await asyncio.to_thread(ShotArchive, data, store) as archive:
            query = _Query(request, archive)
            pieces = export.table(archive, format, query.patterns, query.span, query.reference)
            piece = await next_piece()  # before the status is sent, since it finds what is wrong
            response = web.StreamResponse(headers={"Content-Type": export.MEDIA_TYPES[format]})
            await response.prepare(request)
            try:
                while piece is not None:
                    await response.write(piece)
                    piece = await next_piece()
            except (ConnectionError, ArchiverError) as error:
                log.warning("an export of shots is cut short: %s", error)
                if request.transport is not None:
                    request.transport.abort()  # so that the client cannot take it for whole
            return response

    app.router.add_get("/shots/export.{format}", stream, allow_head=False)
    app.router.add_get("/shots/{call}", reply, allow_head=False)
