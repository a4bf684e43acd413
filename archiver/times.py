"""Times are POSIX nanoseconds inside the archiver. This module reads and spells them."""

import re
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Final

from archiver.errors import BadRequest

SECOND: Final = 1_000_000_000
MILLISECOND: Final = 1_000_000
DAY: Final = 86_400 * SECOND
# In the year 2116. It leaves room to add the widest bin without overflowing 64 bits.
END_OF_TIME: Final = 2**62

_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS: Final = {
    name: seconds
    for seconds, names in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hour hours",
        86_400: "d day days",
        7 * 86_400: "w week weeks",
        365 * 86_400: "y year years",
    }.items()
    for name in names.split()
}
_DURATION: Final = re.compile(r"(\d{1,12}(?:\.\d{1,9})?) ?([a-z]+)", re.ASCII)
_RELATIVE: Final = re.compile(r"(?:now ?([-+ ])|([-+])) ?(.+)")
_NUMBER: Final = re.compile(r"\d{9,13}(\.\d{1,9})?|0", re.ASCII)
# A space stands for the plus sign that an unescaped query has lost.
_ISO: Final = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?"
    r"(?: ?(?:Z|UTC)| ?([-+ ])([01]\d|2[0-3])(?::?([0-5]\d))?)?)?",
    re.ASCII | re.IGNORECASE,
)
_MONTHS: Final = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def parse_duration(text: str) -> int:
    match = _DURATION.fullmatch(text.strip())
    if match is None or match[2] not in _UNITS:
        raise BadRequest(f"expected a duration such as 90s, 15min, 12h, 30d, 4w or 2y, found {text[:60]!r}")
    return int(Decimal(match[1]) * _UNITS[match[2]] * SECOND)


def parse_time(text: str, now: int) -> int:
    """ISO 8601 (UTC unless it has a zone), Unix seconds or milliseconds, `now`, `now-1h` or `-1h`."""
    try:
        return min(max(_parse_time(text.strip(), now), 0), END_OF_TIME)
    except (ValueError, BadRequest):
        raise BadRequest(
            f"cannot read the time {text[:60]!r}: expected 2025-01-31T13:05:09Z, 2025-01-31, "
            "Unix seconds, now or now-1h"
        ) from None


def _parse_time(text: str, now: int) -> int:
    if match := _ISO.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
        moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
        offset = (int(match[9] or 0) * 3600 + int(match[10] or 0) * 60) * (-1 if match[8] == "-" else 1)
        seconds = (moment - _EPOCH) // timedelta(seconds=1) - offset
        return seconds * SECOND + int((match[7] or "").ljust(9, "0"))
    if _NUMBER.fullmatch(text):
        number = Decimal(text)
        return int(number * (MILLISECOND if number >= 10**11 else SECOND))
    if text == "now":
        return now
    if match := _RELATIVE.fullmatch(text):
        return now + parse_duration(match[3]) * (-1 if "-" in (match[1], match[2]) else 1)
    raise ValueError(text)


def iso(moment: int) -> str:
    """UTC, to the millisecond."""
    stamp = _EPOCH + timedelta(milliseconds=moment // MILLISECOND)
    return stamp.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def human(moment: int) -> str:
    """The appliance's local spelling, `Jan/31/2025 13:05:09 UTC`. Zero is `Never`."""
    if not moment:
        return "Never"
    local = time.localtime(moment // SECOND)
    return _MONTHS[local.tm_mon - 1] + time.strftime("/%d/%Y %H:%M:%S %Z", local)
