"""sub and aSub, which call the Python functions registered with the database.

A function takes the record and returns None or a status, as in C: a negative status raises the BRSV alarm.
It may be async, and the record then stays active until it ends.
"""

import logging
from collections.abc import Callable
from typing import Any, Final

from records.calc import ARGUMENTS
from records.core import menus
from records.core.alarm import DBE_CHANGE, Severity, Status
from records.core.convert import STRING_SIZE, Array, Dbf, cast, cast_array
from records.core.errors import DatabaseError, PutError
from records.core.fields import (
    ARRAY,
    ASL0,
    MOD,
    PP,
    PROP,
    RO,
    Field,
    array,
    double,
    inlink,
    integer,
    menu,
    outlink,
    series,
    state,
    string,
)
from records.core.meta import Meta, field_precision, type_range
from records.core.record import Record
from records.types.arguments import Arguments, borrowed_meta
from records.types.arrays import blank, content
from records.types.device import Call

log = logging.getLogger(__name__)

_NO_SUBROUTINE: Final = 511 << 16 | 35  # base's S_db_BadSub, which an aSub shows in VAL
_FAULT: Final = -1
_IGNORE, _READ = range(2)  # LFLG
_NEVER, _ON_CHANGE, _ALWAYS = range(3)  # EFLG


class _Subroutine(Record):
    INAM: str
    SNAM: str
    BRSV = menu(menus.SEVERITY, PP)

    _call: Call | None = state(None)

    def find(self, field: str) -> Callable[..., Any] | None:
        name = getattr(self, field)
        if name and name not in self.db.functions:
            log.error("%s.%s: no function is registered as %r", self.NAME, field, name)
        return self.db.functions.get(name)

    def bind(self) -> bool:
        """Take the function that SNAM names. False if there is none by that name."""
        function = self.find("SNAM")
        self._call = None if function is None else Call(function)
        return function is not None or not self.SNAM

    def call_initial(self) -> bool:
        """Call INAM. False if there is no function by that name."""
        if (function := self.find("INAM")) is None:
            return not self.INAM
        try:
            result = function(self)
            self.settle()
        except Exception as error:
            raise DatabaseError(f"INAM {self.INAM} failed: {error!r}") from error
        if hasattr(result, "send"):
            self.db.defer(lambda: self.db.spawn(result))
        return True

    def settle(self) -> None:
        """Give what the function left in the fields their proper types."""

    def outcome(self, call: Call) -> int:
        """The status of a call that has ended, whose alarm this raises."""
        try:
            self.settle()
            status = int(call.result or 0)
        except (TypeError, ValueError, OverflowError) as error:
            call.error = call.error or error
        if call.error is not None:
            call.report(self, call.error, Status.SOFT)
            return _FAULT
        call.succeed()
        if status < 0:
            self.alarm(Status.SOFT, self.BRSV)
        return status


class Sub(_Subroutine, Arguments, rtyp="sub"):
    """The function reads A to U and sets VAL."""

    VAL = double(PP)
    INAM = string(40, RO)
    SNAM = string(40, MOD)
    KEYS = series("{}", ARGUMENTS, double(PP | MOD))
    LINKS = series("INP{}", ARGUMENTS, inlink(MOD))
    LASTS = series("L{}", ARGUMENTS, double(RO))

    _pending: Call | None = state(None)

    def assigned_arguments(self) -> frozenset[str]:
        return frozenset(self.KEYS)

    def initialize(self) -> None:
        self.load_arguments()
        if self.call_initial() and self.bind() and self.SNAM:
            self.remember_value()

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field == "SNAM" and not self.bind():
            raise PutError(f"no function is registered as {self.SNAM!r}")

    def settle(self) -> None:
        for name in ("VAL", *self.KEYS):
            value = getattr(self, name)
            if type(value) is not float:
                setattr(self, name, float("nan"))
                setattr(self, name, float(value))

    def run(self) -> None:
        call, self._pending = self._pending, None
        self.PACT, status, resumed = 1, 0, call is not None
        if not resumed and not self._fetch():
            status = _FAULT
        elif (call := call or self._call) is None:
            self.alarm(Status.BAD_SUB, Severity.INVALID)
        elif not resumed and call.begin(self, self):
            self._pending = call
            return
        elif (status := self.outcome(call)) >= 0:
            self.UDF = int(self.VAL != self.VAL)
        self.PACT = 1
        self.take_stamp()
        self.check_alarms(self.stamp)
        self.post_arguments(self.post_past_deadbands(), everything=False)
        self.finish()
        self.failed = status != 0 and (call is None or call.error is None)

    def _fetch(self) -> bool:
        for key, link in self._inputs:  # noqa: SIM110, since a generator would nest chains on the C stack
            if not self.fetch(link, key):
                return False
        return True


