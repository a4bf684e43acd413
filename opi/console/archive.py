"""The archiver, under the console's own origin. Only the calls named here pass."""

import contextlib
from collections.abc import AsyncIterator, Mapping
from typing import Final

import aiohttp
from aiohttp import web

from opi.console import download, guard

MAX_DOWNLOADED: Final = 100  # PVs in one file
_READS: Final = (
    *(f"retrieval/data/getData.{extension}" for extension in ("json", "qw")),
    *(f"mgmt/bpl/get{what}" for what in ("AllPVs", "PVStatus", "PVDetails", "Outages", "ApplianceMetrics")),
    *(f"mgmt/bpl/get{what}" for what in ("PausedPVsReport", "CurrentlyDisconnectedPVs", "NeverConnectedPVs")),
    *(f"shots/{call}" for call in ("summary", "shot", "signal", "intervals", "bursts", "gaps", "export.csv")),
)
_CHANGES: Final = tuple(
    f"mgmt/bpl/{call}"
    for call in (
        "archivePV",
        "pauseArchivingPV",
        "resumeArchivingPV",
        "abortArchivingPV",
        "changeArchivalParameters",
    )
)
_PIECE: Final = 1 << 16


class Archive:
    """Forwards the browser's archive requests to the archiver."""

    def __init__(self, url: str, token: str) -> None:
        self._url = url
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def add_routes(self, app: web.Application) -> None:
        app.cleanup_ctx.append(self._connected)
        app.router.add_get("/api/download.csv", self._download, allow_head=False)
        for call in _READS:
            app.router.add_get(f"/archiver/{call}", self._read, allow_head=False)
        for call in _CHANGES:
            app.router.add_post(f"/archiver/{call}", self._change)

    async def _connected(self, _: web.Application) -> AsyncIterator[None]:
        # No limit on connections: stalled downloads would use them up.
        connector = aiohttp.TCPConnector(limit=0)
        timeout = aiohttp.ClientTimeout(connect=5, sock_read=120)
        async with aiohttp.ClientSession(connector=connector, timeout=timeout) as self._session:
            yield

    @contextlib.asynccontextmanager
    async def _ask(
        self, path: str, query: Mapping[str, str], body: bytes | None = None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """A good reply, or else an HTTP error with the archiver's reason."""
        method, headers = ("GET", {}) if body is None else ("POST", self._headers)
        try:
            reply = await self._session.request(
                method, self._url + path, params=query, data=body, headers=headers, allow_redirects=False
            )
        except (aiohttp.ClientError, TimeoutError):
            raise web.HTTPBadGateway(text="the archiver does not answer") from None
        async with reply:
            if reply.status != 200:
                kinds = {400: web.HTTPBadRequest, 404: web.HTTPNotFound}
                reason = (await reply.text(errors="replace")).strip()
                raise kinds.get(reply.status, web.HTTPBadGateway)(text=reason)
            yield reply

    async def _read(self, request: web.Request) -> web.StreamResponse:
        async with self._ask(request.path.removeprefix("/archiver"), request.query) as reply:
            return await _stream(request, reply.content.iter_chunked(_PIECE), reply.content_type)

    async def _change(self, request: web.Request) -> web.Response:
        guard.authorize(request)
        path = request.path.removeprefix("/archiver")
        async with self._ask(path, request.query, await request.read()) as reply:
            return web.Response(body=await reply.read() or b"{}", content_type="application/json")

    async def _download(self, request: web.Request) -> web.StreamResponse:
        names = request.query.getall("pv", [])
        if not 0 < len(names) <= MAX_DOWNLOADED:
            raise web.HTTPBadRequest(text=f"expected 1 to {MAX_DOWNLOADED} pv parameters")
        period = {key: request.query[key] for key in ("from", "to") if key in request.query}
        for name in names:  # so that what is wrong is said before the file begins
            async with self._ask("/retrieval/data/getData.csv", period | {"pv": name}):
                pass

        async def table() -> AsyncIterator[bytes]:
            yield download.TITLES
            for name in names:
                rows = download.Rows(name)
                async with self._ask("/retrieval/data/getData.csv", period | {"pv": name}) as reply:
                    async for piece in reply.content.iter_chunked(_PIECE):
                        yield rows.feed(piece)

        return await _stream(request, table(), "text/csv; charset=utf-8")


async def _stream(request: web.Request, pieces: AsyncIterator[bytes], kind: str) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": kind})
    try:
        await response.prepare(request)
        async for piece in pieces:
            await response.write(piece)
    except (aiohttp.ClientError, web.HTTPException, ConnectionError, TimeoutError):
        if request.transport is not None:  # so that nobody takes the part for the whole
            request.transport.abort()
    return response
