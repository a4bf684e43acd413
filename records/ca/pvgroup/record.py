"""Records that mirror caproto's ChannelData, so that its clients get our circuits and monitor path."""

from __future__ import annotations

import logging
import math
from collections import deque
from typing import TYPE_CHECKING, Any, Final

import numpy as np
from caproto import AccessRights, ChannelData, ChannelType
from caproto.server import PVGroup, PvpropertyData

from records.ca import dbr
from records.core.alarm import DBE_ALARM, DBE_CHANGE, DBE_PROPERTY
from records.core.convert import STRING, STRING_SIZE, Array, Dbf, cast, cast_array, decode, encode, fit, same
from records.core.errors import PutError, reason_of
from records.core.external import ExternalRecord
from records.core.fields import MOD, PP, Field, array, double, state
from records.core.menus import Menu
from records.core.meta import Meta

if TYPE_CHECKING:
    from records.database import Database

log = logging.getLogger(__name__)

MAX_WAITING_PUTS: Final = 1000


class PvGroupRecord(ExternalRecord, rtyp="caproto"):
    """VAL changes only when the ChannelData publishes. Puts reach its putter one at a time, in order."""

    VAL: Any = double(PP | MOD)

    data: Any = state(None)
    _type = state(Dbf.DOUBLE)
    _capacity = state(1)
    _shown: Any = state(None)
    _puts: deque[Any] = state(None)  # type: ignore[arg-type]

    def follow(self, data: ChannelData, dbf: Dbf, capacity: int) -> None:
        self.data, self._type, self._capacity, self._puts = data, dbf, capacity, deque()
        publish = data.publish

        async def publish_here_too(flags: int) -> None:
            await publish(flags)
            self._update(flags)

        data.publish = publish_here_too
        self._update(0)

    # From the ChannelData to clients.

    def _update(self, flags: int) -> None:
        alarm, time = self.data.alarm, self.data.epics_timestamp
        stamp = time.secondsSinceEpoch, time.nanoSeconds
        try:
            value = self._own_form(self.data.value)
        except (TypeError, ValueError, OverflowError) as error:
            log.error("%s holds a value that is not of its type: %s", self.NAME, error)
            value = self._own_form(0) if self._shown is None else self._shown
        events = flags & DBE_PROPERTY
        if stamp != self.stamp or not same(value, self._shown):
            events |= DBE_CHANGE
        if (alarm.status, alarm.severity) != (self.STAT, self.SEVR):
            events |= DBE_ALARM
        self.VAL = self._shown = value
        self.STAT, self.SEVR, self.stamp = int(alarm.status), int(alarm.severity), stamp
        self.ACKT, self.ACKS = int(alarm.must_acknowledge_transient), int(alarm.severity_to_acknowledge)
        self.post_value(events)

    def _own_form(self, value: Any) -> Any:
        if self._type is Dbf.ENUM and value in self.states():
            return self.states().index(value)
        if isinstance(value, bytes):
            value = decode(value) if self._type is STRING else (value or b"\0")[0]
        return fit(cast(value, STRING)) if self._type is STRING else cast(value, self._type)

    def shape(self, field: Field) -> tuple[Dbf, int, int]:
        return (self._type, self._capacity, STRING_SIZE) if field.name == "VAL" else super().shape(field)

    def describe(self, field: Field) -> Meta:
        def limits(kind: str) -> tuple[float, float]:
            return getattr(self.data, f"lower_{kind}_limit", 0), getattr(self.data, f"upper_{kind}_limit", 0)

        # caproto ignores a pair of equal limits.
        (lolo, hihi), (low, high) = (
            (math.nan, math.nan) if pair[0] == pair[1] else pair for pair in map(limits, ("alarm", "warning"))
        )
        units, precision = getattr(self.data, "units", ""), getattr(self.data, "precision", None)
        units = decode(units) if isinstance(units, bytes) else units
        return Meta(units, precision, limits("disp"), limits("ctrl"), (lolo, low, high, hihi))

    def states(self) -> Menu:
        return tuple(getattr(self.data, "enum_strings", ()))

    def state_name(self, index: int) -> str:
        return self.states()[index] if index < len(self.states()) else str(index)

    def state_index(self, name: str) -> int | None:
        return self.states().index(name) if name in self.states() else None

    @property
    def is_polled(self) -> bool:
        read = type(self.data).read
        if read is not PvpropertyData.read:
            return read is not ChannelData.read
        getter = self.data.getter
        return getter is not None and getattr(getter, "__func__", None) is not PVGroup.group_read

    async def refresh(self) -> bool:
        try:
            await self.data.read(ChannelType.CLASS_NAME)  # runs the getter, and converts no value
        except Exception:
            log.exception("the getter of %s failed", self.NAME)
            return False
        return True

    def rights(self, host: str, user: str) -> int:
        access = self.data.check_access(host, user)
        return int(access & (AccessRights.READ | AccessRights.WRITE))

    # From clients to the ChannelData.

    def before_put(self, field: str) -> None:
        if len(self._puts) >= MAX_WAITING_PUTS:
            raise PutError(f"{self.NAME}: too many puts are waiting")

    def value_written(self) -> None:
        self._puts.append(self.VAL)
        self.VAL = self._shown

    def run(self) -> None:
        if self.PACT:
            self.finish()
        else:
            self.PACT = 1
            self.db.spawn(self._write(len(self._puts)))

    async def _write(self, count: int) -> None:
        """Write the puts that came before this cycle. A put-callback, if any, made the last of them."""
        failure = None
        for _ in range(count):
            failure = None
            try:
                await self._give(self._puts.popleft())
            except Exception as error:
                failure = f"{self.NAME}: {reason_of(error)}"
                log.error("a put to %s failed", self.NAME, exc_info=error)
        if failure is not None:
            self.fail_put(failure)
        self.process_safely(resume=True)

    async def _give(self, value: Any) -> None:
        kind = self.data.data_type
        if self._type is Dbf.UCHAR and self.data.string_encoding is not None:
            await self.data.write(decode(cast_array(value, Dbf.UCHAR).tobytes()))
        elif kind == ChannelType.STRING:
            await self.data.write(value if isinstance(value, str) else value.tolist())
        else:  # through caproto's own conversion, so that putters see the types that they always have
            await self.data.write_from_dbr(np.atleast_1d(value).astype(dbr.WIRE_DTYPES[kind]), kind, None)

    def acknowledge(self, severity: int) -> None:
        self.db.spawn(self.data.alarm.write(severity_to_acknowledge=severity))

    def acknowledge_transients(self, needed: int) -> None:
        self.db.spawn(self.data.alarm.write(must_acknowledge_transient=bool(needed)))


class PvGroupArrayRecord(PvGroupRecord, rtyp="caproto"):
    """Serves an array PV of a caproto PVGroup."""

    VAL: Any = array(PP | MOD)

    def _own_form(self, value: Any) -> Array:
        if self._type is Dbf.UCHAR and isinstance(value, str):
            value = encode(value) + b"\0"
        elif isinstance(value, list | tuple) and self._type in (STRING, Dbf.ENUM):
            value = [PvGroupRecord._own_form(self, item) for item in value]
        return cast_array(value, self._type)[: self._capacity].copy()


def record_for(db: Database, name: str, data: ChannelData, long_string: bool) -> PvGroupRecord:
    dbf, capacity = dbr.VALUE_TYPES[data.data_type], data.max_length
    if long_string and dbf is STRING:
        dbf, capacity = Dbf.UCHAR, data.long_string_max_length
    is_text = dbf is Dbf.UCHAR and data.string_encoding is not None
    record = (PvGroupArrayRecord if capacity > 1 or is_text else PvGroupRecord)(db, name)
    record.follow(data, dbf, capacity)
    return record
