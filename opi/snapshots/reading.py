"""Reading the machine's settings."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Final, Self, TypeVar

import numpy as np

from opi.snapshots.model import (
    MAX_COMMENT,
    Entry,
    Inhibit,
    Setting,
    Snapshot,
    SnapshotError,
    Value,
    check_name,
)
from records.ca import PV, ChannelError, ChannelTimeout, Client, Metadata, Reading, ValueType
from records.core import clock
from records.core.alarm import Severity

T = TypeVar("T")

TIMEOUT: Final = 3.0
_PVS_PER_RETRY: Final = 1000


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
    created = datetime.fromtimestamp(clock.time(), UTC)
    entries: dict[str, Entry] = {}
    missing: dict[str, str] = {}
    with Reader(client, len(settings), timeout) as reader:
        present = await read_all(reader, settings)
    for setting, found in zip(settings, present, strict=True):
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


class Reader:
    """Reads many PVs at once, and keeps their channels until its `with` block ends. Its methods raise ChannelError.

    Among thousands, a healthy PV may wait long for its turn. So a read that times out is tried again while others
    are being answered.
    """

    def __init__(self, client: Client, count: int, timeout: float = TIMEOUT) -> None:
        self._client = client
        self._timeout = timeout
        self._retries = count // _PVS_PER_RETRY
        self._answers = 0
        self._pvs: dict[str, PV] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for pv in self._pvs.values():
            pv.close()

    def pv(self, name: str) -> PV:
        if name not in self._pvs:
            self._pvs[name] = self._client.pv(name)
        return self._pvs[name]

    def is_single(self, name: str) -> bool:
        return self.pv(name).type is ValueType.FLOAT

    async def get(self, name: str) -> Reading:
        return await self._ask(lambda: self.pv(name).get(timeout=self._timeout))

    async def metadata(self, name: str) -> Metadata:
        return await self._ask(lambda: self.pv(name).metadata(timeout=self._timeout))

    async def _ask(self, request: Callable[[], Awaitable[T]]) -> T:
        tries = 0
        while True:
            before = self._answers
            try:
                answer = await request()
            except ChannelTimeout:
                if tries >= self._retries or (tries and self._answers == before):
                    raise
                tries += 1
            else:
                self._answers += 1
                return answer


async def read_all(reader: Reader, settings: Sequence[Setting]) -> list[Entry | str]:
    """For each setting its entry, or why there is none."""

    async def read(setting: Setting) -> Entry | str:
        if setting.readback is None:
            return await _entry(reader, setting.pv)
        entry, readback = await asyncio.gather(
            _entry(reader, setting.pv), _readback(reader, setting.readback)
        )
        return (
            entry
            if isinstance(entry, str)
            else replace(entry, readback=setting.readback, readback_value=readback)
        )

    return await asyncio.gather(*map(read, settings))


async def _entry(reader: Reader, pv: str) -> Entry | str:
    try:
        reading = await reader.get(pv)
        states = (await reader.metadata(pv)).states if reader.pv(pv).type is ValueType.ENUM else ()
    except ChannelError as error:
        return reason(pv, error)
    return Entry(value_of(reading), states, reading.time_ns, reading.severity, single=reader.is_single(pv))


async def _readback(reader: Reader, pv: str) -> Value | None:
    try:
        reading = await reader.get(pv)
    except ChannelError:
        return None
    return value_of(reading) if reading.severity < Severity.INVALID else None


async def why_inhibited(reader: Reader, inhibits: Sequence[Inhibit]) -> str:
    """Why a setting must not be written now, if it must not."""
    for inhibit in inhibits:
        try:
            value = (await reader.get(inhibit.pv)).value
        except ChannelError as error:
            if inhibit.is_writer:
                continue
            return f"is not written while {inhibit.pv} cannot be read: {reason(inhibit.pv, error)}"
        is_set = bool(value) if inhibit.mask == -1 else bool(int(value) & inhibit.mask)
        if is_set != inhibit.when_clear:
            return inhibit.reason
    return ""


def value_of(reading: Reading) -> Value:
    value: Value = tuple(reading.value.tolist()) if isinstance(reading.value, np.ndarray) else reading.value
    return value


def reason(pv: str, error: ChannelError) -> str:
    return str(error).removeprefix(f"{pv}: ")
