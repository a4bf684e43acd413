"""The processing cycle that all record types share, and the hooks that a type fills in."""

from __future__ import annotations

import logging
import sys
from typing import TYPE_CHECKING, Any, ClassVar, Final

from records.core import clock
from records.core.alarm import DBE_ALARM, DBE_CHANGE, DBE_VALUE, Severity, Status
from records.core.common import EPICS_EPOCH, Common, Stamp
from records.core.convert import STRING_SIZE, Array, Dbf, cast
from records.core.errors import reason_of
from records.core.fields import Field, state
from records.core.link import NO_LINK, Link
from records.core.menus import Menu
from records.core.meta import Meta

if TYPE_CHECKING:
    from records.core.notify import Done, Notify
    from records.core.policy import PutPolicy

log = logging.getLogger(__name__)

DEVICE_TIME: Final = -2  # the TSE that leaves the timestamp to device support
_MISSED_SCANS: Final = 10
_SCAN_FIELDS: Final = frozenset({"SCAN", "PHAS", "EVNT", "PRIO"})
# Python-to-Python calls use no C stack, so a long chain only needs the interpreter's limit lifted
# while it runs: by this many frames, each time it gets this many links deeper.
_LINKS_PER_LIFT: Final = 16
_FRAMES_PER_LIFT: Final = 16 * _LINKS_PER_LIFT

# Its start in POSIX nanoseconds, and its EPICS number. Dividing for each timestamp would cost twice as much.
_this_second = 0, 0


def _new_second() -> Stamp:
    global _this_second
    now = clock.time_ns()
    seconds, nanoseconds = divmod(now - EPICS_EPOCH * 1_000_000_000, 1_000_000_000)
    _this_second = now - nanoseconds, seconds
    return seconds, nanoseconds


