"""The process database: its records, their names, and their life from declaration to scanning."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import re
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from operator import attrgetter
from typing import Any, Final, TypeVar

from records.core import clock
from records.core.alarm import DBE_CHANGE, Status
from records.core.channel import RTYP, Channel, LongStringChannel
from records.core.common import Stamp, stamp_of
from records.core.convert import LINKS, STRING, Dbf, encode
from records.core.errors import DatabaseError, DeviceError, PutError
from records.core.fields import MOD, Field
from records.core.link import NO_LINK, Link
from records.core.menus import PINI, Menu
from records.core.record import Record
from records.core.scan import Scanner
from records.core.tasks import cancel_all
from records.filters import filtered
from records.links.resolve import LinkFactory, resolve
from records.types import RECORD_TYPES
from records.types.checks import check_record_type
from records.types.io import Input, Io, Output

R = TypeVar("R", bound=Record)

MAX_NAME: Final = 60
_BAD_IN_NAME = re.compile(r"""[\x00-\x20"'.$]""")
_FIELD = re.compile(r"([A-Za-z0-9_]*)(\$?)(.*)", re.DOTALL)
_PINI_STAGES: Final = tuple(map(PINI.index, ("YES", "RUN", "RUNNING")))


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """For making many records: the garbage collector would walk them again and again, and find nothing."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Database:
    """Records are declared first; `processing` then initialises and scans them."""

    def __init__(self) -> None:
        self.log = logging.getLogger("records")
        self.records: dict[str, Record] = {}
        self.aliases: dict[str, Record] = {}
        self.scanner = Scanner()
        self.initialized = False
        self.running = False
        self.depth = 0  # of the chain of links being processed
        self.functions: dict[str, Callable[..., Any]] = {}  # what sub and aSub records may name
        self.breaktables: dict[str, list[tuple[float, float]]] = {}  # points of (raw, engineering)
        self.providers: list[Callable[[str], Channel | None]] = []  # asked for names that are no record
        self.link_factories: dict[str, LinkFactory] = {}  # by scheme, as in {ca:...}
        self.record_types: dict[str, type[Record]] = dict(RECORD_TYPES)  # what files may name
        self._device_types: dict[str, Callable[[Any], None]] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._early: list[tuple[Callable[[], object], float]] = []

    def __getitem__(self, name: str) -> Record:
        return self.records.get(name) or self.aliases[name]

    def __contains__(self, name: str) -> bool:
        return name in self.records or name in self.aliases

    def __iter__(self) -> Iterator[Record]:
        return iter(self.records.values())

    # Declaring.

    def create(self, kind: type[R], name: str) -> R:
        """A new record with every field at its default."""
        self._check_new_name(name)
        record = self.records[name] = kind(self, name)
        return record

    def alias(self, record: Record, name: str) -> None:
        self._check_new_name(name)
        self.aliases[name] = record

    def remove(self, name: str) -> None:
        """Forget an alias, or a record with its aliases, before the IOC starts."""
        if self.aliases.pop(name, None) is None:
            record = self.records.pop(name)
            self.aliases = {alias: target for alias, target in self.aliases.items() if target is not record}

    def _check_new_name(self, name: str) -> None:
        if self.initialized:
            raise DatabaseError(f"{name} cannot be added: the IOC has started")
        if not 0 < len(encode(name)) <= MAX_NAME:
            raise DatabaseError(f"record name {name[:100]!r} must have 1 to {MAX_NAME} characters")
        if bad := _BAD_IN_NAME.search(name):
            raise DatabaseError(f"record name {name!r} may not contain {bad[0]!r}")
        if name in self:
            raise DatabaseError(f"the name {name} is already taken")

    def register_device(self, dtyp: str, bind: Callable[[Any], None]) -> None:
        """Have `bind(record)` called at start for each record with this DTYP.

        It reads `record.address`, then calls `record.attach`, or keeps the record to `set` it later.
        """
        self._device_types[dtyp] = bind

    def register_function(self, name: str, function: Callable[..., Any]) -> None:
        """Let sub and aSub records name `function` in SNAM or INAM. It is given the record."""
        self.functions[name] = function

    def register_record_type(self, kind: type[R]) -> type[R]:
        """Let files loaded from now on have records of this class, under its `rtyp`. Raises DatabaseError."""
        check_record_type(kind)
        if self.record_types.setdefault(kind.RTYP, kind) is not kind:
            raise DatabaseError(
                f"there is already a record type {kind.RTYP}; give {kind.__name__} an rtyp of its own"
            )
        return kind

    def device_names(self, record: Record) -> Menu:
        return (*record.DEVICES, *self._device_types) if record.DEVICES else ()

    def configure(self, record: Record, name: str, value: Any) -> None:
        """See `Record.configure`."""
        field = record.fields.get(name)
        if field is None or name == "NAME":
            raise DatabaseError(f"{record.NAME}: {record.RTYP} records have no field {name} to set")
        if isinstance(value, Record):
            value = value.NAME
        try:
            if self.initialized:
                channel = Channel(record, field)
                (channel.retarget if field.dbf in LINKS else channel.store)(value)
            elif field.dbf in LINKS:
                setattr(record, name, Link(str(value)) if value != "" else NO_LINK)
            elif field.dbf is Dbf.DEVICE:
                record.DTYP = str(value)
            else:
                self._preset(record, field, value)
        except (PutError, TypeError, ValueError) as error:
            raise DatabaseError(f"{record.NAME}.{name}: {error}") from None

    @staticmethod
    def _preset(record: Record, field: Field, value: Any) -> None:
        channel = Channel(record, field)
        if channel.is_array:
            record.store_array(field.name, channel.coerce(value))
        elif channel.dbf is STRING and isinstance(value, str) and len(encode(value)) >= channel.size:
            raise ValueError(f"{value[:100]!r} is longer than {channel.size - 1} bytes")
        else:
            setattr(record, field.name, channel.coerce(value))
        if field.name == "VAL":
            record.UDF = 0

    # Finding.

    def channel(self, name: str) -> Channel | None:
        """The channel that a client means by `name`, if this database has it."""
        record_name, _, rest = name.partition(".")
        record = self.records.get(record_name) or self.aliases.get(record_name)
        if record is None:
            return next(filter(None, (provide(name) for provide in self.providers)), None)
        if not rest:
            return Channel(record, record.fields["VAL"])
        field_name, long_string, filters = _FIELD.fullmatch(rest).groups()  # type: ignore[union-attr]
        field = RTYP if field_name == "RTYP" else record.fields.get(field_name or "VAL")
        if field is None:
            return None
        channel = Channel(record, field)
        if long_string:
            if not ((channel.dbf is STRING and not channel.is_array) or channel.dbf in LINKS):
                return None
            channel = LongStringChannel(record, field)
        return filtered(channel, filters) if filters else channel

    # Running.

    def initialize(self) -> None:
        """Bind device support and resolve links. Raises DatabaseError."""
        if self.initialized:
            return
        with collector_paused():
            for step in (self._prepare, self._resolve_links, self._initialize):
                for record in self:
                    try:
                        step(record)
                    except DatabaseError as error:
                        raise DatabaseError(self._locate(record, error)) from None
                    except Exception as error:  # of a user's record type
                        raise DatabaseError(
                            self._locate(record, f"{type(error).__name__}: {error}")
                        ) from error
        self.initialized = True

    def _locate(self, record: Record, cause: object) -> str:
        """The message for a fault in a record's declaration."""
        text = str(cause)
        return text if text.startswith((f"{record.NAME}:", f"{record.NAME}.")) else f"{record.NAME}: {text}"

    def _prepare(self, record: Record) -> None:
        if record.DTYP and record.DTYP not in self.device_names(record):
            known = ", ".join(map(repr, self.device_names(record))) or "none"
            raise DatabaseError(f"no device support for DTYP {record.DTYP!r} ({record.RTYP} has {known})")
        record.prepare()
        if record.UDF and record.STAT == Status.UDF:
            record.SEVR = record.UDFS

    def _is_address(self, record: Record, field: Field) -> bool:
        return (
            isinstance(record, Io) and field.name == record.DEVICE_LINK and record.DTYP in self._device_types
        )

    def _resolve_links(self, record: Record) -> None:
        for field in type(record).link_fields:
            link = getattr(record, field.name)
            if link is not NO_LINK and not self._is_address(record, field):
                try:
                    setattr(record, field.name, self.make_link(record, field, link.text))
                except DatabaseError as error:
                    raise DatabaseError(f"{field.name}: {error}") from None

    def _initialize(self, record: Record) -> None:
        if record.DTYP in self._device_types:
            self._bind(record)
        record.initialize()
        self.scanner.add(record)

    def _bind(self, record: Record) -> None:
        try:
            self._device_types[record.DTYP](record)
        except DatabaseError:
            raise
        except Exception as error:
            reason = f"device support failed: {error}"
            self.log.exception("%s", self._locate(record, reason))

            def fail(*_: object) -> None:
                raise DeviceError(reason)

            if isinstance(record, Input | Output):
                record.attach(fail)

    def make_link(self, record: Record, field: Field, text: str) -> Link:
        """Raises DatabaseError."""
        return resolve(record, field, text, self.link_factories)

    def relink(self, record: Record, field: Field, text: str) -> None:
        """Point a link of a running record elsewhere. Raises DatabaseError."""
        if self._is_address(record, field):
            raise DatabaseError(f"{record.NAME}.{field.name} is a device address, fixed while the IOC runs")
        link = self.make_link(record, field, text)
        if field.flags & MOD:
            record.before_put(field.name)
        getattr(record, field.name).close()
        setattr(record, field.name, link)
        if field.flags & MOD:
            record.after_put(field.name)
        record.post(field.name, DBE_CHANGE)

    @contextlib.asynccontextmanager
    async def processing(self) -> AsyncIterator[None]:
        """Initialise, process the PINI records, and scan until the block ends."""
        self.initialize()
        self.running = True
        try:
            initial = sorted((record for record in self if record.PINI), key=attrgetter("PINI", "PHAS"))
            for record in initial:
                if record.PINI in _PINI_STAGES:
                    record.process_safely()
            for record in self:
                record.started()
            for callback, delay in self._early:
                self.defer(callback, delay)
            self._early.clear()
            self.spawn(self.scanner.run())
            yield
        finally:
            self.running = False
            await cancel_all(self._tasks)

    def defer(self, callback: Callable[[], object], delay: float = 0) -> asyncio.Handle | None:
        """Call back from the event loop, once the present chain has ended and while the database runs."""
        if not self.running:
            self._early.append((callback, delay))
            return None
        loop = asyncio.get_running_loop()
        if delay > 0:
            return loop.call_later(delay, self._call, callback)
        return loop.call_soon(self._call, callback)

    def _call(self, callback: Callable[[], object]) -> None:
        if self.running:
            callback()

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Run a task until it ends or the database stops. Its failure is logged, and harms nothing else."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception() is not None:
            self.log.error("a task failed", exc_info=task.exception())

    def post_event(self, name: str) -> None:
        """Process the records whose SCAN is Event and whose EVNT is `name`."""
        self.defer(lambda: self.scanner.process_event(name))

    async def put(self, name: str, value: Any) -> None:
        """Write to a channel as a client would, and wait for completion. Raises PutError."""
        channel = self.channel(name)
        if channel is None:
            raise PutError(f"this IOC has no channel {name}")
        outcome: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        channel.put_notify(value, lambda error: None if outcome.done() else outcome.set_result(error))
        if (error := await outcome) is not None:
            raise PutError(error)

    @staticmethod
    def now() -> Stamp:
        return stamp_of(clock.time_ns())
