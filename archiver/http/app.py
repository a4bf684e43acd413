"""The routes, and how errors become replies."""

import asyncio
import json
from collections.abc import Mapping
from typing import Final

from aiohttp import web
from aiohttp.typedefs import Handler

from archiver import health
from archiver.core import Archiver
from archiver.errors import ArchiverError, BadRequest, NotFound
from archiver.http import changes, data, guard, lookups, reports, status
from archiver.http.call import Call, Route
from archiver.search import Matcher

MAX_BODY: Final = 16 << 20

_INDEX: Final = """iocsuite archiver

Phoebus   pbraw://{host}/retrieval
Grafana   http://{host}/retrieval
Data      http://{host}/retrieval/data/getData.json?pv=NAME&from=now-1h
PVs       http://{host}/mgmt/bpl/getAllPVs
Health    http://{host}/metrics
"""


def build_app(archiver: Archiver) -> web.Application:
    app = web.Application(middlewares=[_errors], client_max_size=MAX_BODY)
    app[guard.CONFIG] = archiver.config
    app.on_response_prepare.append(_add_headers)
    matcher = Matcher()
    roots: dict[str, tuple[Mapping[str, Route], type[ArchiverError]]] = {
        "/retrieval/data": (data.calls, BadRequest),
        "/retrieval/bpl": (lookups.retrieval, NotFound),
        "/mgmt/bpl": (lookups.management | status.calls | changes.calls | reports.calls, NotFound),
    }
    for root, (calls, unknown) in roots.items():
        handler = _dispatcher(calls, unknown, archiver, matcher)
        app.router.add_get(root + "/{call}", handler, allow_head=False)
        app.router.add_post(root + "/{call}", handler)

    async def index(request: web.Request) -> web.Response:
        return web.Response(text=_INDEX.format(host=request.host))

    async def pong(_: web.Request) -> web.Response:
        return web.Response(text="Pong")

    async def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=health.metrics(archiver).encode(), headers=headers)

    app.add_routes([web.get("/", index), web.get("/retrieval/ping", pong), web.get("/metrics", metrics)])
    return app


def _dispatcher(
    calls: Mapping[str, Route], unknown: type[ArchiverError], archiver: Archiver, matcher: Matcher
) -> Handler:
    async def change(route: Route, call: Call) -> object:
        async with archiver.registry.lock:
            return await route.handler(call)

    async def dispatch(request: web.Request) -> web.StreamResponse:
        name = request.match_info["call"]
        if (route := calls.get(name)) is None:
            raise unknown(f"there is no call {name[:80]!r} here; these exist: {', '.join(sorted(calls))}")
        if route.changes:
            guard.authorize(request)
        call = Call(request, await request.read(), archiver, matcher)
        # A change runs to its end even if the client leaves, so that the store and the engine agree.
        result = await (asyncio.shield(change(route, call)) if route.changes else route.handler(call))
        if isinstance(result, web.StreamResponse):
            return result
        return web.Response(body=json.dumps(result).encode(), content_type="application/json")

    return dispatch


@web.middleware
async def _errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    if request.method == "OPTIONS" and request.path.startswith("/retrieval/"):
        allowed = {
            "Access-Control-Allow-Methods": "GET, POST",
            "Access-Control-Allow-Headers": "Content-Type, *",
        }
        return web.Response(status=204, headers=allowed)
    try:
        return await handler(request)
    except ArchiverError as error:
        code = 404 if isinstance(error, NotFound) else 400 if isinstance(error, BadRequest) else 503
        return web.Response(
            status=code,
            body=f"{error}\n".encode(errors="replace"),
            content_type="text/plain",
            charset="utf-8",
        )


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["X-Content-Type-Options"] = "nosniff"
    if request.path.startswith("/retrieval/"):
        response.headers["Access-Control-Allow-Origin"] = "*"
