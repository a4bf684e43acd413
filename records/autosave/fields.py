"""Taking a field's value for saving, and putting a saved one back without driving the hardware."""

from typing import Any

import numpy as np

from records.autosave.sav import Saved
from records.core.channel import Channel
from records.core.convert import CHOICES, DOUBLE, DTYPES, FLOAT, LINKS, STRING, Dbf, same
from records.core.fields import MOD, RO
from records.database import Database
from records.files.values import real
from records.links.syntax import parse_link
from records.types.io import Input, Io, Output


def lookup(db: Database, name: str) -> Channel | None:
    """The whole field, whether or not its name ends in "$"."""
    record_name, _, field_name = name.removesuffix("$").partition(".")
    if record_name not in db or field_name == "NAME":
        return None
    field = db[record_name].fields.get(field_name or "VAL")
    return None if field is None else Channel(db[record_name], field)


def current(channel: Channel) -> Any:
    """What to save. None for a value that was never set, which a restart must not turn into a zero."""
    return None if channel.record.UDF and channel.field.name == "VAL" else channel.read()


def is_early(channel: Channel) -> bool:
    """Whether the field can be set before its record is initialised.

    Arrays have no room yet. Text that the record checks, such as CALC, waits so that a bad one is only a
    warning.
    """
    return not channel.is_array and not (channel.dbf is STRING and channel.field.flags & MOD)


def restore_early(channel: Channel, saved: Saved) -> None:
    """Raises ValueError."""
    record, name, value = channel.record, channel.field.name, _value(channel, saved)
    if channel.dbf in LINKS:
        if not (isinstance(record, Io) and name == record.DEVICE_LINK and value.startswith(("@", "#"))):
            parse_link(value, channel.dbf)
        record.configure(**{name: value})
        return
    setattr(record, name, channel.coerce(value))
    if name == "VAL":
        record.UDF = 0


def restore_late(channel: Channel, saved: Saved) -> None:
    """Raises ValueError or PutError."""
    if channel.dbf in LINKS or channel.field.flags & RO:
        return
    value = _value(channel, saved)
    if channel.field.name == "VAL" or not same(channel.read(), value):
        channel.store(value)


def announce(channel: Channel) -> None:
    """Give a restored value a timestamp and its proper alarm, where no processing would."""
    record = channel.record
    if channel.field.name != "VAL":
        return
    if (isinstance(record, Output) and not record.PINI) or (isinstance(record, Input) and record.read_only):
        record.set(channel.read())


def _value(channel: Channel, saved: Saved) -> Any:
    text = saved.value
    if not channel.is_array:
        if isinstance(text, list):
            raise ValueError("an array was saved, but the field holds one value")
        return _element(channel, text)
    if isinstance(text, str) and saved.name.endswith("$"):
        return channel.coerce(text)
    items = [_element(channel, item) for item in (text if isinstance(text, list) else [text] if text else [])]
    return np.array(items, DTYPES[channel.dbf] if channel.dbf in (FLOAT, DOUBLE) else object)


def _element(channel: Channel, text: str) -> Any:
    if channel.dbf is STRING or channel.dbf in LINKS:
        return text
    if channel.dbf in (FLOAT, DOUBLE):
        return real(text)
    if text.strip().removeprefix("-").isdecimal():
        number = int(text)
        if (
            channel.dbf is Dbf.MENU
            and not 0 <= number < len(channel.states())
            and number != channel.field.default
        ):
            raise ValueError(f"there is no choice number {number}")
        return number
    return text if channel.dbf in CHOICES else real(text)
