"""Who may change things. The appliance's changes are plain GETs, which any web page can provoke."""

import hmac
from typing import Final
from urllib.parse import urlsplit

from aiohttp import web

from archiver.config import ArchiverConfig
from drivers.link import is_loopback

__all__ = ["authorize"]

CONFIG: Final = web.AppKey("config", ArchiverConfig)


def authorize(request: web.Request) -> None:
    """Raise an HTTP error unless this request may change something."""
    config = request.app[CONFIG]
    if config.token:
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        given = bearer.strip() if scheme.lower() == "bearer" else request.query.get("token", "")
        if not hmac.compare_digest(given.encode(errors="replace"), config.token.encode()):
            text = "this call needs the archiver's token, as `Authorization: Bearer TOKEN` or `token=TOKEN`\n"
            raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
    elif not is_loopback(config.interface):
        raise web.HTTPForbidden(text="off loopback, the archiver is read-only until it is given a token\n")
    elif _from_another_site(request):
        raise web.HTTPForbidden(
            text="without a token, changes cannot come from another site's page or host\n"
        )


def _from_another_site(request: web.Request) -> bool:
    headers = request.headers
    if headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
        return True
    try:
        # A page whose own name has been made to resolve to 127.0.0.1 is same-origin, but sends that name.
        if not is_loopback(urlsplit(f"//{request.host}").hostname or ""):
            return True
        return any(
            urlsplit(headers[key]).netloc != request.host for key in ("Origin", "Referer") if key in headers
        )
    except ValueError:
        return True
