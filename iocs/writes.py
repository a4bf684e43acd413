"""Device support for the outputs of a subsystem: each put reaches its `write` function at once.

Base makes a put wait while its record is busy. A second ON that waited so would act after the OFF that
came later to another record. Here no put waits, so the device's queue sees orders as they were given.
"""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, Final

from iocs.meaning import safe_values
from iocs.orders import Order
from records import DeviceError, Refused, Severity
from records.core.errors import reason_of
from records.core.notify import Done
from records.types.device import PythonDevice, Write, status_of
from records.types.io import Output

MAX_PENDING: Final = 1000  # writes of one record


@dataclass(eq=False)
class _Write:
    value: Any
    listeners: list[Done] = field(default_factory=list)


class ImmediateWrites(PythonDevice):
    """The record shows the latest value that has not failed. `failed` is told of each write that does."""

    __slots__ = ("_candidates", "_failed", "_last", "_pending", "muted")

    def __init__(
        self, function: Write, raw: bool, failed: Callable[[Output, Any, Exception], object]
    ) -> None:
        super().__init__(function, raw)
        self.muted = False  # the record processes for a put to another field, which is no order
        self._failed = failed
        self._pending = 0
        self._last: _Write | None = None  # the latest write, while it is pending
        self._candidates: list[_Write] = []  # the pending writes since the last that succeeded

    def write(self, record: Output) -> None:
        self._last = None
        if self.muted:
            if record.SEVR == Severity.INVALID:  # nothing has been learnt about the device
                record.alarm(record.STAT, record.SEVR, record.AMSG)
            return
        write = _Write(record.VAL)
        record.PACT = 1  # the function may `set` the record
        try:
            if self._pending >= MAX_PENDING and record.VAL not in safe_values(record):
                raise Refused(f"{MAX_PENDING} puts are already waiting")
            result = self.function(record.raw_output() if self.raw else record.output())
        except Exception as error:
            self._fail_in_cycle(record, write, error)
            return
        finally:
            record.PACT = 0
        if inspect.isawaitable(result):
            self._pending += 1
            if isinstance(
                result, Order
            ):  # one that is superseded makes room at once, for the rest of a burst
                result.when_ended(self._make_room)
            self._last = write
            self._candidates.append(write)
            record.db.spawn(self._finish(record, write, result))
        else:
            self._candidates.clear()
            record.keep_value()

    def watch(self, record: Output, done: Done) -> bool:
        """After a put: True if its write is pending, and `done` will hear how it ends."""
        if self._last is not None:
            self._last.listeners.append(done)
        return self._last is not None

    def _fail_in_cycle(self, record: Output, write: _Write, error: Exception) -> None:
        self._failed(record, write.value, error)
        record.fail_put(reason_of(error))
        if isinstance(error, Refused):
            accepted, record.accepted = record.accepted, self._standing_value(record)
            record.revert_value()
            record.accepted = accepted
            if record.SEVR == Severity.INVALID and not record.UDF:
                record.alarm(record.STAT, record.SEVR, record.AMSG)
        else:
            record.alarm(status_of(error), Severity.INVALID, reason_of(error))

    def _make_room(self, failure: str | None = None) -> None:
        self._pending -= 1

    def _standing_value(self, record: Output) -> Any:
        return self._candidates[-1].value if self._candidates else record.accepted

    async def _finish(self, record: Output, write: _Write, pending: Awaitable[object]) -> None:
        failure: Exception | None = None
        try:
            await pending
        except Exception as error:
            failure = error
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) is not None and task.cancelling():
                raise
            failure = DeviceError("cancelled")  # what the function waited for was cancelled, not the IOC
        if not isinstance(pending, Order):
            self._make_room()
        if self._last is write:
            self._last = None
        if failure is not None:
            self._fail_later(record, write, failure)
        elif write in self._candidates:
            del self._candidates[: self._candidates.index(write) + 1]
            record.accepted = write.value if self._candidates else record.VAL
        for done in write.listeners:
            done(None if failure is None else reason_of(failure))

    def _fail_later(self, record: Output, write: _Write, error: Exception) -> None:
        self._failed(record, write.value, error)
        if write not in self._candidates:
            return
        is_shown = self._candidates[-1] is write
        self._candidates.remove(write)
        if not is_shown:
            return
        accepted = record.accepted
        if not isinstance(error, Refused):
            record.set(record.VAL, Severity.INVALID, status_of(error), reason_of(error))
        elif (value := self._standing_value(record)) is not None:
            alarm = (record.SEVR, record.STAT, record.AMSG) if record.SEVR == Severity.INVALID else ()
            record.set(value, *alarm)
        record.accepted = accepted
