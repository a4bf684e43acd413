"""The Channel Access subscriptions of the PVs that are being archived."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Final

import numpy as np

from archiver.engine.recorder import Recorder
from archiver.samples import Kind
from archiver.store.model import Description, Pv
from archiver.text import decode, java_double
from records.ca import DBE_ALARM, DBE_LOG, PV, ChannelError, Client, Feed, Metadata, Reading, ValueType

_LATENCY: Final = 0.05  # seconds for which events gather in the socket, to be decoded together
_MANY_CHANGES: Final = 500
_DESC_TIMEOUT: Final = 10.0
_DESC_READERS: Final = 64
_ABSENT_AFTER: Final = 5.0  # a PV with history that has not connected by then has an outage


class Channel:
    """One PV's subscription, and what is known of its connection since the archiver started."""

    def __init__(self, channels: Channels, pv: Pv) -> None:
        self.pv = pv
        self.first_connected = self.last_connected = self.lost_at = self.losses = 0
        self.opened_at = time.time_ns()
        self._channels, self._recorder = channels, channels.recorder
        self._handle: PV | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._described = False

    @property
    def connected(self) -> bool:
        return self._handle is not None and self._handle.readable

    @property
    def is_open(self) -> bool:
        return self._handle is not None

    def open(self) -> None:
        if self._handle is None:
            self._handle = self._channels.client.pv(self.pv.name, on_rights=self._on_change)
            self._handle.subscribe_metadata(self._on_metadata)
            self._handle.stream(self._channels.feed, self.pv.id, DBE_LOG | DBE_ALARM)
            if self.pv.description.kind is not None:
                self._timer = asyncio.get_running_loop().call_later(
                    _ABSENT_AFTER, self._on_absent, time.time_ns()
                )

    def close(self, reason: str) -> None:
        if self._handle is not None:
            self._handle.close()
            self._handle = None
            self._stop_waiting()
            self._channels.connected.discard(self.pv.id)
            if reason and self.pv.description.kind is not None:
                self._recorder.lost(self.pv.id, reason, time.time_ns())

    def _on_change(self, handle: PV) -> None:
        """Called when the connection or the access rights change. Without read access nothing arrives."""
        now, connected = time.time_ns(), self._channels.connected
        if handle.readable and self.pv.id not in connected:
            connected.add(self.pv.id)
            self.first_connected, self.last_connected = self.first_connected or now, now
            self._described = False
            self._recorder.connected(self.pv.id, now)
            self._stop_waiting()
            self._channels.queue_desc_read(self)
        elif not handle.readable and self.pv.id in connected:
            connected.remove(self.pv.id)
            self.lost_at, self.losses = now, self.losses + 1
            self._recorder.lost(self.pv.id, "no read access" if handle.connected else "disconnected", now)

    def _on_absent(self, since: int) -> None:
        self.lost_at = since
        self._recorder.lost(self.pv.id, "disconnected", since)

    def _on_metadata(self, metadata: Metadata) -> None:
        handle, old = self._handle, self.pv.description
        assert handle is not None and handle.type is not None and handle.server is not None
        meta = _headers(metadata, handle.type) | {key: old.meta[key] for key in ("DESC",) if key in old.meta}
        new = Description(Kind(handle.type + 7 * (handle.count != 1)), handle.count, handle.server[0], meta)
        if new != old or self.first_connected == self.last_connected:
            self.pv.description = new
            self._recorder.described(self.pv.id, new, initial=not self._described)
        self._described = True

    async def read_desc(self) -> None:
        """DESC is the one header that comes on a channel of its own. Not every server has it."""
        if not self.connected:
            return
        with (
            contextlib.suppress(ChannelError),
            self._channels.client.pv(self.pv.name.partition(".")[0] + ".DESC") as pv,
        ):
            text = (await pv.get(as_text=True, timeout=_DESC_TIMEOUT)).value
            old = self.pv.description
            if isinstance(text, str) and _text(text) != old.meta.get("DESC", ""):
                self.pv.description = replace(old, meta={**old.meta, "DESC": _text(text)})
                self._recorder.described(self.pv.id, self.pv.description, initial=True)

    def _stop_waiting(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


class _ControllingPv:
    """A controlling PV. Those that name it are archived unless it is known to be zero."""

    def __init__(self, channels: Channels, name: str) -> None:
        self.members: dict[int, Pv] = {}
        self.is_zero = False
        self.handle = channels.client.pv(name)
        self.handle.subscribe(self._on_value)
        self._channels = channels

    def _on_value(self, reading: Reading) -> None:
        is_zero = isinstance(reading.value, int | float) and reading.value == 0
        if is_zero != self.is_zero:
            self.is_zero = is_zero
            for pv in list(self.members.values()):
                self._channels.update(pv)


class Channels:
    """Opens and closes the PVs' subscriptions as their settings and controlling PVs require."""

    def __init__(self, client: Client, recorder: Recorder, on_many_changes: Callable[[], object]) -> None:
        """`on_many_changes` is called whenever some hundreds more PVs have been opened or have connected."""
        self.client, self.recorder = client, recorder
        self._on_many_changes, self._changes = on_many_changes, 0
        self.feed = Feed(lambda burst: recorder.take(burst, time.time_ns()), _LATENCY)
        self.connected: set[int] = set()
        self.wanted: set[int] = set()  # the PVs that ought to be connected
        self._channels: dict[int, Channel] = {}
        self._controllers: dict[str, _ControllingPv] = {}
        self._controller_of: dict[int, str] = {}
        self._undescribed: dict[Channel, None] = {}
        self._readers: set[asyncio.Task[None]] = set()

    def get(self, pv: Pv) -> Channel | None:
        return self._channels.get(pv.id)

    def update(self, pv: Pv) -> None:
        """Follow the PV's settings."""
        active = pv.settings.state == "active"
        controller = self._join_controller(pv, pv.settings.controller if active else "")
        if active and not (controller and controller.is_zero):
            self.wanted.add(pv.id)
            self.recorder.configured(pv.id, pv.settings, time.time_ns())
            if pv.id not in self._channels:
                self._channels[pv.id] = Channel(self, pv)
            self._channels[pv.id].open()
            self._count_change()
        elif pv.id in self.wanted:
            self.wanted.remove(pv.id)
            self._channels[pv.id].close("controlling PV is zero" if active else "paused")

    def queue_desc_read(self, channel: Channel) -> None:
        """DESC is read a few at a time, so that thousands of PVs that connect at once get their samples first."""
        self._count_change()
        self._undescribed[channel] = None
        if len(self._readers) < _DESC_READERS:
            self._readers.add(asyncio.create_task(self._read_descs()))

    async def _read_descs(self) -> None:
        try:
            while self._undescribed:
                await self._undescribed.popitem()[0].read_desc()
        finally:
            self._readers.discard(asyncio.current_task())

    def close(self) -> None:
        """Record no outage for each PV, since the archiver's own outage covers them all."""
        for reader in self._readers:
            reader.cancel()
        for channel in self._channels.values():
            channel.close("")
        for controller in self._controllers.values():
            controller.handle.close()

    def _count_change(self) -> None:
        self._changes += 1
        if not self._changes % _MANY_CHANGES:
            self._on_many_changes()

    def _join_controller(self, pv: Pv, name: str) -> _ControllingPv | None:
        if (old := self._controller_of.get(pv.id, name)) != name:
            del self._controller_of[pv.id], self._controllers[old].members[pv.id]
            if not self._controllers[old].members:
                self._controllers.pop(old).handle.close()
        if not name:
            return None
        if name not in self._controllers:
            self._controllers[name] = _ControllingPv(self, name)
        self._controllers[name].members[pv.id], self._controller_of[pv.id] = pv, name
        return self._controllers[name]


def _text(text: str) -> str:
    return decode(text.encode(errors="surrogateescape"))


def _headers(metadata: Metadata, native: ValueType) -> dict[str, str]:
    """The appliance's names for what DBR_CTRL carries."""
    if native in (ValueType.STRING, ValueType.ENUM):
        return {f"ENUM_{number}": _text(state) for number, state in enumerate(metadata.states)}
    names = ("LOPR", "HOPR", "DRVL", "DRVH", "LOLO", "LOW", "HIGH", "HIHI")
    limits = (*metadata.display, *metadata.control, *metadata.alarm)
    if native == ValueType.FLOAT:  # 0.1, and not 0.10000000149011612
        limits = tuple(float(str(np.float32(limit))) for limit in limits)  # type: ignore[assignment]
    headers: Mapping[str, str] = {
        "EGU": _text(metadata.units),
        "PREC": str(metadata.precision or 0),
        **{name: java_double(limit) for name, limit in zip(names, limits, strict=True)},
    }
    return {name: text for name, text in headers.items() if text}
