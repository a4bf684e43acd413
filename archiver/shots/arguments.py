"""Reading the arguments that HTTP and the command line share. Everything here raises BadRequest."""

import math
import re
import time

from archiver.errors import BadRequest
from archiver.shots.archive import EVERYTHING, ShotArchive
from archiver.shots.store import Span
from archiver.times import MILLISECOND, parse_time


def event_of(archive: ShotArchive, text: str) -> int:
    """An event number, `last`, or @ and a time for the last shot by then."""
    text = text.strip()
    if text == "last":
        return archive.shot().event
    if text.startswith("@"):
        return archive.event_at(parse_time(text[1:], time.time_ns()))
    if not re.fullmatch(r"[0-9]{1,15}", text):
        raise BadRequest(f"expected an event number, `last` or @TIME, found {text[:60]!r}")
    return int(text)


def span_of(start: str | None, end: str | None, events: str | None) -> Span:
    """`events` is FIRST-LAST, with either left out, or one number."""
    now = time.time_ns()
    match = re.fullmatch(r"([0-9]{0,15})(-?)([0-9]{0,15})", (events or "-").strip())
    if match is None or (match[3] and not match[2]):
        raise BadRequest(f"expected events such as 100-200, 100- or 100, found {(events or '')[:60]!r}")
    span = Span(
        parse_time(start, now) if start else EVERYTHING.start_ns,
        parse_time(end, now) if end else EVERYTHING.end_ns,
        int(match[1] or 0),
        int(match[3 if match[2] else 1] or EVERYTHING.last_event),
    )
    if span.start_ns > span.end_ns or span.first_event > span.last_event:
        raise BadRequest("the range ends before it starts")
    return span


def positive(name: str, text: str | float) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 1e-6 <= value <= 1e9:
        raise BadRequest(f"{name}: expected a number from 0.000001 to 1e9, found {str(text)[:40]!r}")
    return value


def bin_of(milliseconds: str | float) -> int:
    return round(positive("bin", milliseconds) * MILLISECOND)
