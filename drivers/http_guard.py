"""What the HTTP servers ask of a request: whether it has the token, and whether another site's page sent it.

Each server decides what follows from the answers.
"""

import hmac
from urllib.parse import urlsplit

from aiohttp import web

from drivers.link import is_loopback


def bearer_token(request: web.Request) -> str | None:
    """None unless the request has `Authorization: Bearer`."""
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def is_same_secret(given: str, expected: str) -> bool:
    """Compared in constant time."""
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


def has_loopback_host(request: web.Request) -> bool:
    """A page whose own name has been made to resolve to 127.0.0.1 is same-origin, but sends that name.

    A malformed Host header raises ValueError.
    """
    return is_loopback(urlsplit(f"//{request.host}").hostname or "")


def is_cross_site(request: web.Request) -> bool:
    """Whether the browser says that a page of another origin caused the request."""
    return request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")


def named_hosts(request: web.Request, *headers: str) -> list[str]:
    """The host and port in each of these URL headers that is present. A malformed one raises ValueError."""
    return [urlsplit(request.headers[name]).netloc for name in headers if name in request.headers]
