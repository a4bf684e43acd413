"""The kinds of PV that every subsystem has."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, Final

from iocs.meaning import BUTTON, tag
from iocs.orders import LoggedRefusal
from records import Ao, Bo, Group, Record, Refused, Severity, Waveform
from records.core.channel import Channel
from records.types.io import Io

_PULSE_SECONDS: Final = 0.2
_COUNT_MODULUS: Final = 2**31


def add_button(
    pvs: Group, name: str, description: str, act: Callable[[], object], verb: str = "Go", **fields: Any
) -> Bo:
    """Each 1 that is written calls `act`, plain or async. The record goes back to 0 after HIGH seconds."""

    def write(value: int) -> object:
        return act() if value else None

    fields = {"VAL": 0, "HIGH": _PULSE_SECONDS, **fields}
    return tag(pvs.add(Bo, name, description, states=("Idle", verb), write=write, **fields), BUTTON, "YES")


def add_switch(
    pvs: Group,
    name: str,
    description: str,
    switch: Callable[[bool], object],
    states: tuple[str, str] = ("Disabled", "Enabled"),
    **fields: Any,
) -> Bo:
    """A mode of the IOC itself, which is kept over a restart. `switch` is also called at the start."""
    fields = {"VAL": 1, "PINI": "YES", "archive": True, "autosave": True, **fields}
    return pvs.add(Bo, name, description, states=states, write=lambda value: switch(bool(value)), **fields)


def add_number(
    pvs: Group,
    name: str,
    description: str,
    limits: tuple[float, float],
    apply: Callable[[float], object] = lambda value: None,
    **fields: Any,
) -> Ao:
    """A number within `limits`. NaN is refused, and in a subsystem's IOC so is any value beyond them."""

    def write(value: float) -> object:
        if math.isnan(value):
            raise Refused("not a number")
        return apply(value)

    low, high = limits
    return pvs.add(Ao, name, description, write=write, DRVL=low, DRVH=high, LOPR=low, HOPR=high, **fields)


def start_put(record: Record, value: Any) -> asyncio.Future[str | None]:
    """Put as a client would, and at once, so that a lock-out holds and no later put overtakes it.

    For a group command. The future gives the reason for failure, or None.
    """
    outcome: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
    Channel(record, record.fields["VAL"]).put_notify(
        value, lambda error: None if outcome.done() else outcome.set_result(error)
    )
    return outcome


def add_text(pvs: Group, name: str, description: str, size: int, **fields: Any) -> Waveform:
    """For text that is longer than the 39 bytes of a string."""
    return pvs.add(Waveform, name, description, FTVL="CHAR", NELM=size, VAL="", **fields)


def update(record: Io, value: Any) -> bool:
    """Set a scalar only if that is news, which spares most of the work of a poll. True if it was."""
    is_news = bool(value != record.VAL or record.SEVR == Severity.INVALID or record.UDF)
    if is_news:
        record.set(value)
    return is_news


def wrapped(count: int) -> int:
    """A count as a longin shows it: it starts again at 0 rather than turn negative."""
    return count % _COUNT_MODULUS


@contextlib.contextmanager
def refusing(*errors: type[Exception], note: Callable[[str], object] | None = None) -> Iterator[None]:
    """In a `write` function, these errors fail the put, bring the old value back and leave no alarm.

    Not every client shows the reason, so `note` can put it in a journal.
    """
    try:
        yield
    except errors as error:
        if note is not None:
            note(f"refused: {error}")
            raise LoggedRefusal(str(error)) from None
        raise Refused(str(error)) from None