class Record(Common, rtyp=""):
    """A record. Fields are attributes in capitals, to be read freely.

    Assigning to a field tells no client: use `set`, `put` or `configure`.
    """

    DEVICES: ClassVar[Menu] = ()  # the DTYP choices that the type handles itself
    IS_TRIGGER: ClassVar[bool] = False  # VAL means nothing: the record is only ever processed

    notify: Notify | None = state(None)  # the put-callback that waits for this record
    waiting: list[Notify] | None = state(None)  # put-callbacks that wait for their turn
    read_only = state(False)  # clients cannot write VAL
    policy: PutPolicy | None = state(None)  # None: puts act as in base
    failed = state(False)  # set as a cycle ends if a link let it down: whoever asked for the cycle fails too
    refusal = state("")  # the reason last given to `fail_put`
    _in_chain = state(False)

    # What a record type fills in.

    def prepare(self) -> None:
        """First pass of initialisation, before links are resolved: allocate arrays here."""

    def initialize(self) -> None:
        """Second pass: load constant links and set the last-posted values."""

    def started(self) -> None:
        """Called once the event loop runs, after PINI."""

    def run(self) -> None:
        """Process once. To wait, set PACT, return, and have `run` called again."""
        raise NotImplementedError

    def before_put(self, field: str) -> None:
        """Called before a put to a MOD field. Raise PutError to refuse it."""
        if field in _SCAN_FIELDS:
            self.db.scanner.remove(self)

    def after_put(self, field: str) -> None:
        """Called after a put to a MOD field, even one that failed. Raise PutError to fail it."""
        if field in _SCAN_FIELDS:
            self.db.scanner.add(self)

    def value_written(self) -> None:
        """Called after a put to VAL."""
        self.UDF = 0

    def shape(self, field: Field) -> tuple[Dbf, int, int]:
        """A field's type, its capacity in elements, and the bytes of each if they are strings."""
        return field.dbf, 1, field.size or STRING_SIZE

    def choices(self, field: Field) -> Menu:
        return field.menu

    def is_empty(self, field: str) -> bool:
        """Whether a field that is not an ARRAY counts as having no elements."""
        return False

    @property
    def has_python_device(self) -> bool:
        return False

    @property
    def is_setting(self) -> bool:
        """Whether VAL is for operators to write, as the record is configured."""
        return False

    def watch_write(self, done: Done) -> bool:
        """After a plain put has left the record active. True if `done` will hear how its device took it."""
        return False

    def load_array(self, field: str) -> Array:
        """The present elements of an ARRAY field. Nobody may change them in place."""
        values: Array = getattr(self, field)
        return values

    def store_array(self, field: str, values: Array) -> None:
        """Take elements that already have the field's type and fit its capacity."""
        setattr(self, field, values)

    def describe(self, field: Field) -> Meta:
        return Meta()

    def states(self) -> Menu:
        """The names of an enumerated VAL, as far as clients are told of them."""
        return ()

    def state_name(self, index: int) -> str:
        raise NotImplementedError

    def state_index(self, name: str) -> int | None:
        return None

    # What record types call.

    def process(self) -> None:
        """Process the record unless it is disabled or still active."""
        if self.PACT:
            self._found_active()
            return
        self.LCNT = 0
        if self.SDIS is not NO_LINK:
            self.fetch(self.SDIS, "DISA")
        if self.DISA == self.DISV:
            self._found_disabled()
            return
        if self.TPRO:
            log.info("processing %s", self.NAME)
        self.run()

    def process_safely(self, *, resume: bool = False) -> None:
        """Process from the event loop, or `resume` after a wait. A fault alarms only this record."""
        try:
            if resume:
                self.run()
            else:
                self.process()
        except Exception as error:
            self.abandon(error)

    def abandon(self, error: Exception) -> None:
        """End a cycle that raised."""
        log.error("%s failed while processing", self.NAME, exc_info=error)
        self.alarm(Status.SOFT, Severity.INVALID, reason_of(error))
        self.post_value(self.commit_alarm())
        self.fail_put(reason_of(error))
        self.PACT = self.PUTF = self.RPRO = 0
        if self.notify is not None:
            self.notify.record_done(self)

    def process_target(self, target: Record) -> bool:
        """Process the record at the far end of one of this record's links. False if it `failed`."""
        active, self.PACT = self.PACT, 1
        if self.notify is not None:
            self.notify.follow(target)
        claimed = self._in_chain, target._in_chain
        if not target.PACT:
            target.PUTF = self.PUTF
        elif self.PUTF and target is not self and not target._in_chain:
            target.PUTF, target.RPRO = 0, 1
        self._in_chain = target._in_chain = True
        db = self.db
        db.depth += 1
        lifted = not db.depth % _LINKS_PER_LIFT
        if lifted:
            sys.setrecursionlimit(sys.getrecursionlimit() + _FRAMES_PER_LIFT)
        target.failed = False
        try:
            target.process()
        except Exception as error:
            target.abandon(error)
        if lifted:
            sys.setrecursionlimit(sys.getrecursionlimit() - _FRAMES_PER_LIFT)
        db.depth -= 1
        self._in_chain, target._in_chain = claimed
        self.PACT = active
        failed, target.failed = target.failed, False
        return not failed

    def finish(self) -> None:
        """End the cycle: follow FLNK, complete a put-callback, and go again if a put came meanwhile."""
        if self.FLNK is not NO_LINK:
            self.FLNK.forward()
        if self.notify is not None:
            self.notify.record_done(self)
        if self.RPRO:
            self.RPRO = 0
            self.db.defer(self.process_safely)
        self.PUTF = self.PACT = 0

    def finish_quietly(self) -> None:
        """End a cycle that has no result, without FLNK. Base would leave a put-callback waiting for ever."""
        self.PACT = 0
        if self.notify is not None:
            self.notify.record_done(self)

    def fail_put(self, reason: str) -> None:
        """Make the put that has this record processed, if any, report failure."""
        self.refusal = reason
        if self.notify is not None:
            self.notify.fail(reason)

    def take_stamp(self) -> None:
        if self.TSEL is not NO_LINK:
            if self.TSEL.is_time:
                self.stamp = self.TSEL.stamp() or self.stamp
                return
            self.fetch(self.TSEL, "TSE")
        # Other values of TSE name timing-system events, which a soft IOC does not have.
        if not self.TSE or self.TSE == -1:
            began, seconds = _this_second
            nanoseconds = clock.time_ns() - began
            self.stamp = (seconds, nanoseconds) if 0 <= nanoseconds < 1_000_000_000 else _new_second()

    def fetch(self, link: Link, field: str) -> bool:
        """Read `link` into a scalar field. A constant changes nothing; False means a LINK alarm."""
        if link.constant:
            return True
        asked, held = self.link_types[field]
        if (value := link.get(asked)) is None:
            return False
        setattr(self, field, value if asked is held else cast(value, held))
        return True

    def load_constant(self, link: Link, field: str) -> bool:
        """Give a scalar field the value of a constant link, if that has one."""
        if link is NO_LINK:
            return False
        asked, held = self.link_types[field]
        if (value := link.load(asked)) is None:
            return False
        setattr(self, field, cast(value, held))
        return True

    def post_if_changed(self, field: str, last: str, events: int) -> None:
        """Post `field` if it differs from the copy kept in `last`."""
        value = getattr(self, field)
        if value != getattr(self, last):
            self.post(field, events)
            setattr(self, last, value)

    # What programs call.

    def configure(self, **fields: Any) -> None:
        """Set fields as a .db file would, or, once the IOC runs, as a link would: nothing processes."""
        for name, value in fields.items():
            self.db.configure(self, name, value)

    async def put(self, value: Any, field: str = "VAL") -> None:
        """Write as a client would, and wait for completion. Raises PutError."""
        await self.db.put(f"{self.NAME}.{field}", value)

    def _found_active(self) -> None:
        if self.STAT == Status.SCAN:
            return
        missed, self.LCNT = self.LCNT, (self.LCNT + 1) & 0xFF
        if missed >= _MISSED_SCANS and self.SEVR < Severity.INVALID:
            self.alarm(Status.SCAN, Severity.INVALID, "Async in progress")
            self.post_value(self.commit_alarm() | DBE_CHANGE)

    def _found_disabled(self) -> None:
        self.RPRO = self.PUTF = 0
        if self.STAT != Status.DISABLE:
            self.STAT, self.SEVR = Status.DISABLE.value, self.DISS
            self.NSTA = self.NSEV = 0
            self.post("STAT", DBE_VALUE)
            self.post("SEVR", DBE_VALUE)
            self.post_value(DBE_VALUE | DBE_ALARM)
        if self.notify is not None:
            self.notify.record_done(self)
