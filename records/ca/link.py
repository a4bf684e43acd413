"""Links to other IOCs. Those of a database share one client, which starts with the first of them."""

from __future__ import annotations

import asyncio
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from records.ca import (
    PV,
    ChannelError,
    Client,
    Disconnected,
    Metadata,
    Reading,
    SettingsError,
    Subscription,
    ValueType,
)
from records.ca.client.values import EPOCH_NS
from records.ca.dbr import VALUE_TYPES
from records.core.convert import Dbf, cast
from records.core.meta import Meta
from records.links.monitored import Event, Finished, MonitoredLink, link_type
from records.links.syntax import Target

if TYPE_CHECKING:
    from records.core.fields import Field
    from records.core.owner import RecordOwner
    from records.core.record import Record


class _SharedClient:
    """It lives as a task of its database, and so ends when that stops."""

    running: dict[RecordOwner, _SharedClient] = {}

    def __init__(self, db: RecordOwner) -> None:
        self._client: Client | None = None
        self._early: list[CaLink] = []
        db.spawn(self._run(db)).add_done_callback(lambda _: self.running.pop(db))

    @classmethod
    def connect(cls, link: CaLink) -> None:
        db = link.owner.db
        if db not in cls.running:
            cls.running[db] = cls(db)
        shared = cls.running[db]
        if shared._client is None:
            shared._early.append(link)
        else:
            link.open(shared._client)

    async def _run(self, db: RecordOwner) -> None:
        try:
            client = Client()
        except SettingsError as error:
            db.log.error("links to other IOCs cannot connect: %s", error)
            return
        async with client as self._client:
            for link in self._early:
                link.open(client)
            self._early.clear()
            await asyncio.Event().wait()


class CaLink(MonitoredLink):
    """A link to a PV of another IOC, over Channel Access."""

    __slots__ = ("_closed", "_is_input", "_metadata", "_name", "_pv", "_state", "_states")

    def __init__(self, owner: Record, field: Field, target: Target, name: str) -> None:
        super().__init__(owner, field, target)
        self._name = name
        self._is_input = field.dbf is Dbf.INLINK
        self._closed = False
        self._pv: PV | None = None
        self._metadata: Metadata | None = None
        self._states: Subscription | None = None  # to an enum as text, once that has been asked for
        self._state: str | None = None
        owner.db.defer(lambda: _SharedClient.connect(self))

    def open(self, client: Client) -> None:
        if self._closed:
            return
        try:
            self._pv = client.pv(self._name, self._on_connection, self._on_rights)
        except ChannelError as error:
            self.owner.db.log.error("%s.%s: %s", self.owner.NAME, self.field, error)
            return
        if self._is_input:
            self._pv.subscribe_metadata(self._on_metadata)
            self._pv.subscribe(self._on_reading)

    def close(self) -> None:
        self._closed = True
        if self._pv is not None:
            self._pv.close()

    def _on_connection(self, pv: PV) -> None:
        self.event = self._metadata = self._state = None
        if self._states is not None:  # the PV may come back as something else
            self._states.close()
            self._states = None

    def _on_rights(self, pv: PV) -> None:
        if not pv.readable:
            self.target_changed()

    def _on_metadata(self, metadata: Metadata) -> None:
        self._metadata = metadata

    def _on_reading(self, reading: Reading) -> None:
        value = reading.value
        if self._pv is not None and self._pv.type is ValueType.CHAR:
            value = value.view(np.int8) if isinstance(value, np.ndarray) else cast(value, Dbf.CHAR)
        stamp = divmod(reading.time_ns - EPOCH_NS, 1_000_000_000)
        self.event = Event(value, reading.status, reading.severity, stamp)
        if self._states is None:
            self.target_changed()

    def _on_state(self, reading: Reading) -> None:
        self._state = reading.value
        self.target_changed()

    def latest(self) -> Event | None:
        return self.event if self._pv is not None and self._pv.readable else None

    def state_name(self, index: int) -> str:
        # Metadata names only 16 states, so from now on the server is asked for the text.
        if self._states is None and self._pv is not None:
            self._states = self._pv.subscribe(self._on_state, as_text=True)
        if self._state is not None:
            return self._state
        states = self._metadata.states if self._metadata else ()
        return states[index] if index < len(states) else str(index)

    def send(self, value: Any, done: Finished | None) -> bool:
        if self._pv is None:
            return False
        try:
            if done is None:
                self._pv.put_nowait(value)
            else:
                self._pv.start_put(value).add_done_callback(partial(self._put_ended, done))
        except ChannelError:
            return False
        return True

    def _put_ended(self, done: Finished, outcome: asyncio.Future[None]) -> None:
        error = outcome.exception()
        if isinstance(error, Disconnected):
            self.fail()
        elif error is not None:
            self.log_failed_put(error)
        done()

    def shape(self) -> tuple[Dbf, int] | None:
        pv = self._pv
        if pv is None or pv.type is None or not pv.connected:
            return None
        return link_type(VALUE_TYPES[pv.type]), pv.count

    def meta(self) -> Meta | None:
        known = self._metadata
        if known is None:
            return None
        return Meta(known.units, known.precision or 0, known.display, known.control, known.alarm)
