"""Reading the machine's settings."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Final

import numpy as np

from opi.snapshots.model import MAX_COMMENT, Entry, Setting, Snapshot, SnapshotError, Value, check_name
from records.ca import ChannelError, Client, Reading
from records.core.alarm import Severity

TIMEOUT: Final = 3.0


async def take(
    client: Client,
    settings: Sequence[Setting],
    name: str = "now",
    *,
    author: str = "",
    comment: str = "",
    timeout: float = TIMEOUT,
) -> Snapshot:
    """The settings as they are. Those that do not answer or are INVALID go into `missing`.

    Raises SnapshotError for a bad name or comment, or if no setting can be read.
    """
    check_name(name)
    if len(comment) > MAX_COMMENT:
        raise SnapshotError(f"a comment may have at most {MAX_COMMENT} characters")
    created = datetime.now(UTC)
    entries: dict[str, Entry] = {}
    missing: dict[str, str] = {}
    for setting, found in zip(settings, await read_all(client, settings, timeout), strict=True):
        if isinstance(found, str):
            missing[setting.pv] = found
        elif found.severity >= Severity.INVALID:
            missing[setting.pv] = "its value is INVALID"
        elif isinstance(found.value, float) and math.isnan(found.value):
            missing[setting.pv] = "its value is NaN"
        else:
            entries[setting.pv] = found
    if not entries:
        example = next((f" ({pv}: {why})" for pv, why in missing.items()), "")
        raise SnapshotError(f"none of the {len(settings)} settings can be read{example}")
    return Snapshot(name, created, entries, author, comment, missing)


async def read_all(client: Client, settings: Sequence[Setting], timeout: float) -> list[Entry | str]:
    """For each setting its entry, or why there is none."""

    async def read(setting: Setting) -> Entry | str:
        entry, readback = await asyncio.gather(
            _entry(client, setting.pv, timeout), _readback(client, setting.readback, timeout)
        )
        if isinstance(entry, str):
            return entry
        return replace(entry, readback=setting.readback, readback_value=readback)

    return await asyncio.gather(*map(read, settings))


async def _entry(client: Client, pv: str, timeout: float) -> Entry | str:
    try:
        reading = await client.get(pv, timeout=timeout)
        may_be_enum = isinstance(reading.value, int)
        states = (await client.metadata(pv, timeout=timeout)).states if may_be_enum else ()
    except ChannelError as error:
        return reason(pv, error)
    return Entry(value_of(reading), states, reading.time_ns, reading.severity)


async def _readback(client: Client, pv: str | None, timeout: float) -> Value | None:
    if pv is None:
        return None
    try:
        reading = await client.get(pv, timeout=timeout)
    except ChannelError:
        return None
    return value_of(reading) if reading.severity < Severity.INVALID else None


def value_of(reading: Reading) -> Value:
    value: Value = tuple(reading.value.tolist()) if isinstance(reading.value, np.ndarray) else reading.value
    return value


def reason(pv: str, error: ChannelError) -> str:
    return str(error).removeprefix(f"{pv}: ")
