"""A channel: one field of one record, as clients and links see it. Made on demand, and cheap."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any, Final

import numpy as np

from records.core.alarm import DBE_CHANGE, DBE_PROPERTY, Severity, Status
from records.core.convert import (
    CHOICES,
    DOUBLE,
    DTYPES,
    FLOAT,
    LINKS,
    STRING,
    STRING_SIZE,
    Array,
    Dbf,
    cast,
    cast_array,
    decode,
    encode,
    fit,
    parse,
)
from records.core.errors import ConversionError, DatabaseError, PutError
from records.core.fields import ARRAY, INDIRECT, MOD, PP, PROP, RO, Field
from records.core.menus import PASSIVE, Menu
from records.core.meta import Meta
from records.core.monitor import Monitor
from records.core.notify import Done, Notify

if TYPE_CHECKING:
    from records.core.record import Record

LINK_TEXT_SIZE: Final = 1024
_NUMBERS: Final = frozenset(Dbf) - CHOICES - LINKS - {STRING}
_CHARACTERS: Final = (Dbf.CHAR, Dbf.UCHAR)
_DEVICE: Final = Dbf.DEVICE
_INDEX = re.compile(r"\s*\+?(0[xX][0-9a-fA-F]+|[1-9][0-9]*|0[0-7]*)\s*", re.ASCII)
RTYP: Final = Field(STRING, "", size=STRING_SIZE, name="RTYP")


class Channel:
    """Reads, writes and monitors one field of one record, like base's dbChannel."""

    __slots__ = ("capacity", "dbf", "field", "is_array", "record", "size")

    def __init__(self, record: Record, field: Field) -> None:
        self.record = record
        self.field = field
        self.dbf, self.capacity, self.size = record.shape(field)
        self.is_array = bool(field.flags & ARRAY)

    @property
    def name(self) -> str:
        return f"{self.record.NAME}.{self.field.name}"

    @property
    def writable(self) -> bool:
        record = self.record
        if self.field.flags & RO or (record.read_only and self.field.name == "VAL"):
            return False
        return record.policy is None or record.policy.may_write(self)

    @property
    def is_plain_value(self) -> bool:
        """Whether the channel is exactly the record's scalar VAL, so that the record can send it unaided."""
        return type(self) is Channel and self.field.name == "VAL" and not self.is_array

    @property
    def is_plain_number(self) -> bool:
        """Whether the channel is exactly a numeric attribute of the record."""
        return type(self) is Channel and not self.is_array and self.dbf in _NUMBERS

    @property
    def is_empty(self) -> bool:
        """Whether a channel that is not an array has no element all the same, as an unwritten lsi."""
        return self.record.is_empty(self.field.name)

    @property
    def processes(self) -> bool:
        """Whether a client's put processes the record."""
        return self.field.name == "PROC" or bool(self.field.flags & PP and self.record.SCAN == PASSIVE)

    def meta(self) -> Meta:
        return self.record.describe(self.field)

    def states(self) -> Menu:
        if self.dbf is Dbf.MENU:
            return self.record.choices(self.field)
        if self.dbf is Dbf.DEVICE:
            return self.record.db.device_names(self.record)
        return self.record.states() if self.dbf is Dbf.ENUM else ()

    def watch(self, monitor: Monitor) -> None:
        self.record.add_monitor(self.field.name, monitor)

    def unwatch(self, monitor: Monitor) -> None:
        self.record.remove_monitor(self.field.name, monitor)

    # Reading. These raise ConversionError.

    def read(self) -> Any:
        """The value in the channel's own type."""
        if self.is_array:
            return self.record.load_array(self.field.name)
        value = getattr(self.record, self.field.name)
        if self.dbf < _DEVICE:
            return value
        if self.dbf is _DEVICE:
            return self.states().index(value) if value else 0
        return value.text

    def get(self, dbf: Dbf) -> Any:
        """The value, or an array's first element, as `dbf`."""
        value = self.read()
        if self.is_array:
            if not len(value):
                raise ConversionError(f"{self.name} has no elements")
            value = value[:1].tolist()[0]
        if dbf is STRING:
            return fit(self._text(value))
        if dbf is self.dbf:
            return value
        return self._text_as(value, dbf) if type(value) is str else cast(value, dbf)

    def _text_as(self, text: str, dbf: Dbf) -> Any:
        if self.field.dbf in LINKS or self.field is RTYP:
            if dbf in _CHARACTERS:
                return 0  # there is room for the terminator alone
            if dbf is DOUBLE and self.field is not RTYP:
                return math.nan
            raise ConversionError(f"{self.name} can only be read as text")
        number = cast(text, dbf)
        names_state = dbf is Dbf.ENUM and not self.field.flags & INDIRECT
        if names_state and not (text and number < len(self.record.states())):
            raise ConversionError(f"{text!r} is not the number of a state of {self.record.NAME}")
        return number

    def get_for_link(self, dbf: Dbf) -> Any:
        """Like `get`, but a link can read neither another link nor a printf record that has never run."""
        if self.dbf in LINKS or (self.is_empty and not self.field.flags & MOD):
            raise ConversionError(f"{self.name} has no value for a link")
        return self.get(dbf)

    def get_array(self, dbf: Dbf, most: int | None = None) -> Array:
        """The present elements as `dbf`. They must not be changed in place."""
        if not self.is_array:
            return np.array([] if self.is_empty else [self.get(dbf)], DTYPES[dbf])
        values = self._elements(dbf)[:most]
        if dbf is STRING and self.dbf is Dbf.ENUM and len(values):
            raise ConversionError(f"the elements of {self.name} have no names")
        if dbf is Dbf.ENUM and self.capacity == 1 and len(values):
            return np.array([self.get(dbf)], DTYPES[dbf])
        return cast_array(values, dbf, self._precision() if dbf is STRING else 0)

    def _elements(self, dbf: Dbf) -> Array:
        """What a read as `dbf` converts."""
        values: Array = self.read()
        return values

    def _precision(self) -> int:
        precision = self.meta().precision
        return 6 if precision is None else precision

    def _text(self, value: Any) -> str:
        if self.dbf is Dbf.ENUM:
            if self.is_array:
                raise ConversionError(f"the elements of {self.name} have no names")
            return self.record.state_name(value)
        if self.dbf in (Dbf.MENU, Dbf.DEVICE):
            states = self.states()
            return states[value] if value < len(states) else str(value) if states else ""
        if self.dbf is FLOAT:
            value = np.float32(value)
        text: str = cast(value, STRING, self._precision() if self.dbf in (FLOAT, DOUBLE) else 0)
        return text

    # Writing. These raise PutError.

    def put(self, value: Any) -> None:
        """A client's put: store the value, and process the record now or as soon as it is idle."""
        if (policy := self.record.policy) is None:
            self.put_as_base(value)
        else:
            policy.put(self, value)

    def put_as_base(self, value: Any) -> None:
        record = self.record
        if record.DISP:
            self.check_enabled()
        if self.field.dbf in LINKS:
            self.retarget(value)
            return
        self.store(value)
        if not self.processes:
            return
        if record.PACT:
            record.RPRO = 1
        else:
            record.PUTF, record.failed, record.refusal = 1, False, ""
            record.process_safely()
            if record.refusal:
                raise PutError(record.refusal)
            if record.failed:
                raise PutError(f"{record.NAME} failed to process: {record.AMSG or 'see its alarm'}")

    def put_notify(self, value: Any, done: Done) -> Notify | None:
        """A client's put-callback. `done` may be called before this returns; failure goes to it."""
        if (policy := self.record.policy) is not None:
            return policy.put_notify(self, value, done)
        if self.field.dbf not in LINKS:
            notify = Notify(self, value, done)
            notify.start()
            return notify
        try:
            self.put(value)
        except PutError as error:
            done(str(error))
        else:
            done(None)
        return None

    def check_enabled(self) -> None:
        if self.record.DISP and self.field.name != "DISP" and self.record.policy is None:
            raise PutError(f"puts to {self.record.NAME} are disabled by its DISP field")

    def store(self, value: Any) -> None:
        """Write the field and post it, as an output link does. Nothing processes."""
        record, name, flags = self.record, self.field.name, self.field.flags
        if flags & RO or self.field is RTYP or self.field.dbf in LINKS:
            raise PutError(f"{self.name} cannot be written")
        before = getattr(record, name) if flags & PROP else None
        if flags & MOD:
            record.before_put(name)
        try:
            self._assign(value)
            if flags & PROP and before != getattr(record, name):
                record.post_all(DBE_PROPERTY)
        except (TypeError, ValueError, OverflowError) as error:
            raise PutError(f"{self.name}: {error}") from None
        finally:
            if flags & MOD:
                record.after_put(name)
        if name == "VAL":
            record.value_written()
        if name != "VAL" or not flags & PP:
            record.post(name, DBE_CHANGE)

    def retarget(self, value: Any) -> None:
        """Give a link field new text."""
        if not isinstance(value, str):
            raise PutError(f"{self.name} is a link and takes text")
        try:
            self.record.db.relink(self.record, self.field, value)
        except DatabaseError as error:
            raise PutError(str(error)) from None

    def coerce(self, value: Any) -> Any:
        """`value` as the field would hold it. Raises ConversionError."""
        if self.is_array:
            if isinstance(value, str) and self.dbf in (Dbf.CHAR, Dbf.UCHAR) and self.capacity > 1:
                value = encode(fit(value, self.capacity)) + b"\0"
            precision = self._precision() if self.dbf is STRING else 0
            return cast_array(value, self.dbf, precision)[: self.capacity].copy()
        if self.dbf is STRING:
            return fit(value if isinstance(value, str) else cast(value, STRING, self._precision()), self.size)
        if self.dbf not in CHOICES:
            return cast(value, self.dbf)
        index = self._choice(value) if isinstance(value, str) else cast(value, self.dbf)
        if self.dbf is not Dbf.DEVICE:
            return index
        if index >= len(self.states()):
            raise ConversionError(f"there is no device type number {index}")
        return self.states()[index]

    def _assign(self, value: Any) -> None:
        if type(value) is float and self.dbf is DOUBLE and not self.is_array:
            setattr(self.record, self.field.name, value)
            return
        if self.is_array:
            elements = (
                np.array([value], object) if isinstance(value, str) else value
            )  # a put's text is one element
            is_text = isinstance(elements, np.ndarray) and elements.dtype.kind == "O"
            if (
                is_text
                and self.dbf is not STRING
                and (self.dbf is Dbf.ENUM or "" in elements[: self.capacity])
            ):
                raise ConversionError(f"that text cannot be made an array of {self.dbf.name}")
            self.record.store_array(self.field.name, self.coerce(elements))
            return
        if isinstance(value, np.ndarray):
            if not len(value):
                if not self.field.flags & INDIRECT:
                    self.record.alarm(Status.LINK, Severity.INVALID)
                return
            value = value[:1].tolist()[0]
        setattr(self.record, self.field.name, self.coerce(value))

    def _choice(self, text: str) -> int:
        states = self.states()
        if self.dbf is Dbf.ENUM:
            index = self.record.state_index(text)
        else:
            index = states.index(text) if text in states else None
        if index is not None:
            return index
        if _INDEX.fullmatch(text) and (number := int(parse(text, Dbf.USHORT))) < len(states):
            return number
        raise ConversionError(f"{text!r} is not one of {', '.join(map(repr, states))}")


