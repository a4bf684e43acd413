"""Who may look, and who may change things."""

import hmac
from typing import Final

from aiohttp import web
from aiohttp.typedefs import Handler

from drivers.http_guard import bearer_token, has_loopback_host, is_cross_site, is_same_secret, named_hosts
from drivers.link import is_loopback
from opi.console.config import ConsoleConfig

CONFIG: Final = web.AppKey("config", ConsoleConfig)

_HEADERS: Final = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def install(app: web.Application, config: ConsoleConfig) -> None:
    app[CONFIG] = config
    app.middlewares.append(_own_origin_only)
    app.on_response_prepare.append(_add_headers)
    app.add_routes([web.post("/api/session", _sign_in), web.delete("/api/session", _sign_out)])


def why_read_only(request: web.Request) -> str | None:
    """None if this request may change things."""
    config = request.app[CONFIG]
    if not config.token:
        local = is_loopback(config.interface)
        return None if local else "off loopback, the console is read-only until it is given a token"
    if is_same_secret(bearer_token(request) or "", config.token):
        return None
    if is_same_secret(request.cookies.get(_cookie(config), ""), _proof(config)):
        return None
    return "the console is read-only until you sign in with its token"


def authorize(request: web.Request) -> None:
    if reason := why_read_only(request):
        raise web.HTTPForbidden(text=reason)


@web.middleware
async def _own_origin_only(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        is_local = has_loopback_host(request)
        foreign = any(host.lower() != request.host.lower() for host in named_hosts(request, "Origin"))
    except ValueError:
        raise web.HTTPBadRequest(text="the Host or Origin header is malformed") from None
    if is_loopback(request.app[CONFIG].interface) and not is_local:
        raise web.HTTPForbidden(text="this console answers only as localhost or a loopback address")
    follows_link = request.path == "/" and request.headers.get("Sec-Fetch-Dest") == "document"
    if foreign or (is_cross_site(request) and not follows_link):
        raise web.HTTPForbidden(text="the console does not answer other sites' pages")
    return await handler(request)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


async def _sign_in(request: web.Request) -> web.Response:
    config = request.app[CONFIG]
    given = (await request.read()).decode(errors="replace")
    if not (config.token and is_same_secret(given, config.token)):
        raise web.HTTPForbidden(text="that is not the console's token")
    response = web.json_response({})
    response.set_cookie(_cookie(config), _proof(config), httponly=True, samesite="Strict")
    return response


async def _sign_out(request: web.Request) -> web.Response:
    response = web.json_response({})
    response.del_cookie(_cookie(request.app[CONFIG]))
    return response


def _cookie(config: ConsoleConfig) -> str:
    return f"iocsuite-{config.port}"  # browsers share cookies among the ports of a host


def _proof(config: ConsoleConfig) -> str:
    """It outlasts a restart of the console, and does not give away a token that has other uses."""
    return hmac.new(config.token.encode(), b"console session", "sha256").hexdigest()
