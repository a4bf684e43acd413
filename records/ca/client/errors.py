"""How the client's requests fail, and how its users' callbacks are kept from harming it."""

import logging
from collections.abc import Callable
from typing import Final, TypeVar

from records.ca import wire

T = TypeVar("T")

log = logging.getLogger("records.ca.client")

_REASONS: Final = {
    wire.ECA_ALLOCMEM: "the server is out of memory",
    wire.ECA_TOLARGE: "the array is too large for the server",
    wire.ECA_BADTYPE: "the server does not take that type",
    wire.ECA_GETFAIL: "the server could not read the value",
    wire.ECA_PUTFAIL: "the server refused the value, or failed to write it",
    wire.ECA_BADCOUNT: "the server does not take that many elements",
    wire.ECA_BADSTR: "the server does not take that text",
    wire.ECA_PUTCBINPROG: "earlier puts have not completed",
    wire.ECA_NORDACCESS: "no read access",
    wire.ECA_NOWTACCESS: "no write access",
    wire.ECA_NOCONVERT: "the value has no form in that type",
}


class ChannelError(Exception):
    """A get or put failed. The message starts with the PV's name."""


class Disconnected(ChannelError, ConnectionError):
    """The PV is not connected, or was lost before it answered."""


class ChannelTimeout(ChannelError, TimeoutError):
    """The PV was not found, or did not answer, in time. A put may still take effect."""


def refusal(name: str, status: int, detail: str = "") -> ChannelError:
    reason = _REASONS.get(status, f"the server answered with status {status}")
    return ChannelError(f"{name}: {reason}" + (f" ({detail})" if detail and detail != name else ""))


def call_back(callback: Callable[[T], object] | None, argument: T) -> None:
    if callback is not None:
        try:
            callback(argument)
        except Exception:
            log.exception("the callback %s failed", getattr(callback, "__qualname__", callback))