class LongStringChannel(Channel):
    """NAME.FIELD$: a string or link field as an array of characters, for text over 39 bytes."""

    __slots__ = ()

    def __init__(self, record: Record, field: Field) -> None:
        super().__init__(record, field)
        self.capacity = LINK_TEXT_SIZE if self.dbf in LINKS else self.size
        self.dbf = Dbf.CHAR
        self.is_array = True

    def read(self) -> Array:
        return np.frombuffer(
            b"" if self.is_empty else encode(fit(self._whole(), self.capacity)) + b"\0", np.int8
        )

    def _whole(self) -> str:
        value = getattr(self.record, self.field.name)
        return value if isinstance(value, str) else str(value.text)

    def _elements(self, dbf: Dbf) -> Array:
        """As in base, only a read as characters stops at the terminator."""
        if dbf in _CHARACTERS or self.field.flags & INDIRECT:
            return self.read()
        if self.field.dbf in LINKS or self.field is RTYP:
            return np.array([self._whole() if dbf is STRING else self._text_as("", dbf)], object)
        characters = self.read()
        return np.pad(characters, (0, self.capacity - len(characters)))

    def retarget(self, value: Any) -> None:
        super().retarget(self._as_text(value))

    def _assign(self, value: Any) -> None:
        setattr(self.record, self.field.name, fit(self._as_text(value), self.capacity))

    @staticmethod
    def _as_text(value: Any) -> str:
        return value if isinstance(value, str) else decode(cast_array(value, Dbf.CHAR).tobytes())
