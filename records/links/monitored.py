"""Links with Channel Access semantics: reads come from the last event, and writes do not wait."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from records.core.access import CAN_WRITE
from records.core.alarm import DBE_ALARM, DBE_VALUE
from records.core.convert import STRING, Array, Dbf, cast, cast_array, fit, native_type
from records.core.errors import ConversionError, PutError
from records.core.external import external_of
from records.core.link import PvLink
from records.core.menus import PASSIVE
from records.core.meta import Meta
from records.core.monitor import CallbackMonitor
from records.links.syntax import Target

if TYPE_CHECKING:
    from records.core.channel import Channel
    from records.core.common import Stamp
    from records.core.fields import Field
    from records.core.record import Record

Finished = Callable[[], object]


def link_type(dbf: Dbf) -> Dbf:
    """The type in which a link gets a field of type `dbf`. Unlike a client, it takes CHAR as signed."""
    native = native_type(dbf)
    return Dbf.CHAR if native is Dbf.UCHAR else native


class Event(NamedTuple):
    """A monitor update: the value, with its alarm and time stamp."""

    value: Any  # one value or an array, of a `link_type`
    status: int
    severity: int
    stamp: Stamp


class MonitoredLink(PvLink):
    """What CA, CP and CPP links do, wherever their target is."""

    __slots__ = ("_process", "_queued", "_reaches_proc", "event")

    def __init__(self, owner: Record, field: Field, target: Target) -> None:
        super().__init__(target.text(field.dbf), owner, field.name, target.severity)
        self.event: Event | None = None
        self._process = target.process
        self._queued = False
        self._reaches_proc = target.name.endswith(".PROC")
        if field.dbf is Dbf.FWDLINK and not self._reaches_proc:
            owner.db.log.warning(
                "%s.%s does nothing: over Channel Access it must name %s.PROC",
                owner.NAME, field.name, target.name.partition(".")[0],
            )  # fmt: skip

    def latest(self) -> Event | None:
        """The last event, while the target can be read."""
        raise NotImplementedError

    def state_name(self, index: int) -> str:
        """The name of the state in the last event of an enum."""
        raise NotImplementedError

    def send(self, value: Any, done: Finished | None) -> bool:
        """Start a put, or with `done` a put-callback. False if the target cannot be written."""
        raise NotImplementedError

    def target_changed(self) -> None:
        """Process the owner, if CP or CPP asks for that, once the present chain has ended."""
        wanted = self._process == "CP" or (self._process == "CPP" and self.owner.SCAN == PASSIVE)
        if wanted and not self._queued:
            self._queued = True
            self.owner.db.defer(self._process_owner)

    def _process_owner(self) -> None:
        self._queued = False
        if getattr(self.owner, self.field) is not self:
            return
        if self.owner.PACT:
            self.owner.RPRO = 1
        else:
            self.owner.process_safely()

    def get(self, dbf: Dbf) -> Any:
        return self._read(dbf, whole=False)

    def get_array(self, dbf: Dbf) -> Array | None:
        values: Array | None = self._read(dbf, whole=True)
        return values

    def _read(self, dbf: Dbf, whole: bool) -> Any:
        event = self.latest()
        try:
            value = None if event is None else self._converted(event.value, dbf, whole)
        except ConversionError:
            value = None
        if event is None or value is None:
            self.fail()
        elif event.severity:
            self.inherit(self.owner, event.status, event.severity)
        return value

    def _converted(self, value: Any, dbf: Dbf, whole: bool) -> Any:
        is_array = isinstance(value, np.ndarray)
        if dbf is STRING and not is_array and self.shape() == (Dbf.ENUM, 1):
            value = self.state_name(value)
        if whole:
            return cast_array(value, dbf)
        if is_array:
            if not len(value):
                return None
            value = value[:1].tolist()[0]
        return fit(cast(value, dbf)) if dbf is STRING else cast(value, dbf)

    def put(self, value: Any) -> bool:
        return self.put_with_callback(value, None)

    def put_with_callback(self, value: Any, done: Finished | None) -> bool:
        value = self._for_target(value)
        sent = value is not None and self.send(value, done)
        if not sent:
            self.fail()
        return sent

    def log_failed_put(self, problem: object) -> None:
        """Of a put that failed at the far end. As in base, that raises no alarm."""
        self.owner.db.log.warning("%s.%s: %s", self.owner.NAME, self.field, problem)

    def forward(self) -> None:
        if self._reaches_proc:
            self.put(1)

    def _for_target(self, value: Any) -> Any:
        """As in base, the value takes the target's type here, except for the name of a state."""
        shape = self.shape()
        if shape is None:
            return None
        dbf, capacity = shape
        try:
            if isinstance(value, np.ndarray):
                keep_names = dbf is Dbf.ENUM and value.dtype.kind == "O"
                return cast_array(value[:capacity], STRING if keep_names else dbf)
            return fit(value) if isinstance(value, str) and dbf in (STRING, Dbf.ENUM) else cast(value, dbf)
        except ConversionError:
            return None

    def stamp(self) -> Stamp | None:
        event = self.latest()
        return None if event is None else event.stamp


class LocalCaLink(MonitoredLink):
    """A CA, CP or CPP link within one IOC. As in base, it connects only after PINI."""

    __slots__ = ("_channel", "_connected", "_monitor", "_state", "_type")

    def __init__(self, owner: Record, field: Field, target: Target, channel: Channel) -> None:
        super().__init__(owner, field, target)
        self._channel = channel
        self._type = link_type(channel.dbf)
        self._state = ""
        self._connected = False
        is_input = field.dbf is Dbf.INLINK
        self._monitor = CallbackMonitor(DBE_VALUE | DBE_ALARM, self._on_event) if is_input else None
        owner.db.defer(self._connect)

    def _connect(self) -> None:
        self._connected = getattr(self.owner, self.field) is self
        if self._connected and self._monitor is not None:
            self._channel.watch(self._monitor)
            self._on_event()

    def _on_event(self) -> None:
        self._sample()
        self.target_changed()

    def _sample(self) -> None:
        channel, source = self._channel, self._channel.record
        try:
            value = channel.get_array(self._type) if channel.is_array else channel.get(self._type)
            if self._type is Dbf.ENUM and not channel.is_array:
                self._state = channel.get(STRING)
        except ConversionError:
            return
        self.event = Event(value, source.STAT, source.SEVR, source.stamp)

    def latest(self) -> Event | None:
        return self.event

    def state_name(self, index: int) -> str:
        return self._state

    def send(self, value: Any, done: Finished | None) -> bool:
        self.owner.db.defer(partial(self._deliver, value, done))
        return True

    def _deliver(self, value: Any, done: Finished | None) -> None:
        def ended(error: str | None) -> None:
            if error is not None:
                self.log_failed_put(error)
            if done is not None:
                done()

        channel, external = self._channel, external_of(self._channel)
        if not channel.writable or (external is not None and not external.rights("", "") & CAN_WRITE):
            ended(f"{channel.name} cannot be written")
        elif done is not None:
            channel.put_notify(value, ended)
        else:
            try:
                channel.put(value)
            except PutError as error:
                ended(str(error))

    def shape(self) -> tuple[Dbf, int] | None:
        return (self._type, self._channel.capacity) if self._connected else None

    def meta(self) -> Meta | None:
        return None if self._type is STRING else self._channel.meta()

    def close(self) -> None:
        if self._connected and self._monitor is not None:
            self._channel.unwatch(self._monitor)
        self._connected = False
