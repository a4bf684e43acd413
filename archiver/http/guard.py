"""Who may change things. The appliance's changes are plain GETs, which any web page can provoke."""

from typing import Final

from aiohttp import web

from archiver.config import ArchiverConfig
from drivers.http_guard import bearer_token, has_loopback_host, is_cross_site, is_same_secret, named_hosts
from drivers.link import is_loopback

__all__ = ["authorize"]

CONFIG: Final = web.AppKey("config", ArchiverConfig)


def authorize(request: web.Request) -> None:
    """Raise an HTTP error unless this request may change something."""
    config = request.app[CONFIG]
    if config.token:
        bearer = bearer_token(request)
        if not is_same_secret(request.query.get("token", "") if bearer is None else bearer, config.token):
            text = "this call needs the archiver's token, as `Authorization: Bearer TOKEN` or `token=TOKEN`\n"
            raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
    elif not is_loopback(config.interface):
        raise web.HTTPForbidden(text="off loopback, the archiver is read-only until it is given a token\n")
    elif _from_another_site(request):
        raise web.HTTPForbidden(
            text="without a token, changes cannot come from another site's page or host\n"
        )


def _from_another_site(request: web.Request) -> bool:
    try:
        return (
            is_cross_site(request)
            or not has_loopback_host(request)
            or any(host != request.host for host in named_hosts(request, "Origin", "Referer"))
        )
    except ValueError:
        return True
