"""Links with Channel Access semantics: reads come from the last event, and writes do not wait."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from records.alarm import DBE_ALARM, DBE_VALUE
from records.convert import STRING, Array, Dbf, cast_array
from records.errors import ConversionError, PutError
from records.links.base import PvLink
from records.links.syntax import Target
from records.menus import PASSIVE
from records.meta import Meta
from records.monitor import CallbackMonitor

if TYPE_CHECKING:
    from records.channel import Channel
    from records.common import Stamp
    from records.fields import Field
    from records.record import Record


class _Event(NamedTuple):
    values: Array
    status: int
    severity: int
    stamp: Stamp


class MonitoredLink(PvLink):
    """A CA, CP or CPP link. Without a channel it is disconnected."""

    __slots__ = ("_channel", "_event", "_monitor", "_process", "_queued")

    def __init__(self, owner: Record, field: Field, target: Target, channel: Channel | None) -> None:
        super().__init__(target.text(field.dbf), owner, field.name, target.severity)
        self._channel = channel
        self._process = target.process
        self._event: _Event | None = None
        self._queued = False
        self._monitor = CallbackMonitor(DBE_VALUE | DBE_ALARM, self._on_event)
        if channel is not None and field.dbf is Dbf.INLINK:
            channel.watch(self._monitor)
            owner.db.defer(self._on_event)

    def _on_event(self) -> None:
        if self._channel is None:
            return
        source = self._channel.record
        native = min(self._channel.dbf, Dbf.ENUM) if self._channel.dbf < Dbf.INLINK else STRING
        self._event = _Event(self._channel.get_array(native), source.STAT, source.SEVR, source.stamp)
        wanted = self._process == "CP" or (self._process == "CPP" and self.owner.SCAN == PASSIVE)
        if wanted and not self._queued:
            self._queued = True
            self.owner.db.defer(self._process_owner)

    def _process_owner(self) -> None:
        self._queued = False
        self.owner.process_safely()

    def get(self, dbf: Dbf) -> Any:
        values = self.get_array(dbf)
        if values is not None and not len(values):
            self.fail()
        return values[:1].tolist()[0] if values is not None and len(values) else None

    def get_array(self, dbf: Dbf) -> Array | None:
        event = self._event
        if event is None or self._channel is None:
            self.fail()
            return None
        try:
            values = self._channel.get_array(dbf) if dbf is STRING else cast_array(event.values, dbf)
        except ConversionError:
            self.fail()
            return None
        self.inherit(self.owner, event.status, event.severity)
        return values

    def put(self, value: Any) -> bool:
        if self._channel is None or not self._channel.writable:
            self.fail()
            return False
        self.owner.db.defer(partial(_put_unheeded, self._channel, value))
        return True

    def forward(self) -> None:
        if self._channel is not None and self._channel.field.name == "PROC":
            self.put(1)

    def shape(self) -> tuple[Dbf, int] | None:
        return None if self._channel is None else (self._channel.dbf, self._channel.capacity)

    def stamp(self) -> Stamp | None:
        return None if self._event is None else self._event.stamp

    def meta(self) -> Meta | None:
        return None if self._channel is None else self._channel.meta()

    def close(self) -> None:
        if self._channel is not None:
            self._channel.unwatch(self._monitor)
            self._channel = None


def _put_unheeded(channel: Channel, value: Any) -> None:
    try:
        channel.put(value)
    except PutError as error:
        channel.record.db.log.warning("a link's put failed: %s", error)