class ASub(_Subroutine, rtyp="aSub"):
    """The function reads the arrays A to U and sets VALA to VALU.

    It may assign any sequence or scalar to VALx. Or it may fill the array that is there, of NOVx elements,
    and set NEVx to the number in use.
    """

    VAL = integer(Dbf.LONG)
    OVAL = integer(Dbf.LONG, RO)
    INAM = ONAM = string(41, RO)
    SNAM = string(41, MOD)
    LFLG = menu(("IGNORE", "READ"))
    SUBL = inlink(RO)
    PREC = integer(Dbf.SHORT, PROP)
    EFLG = menu(("NEVER", "ON CHANGE", "ALWAYS"), default=_ON_CHANGE)
    INPUTS = series("{}", ARGUMENTS, array(ASL0))
    INPUT_LINKS = series("INP{}", ARGUMENTS, inlink())
    INPUT_TYPES = series("FT{}", ARGUMENTS, menu(menus.FTYPE, RO, Dbf.DOUBLE.value))
    INPUT_CAPACITIES = series("NO{}", ARGUMENTS, integer(Dbf.ULONG, RO, 1))
    INPUT_COUNTS = series("NE{}", ARGUMENTS, integer(Dbf.ULONG, RO, 1))
    OUTPUTS = series("VAL{}", ARGUMENTS, array(ASL0))
    OUTPUT_LINKS = series("OUT{}", ARGUMENTS, outlink())
    OUTPUT_TYPES = series("FTV{}", ARGUMENTS, menu(menus.FTYPE, RO, Dbf.DOUBLE.value))
    OUTPUT_CAPACITIES = series("NOV{}", ARGUMENTS, integer(Dbf.ULONG, RO, 1))
    OUTPUT_COUNTS = series("NEV{}", ARGUMENTS, integer(Dbf.ULONG, RO, 1))
    POSTED_COUNTS = series("ONV{}", ARGUMENTS, integer(Dbf.ULONG, RO, 1))

    _pending: Call | None = state(None)
    _buffers: dict[str, Array] = state({})  # replaced by `prepare`, like `_posted`
    _posted: dict[str, bytes] = state({})

    def shape(self, field: Field) -> tuple[Dbf, int, int]:
        if not field.flags & ARRAY:
            return super().shape(field)
        suffix = field.name.replace("VAL", "V")
        return Dbf(getattr(self, f"FT{suffix}")), max(getattr(self, f"NO{suffix}"), 1), STRING_SIZE

    def prepare(self) -> None:
        self._buffers, self._posted = {}, {}
        for name in (*self.INPUTS, *self.OUTPUTS):
            dbf, capacity, _ = self.shape(self.fields[name])
            setattr(self, f"NO{name.replace('VAL', 'V')}", capacity)
            preset, empty = getattr(self, name), blank(capacity, dbf)
            if name in self.OUTPUTS:
                self._buffers[name] = empty
            self.store_array(name, empty if preset is None else preset)
        for name in self.OUTPUTS:
            self._note_posted(name)

    def load_array(self, field: str) -> Array:
        values: Array = self._buffers.get(field, getattr(self, field))
        return values[: getattr(self, f"NE{field.replace('VAL', 'V')}")].copy()

    def store_array(self, field: str, values: Array) -> None:
        values = values[: self.shape(self.fields[field])[1]]
        setattr(self, f"NE{field.replace('VAL', 'V')}", len(values))
        if field in self._buffers:
            self._buffers[field][: len(values)] = values
        setattr(self, field, self._buffers[field] if field in self._buffers else values.copy())

    def settle(self) -> None:
        for name, buffer in self._buffers.items():
            value, count = getattr(self, name), f"NEV{name[-1]}"
            if value is buffer:
                setattr(self, count, max(0, min(int(getattr(self, count)), len(buffer))))
            else:
                setattr(self, name, buffer)
                self.store_array(name, cast_array(value, self.shape(self.fields[name])[0]))

    def initialize(self) -> None:
        self.load_constant(self.SUBL, "SNAM")
        for key in ARGUMENTS:
            values = getattr(self, f"INP{key}").load_array(Dbf(getattr(self, f"FT{key}")))
            if values is not None and len(values):
                self.store_array(key, values)
        if self.call_initial() and (self.LFLG or self.bind()):
            self.ONAM, self.OVAL = self.SNAM, self.VAL
            for name in self.OUTPUTS:
                self._note_posted(name)

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field == "SNAM" and self.LFLG == _IGNORE and not self.bind():
            raise PutError(f"no function is registered as {self.SNAM!r}")

    def run(self) -> None:
        call, self._pending = self._pending, None
        self.PACT = 1
        ready = call is not None or self._fetch()
        if (
            call is None
            and ready
            and self.SNAM
            and (call := self._call) is not None
            and call.begin(self, self)
        ):
            self._pending = call
            return
        self.PACT = 1
        if ready:
            self.VAL = self._status(call)
        self.take_stamp()
        if ready and not self.VAL:
            for name, link in zip(self.OUTPUTS, self.OUTPUT_LINKS, strict=True):
                if not getattr(self, link).constant:
                    getattr(self, link).put(self.load_array(name))
        self._post_changes()
        self.finish()

    def _fetch(self) -> bool:
        if self.LFLG == _READ:
            if not self.fetch(self.SUBL, "SNAM"):
                return False
            if self.SNAM not in ("", self.ONAM):
                if self.SNAM not in self.db.functions:
                    return False
                self.bind()
                self.ONAM = self.SNAM
        for key, name in zip(self.INPUTS, self.INPUT_LINKS, strict=True):
            if not (link := getattr(self, name)).constant:
                if (values := link.get_array(Dbf(getattr(self, f"FT{key}")))) is None:
                    return False
                self.store_array(key, values)
        return True

    def _status(self, call: Call | None) -> int:
        if call is None:
            if self.SNAM:
                self.alarm(Status.BAD_SUB, Severity.INVALID)
            return _NO_SUBROUTINE if self.SNAM else 0
        status: int = cast(self.outcome(call), Dbf.LONG)
        if status >= 0:
            self.UDF = 0
        return status

    def _note_posted(self, name: str) -> bool:
        """Whether an output differs from what was last posted, which it now becomes."""
        count = getattr(self, f"NEV{name[-1]}")
        now, before = content(self._buffers[name][:count]), self._posted.get(name)
        self._posted[name] = now
        setattr(self, f"ONV{name[-1]}", count)
        return now != before

    def _post_changes(self) -> None:
        events = self.commit_alarm() | DBE_CHANGE
        self.post_if_changed("VAL", "OVAL", events)
        for name, count, posted in zip(self.OUTPUTS, self.OUTPUT_COUNTS, self.POSTED_COUNTS, strict=True):
            resized = getattr(self, count) != getattr(self, posted)
            if self.EFLG == _ALWAYS or (self.EFLG == _ON_CHANGE and self._note_posted(name)):
                self.post(name, events)
                if resized or self.EFLG == _ALWAYS:
                    self.post(count, events)

    def describe(self, field: Field) -> Meta:
        if not field.flags & ARRAY:
            return Meta(precision=field_precision(field.dbf, self.PREC), control=type_range(field.dbf))
        link = f"OUT{field.name[-1]}" if field.name in self.OUTPUTS else f"INP{field.name}"
        return borrowed_meta(Meta(precision=self.PREC), getattr(self, link))
