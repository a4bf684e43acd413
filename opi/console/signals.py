"""Finding signals by name and description."""

import asyncio
import fnmatch
import re
from collections.abc import Callable, Sequence
from typing import Final, NamedTuple

from aiohttp import web

__all__ = ["Signal"]

PAGE: Final = 100
MAX_QUERY: Final = 200


class Signal(NamedTuple):
    """A PV as the console's search lists it."""

    name: str
    type: str  # of the record
    description: str
    ioc: str


def search(signals: Sequence[Signal], query: str) -> list[Signal]:
    """Those that match every word: a glob the whole name, other words any part of name or description."""
    found = list(signals)
    for word in query.casefold().split():
        if "*" in word or "?" in word:
            glob = re.compile(fnmatch.translate(word.replace("[", "[[]")), re.IGNORECASE)
            found = [each for each in found if glob.match(each.name)]
        else:
            found = [each for each in found if word in f"{each.name} {each.description}".casefold()]
    return sorted(found, key=lambda each: each.name.casefold() != query.strip().casefold())


def add_routes(app: web.Application, list_signals: Callable[[], Sequence[Signal]]) -> None:
    async def find(request: web.Request) -> web.Response:
        query, ioc, start = (request.query.get(key, "") for key in ("q", "ioc", "start"))
        if len(query) > MAX_QUERY or not re.fullmatch(r"[0-9]{0,9}", start):
            raise web.HTTPBadRequest(text=f"expected at most {MAX_QUERY} characters, and a count as start")
        signals = await asyncio.to_thread(list_signals)
        found = await asyncio.to_thread(search, [each for each in signals if ioc in ("", each.ioc)], query)
        return web.json_response({
            "total": len(found),
            "page": PAGE,
            "signals": [each._asdict() for each in found[int(start or 0) :][:PAGE]],
            "iocs": list(dict.fromkeys(each.ioc for each in signals)),
        })  # fmt: skip

    app.router.add_get("/api/signals", find)
