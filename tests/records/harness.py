"""A database that processes, without a server."""

import contextlib
import tempfile
from pathlib import Path

from records import Ioc
from records.core.alarm import DBE_VALUE, Severity, Status
from records.core.monitor import CallbackMonitor


def loaded(text):
    ioc = Ioc()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "test.db").write_text(text)
        ioc.load(path)
    return ioc


@contextlib.asynccontextmanager
async def running(text, **functions):
    ioc = loaded(text)
    for name, function in functions.items():
        ioc.register_function(name, function)
    async with ioc.processing():
        yield ioc


def alarm(record):
    return f"{Status(record.STAT).name}/{Severity(record.SEVR).name}"


def watch(record, field="VAL", mask=DBE_VALUE):
    """A list that gets the field's value at each event."""
    seen, channel = [], record.db.channel(f"{record.NAME}.{field}")
    channel.watch(CallbackMonitor(mask, lambda: seen.append(channel.read())))
    return seen
