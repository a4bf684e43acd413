"""Device support: what stands between a record and its hardware."""

from __future__ import annotations

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Final

from records.core.alarm import Severity, Status
from records.core.errors import DeviceError, Refused, reason_of

if TYPE_CHECKING:
    from records.core.notify import Done
    from records.core.record import Record
    from records.types.io import Input, Output

log = logging.getLogger(__name__)

Read = Callable[[], Any]
Write = Callable[[Any], object]

# How a read ended.
RAW: Final = 0  # RVAL is new, and the record converts it
DONE: Final = 1  # VAL is new
FAILED: Final = 2


class Device:
    """To wait, `read` or `write` sets PACT and later resumes the record, which calls it once more."""

    __slots__ = ()

    def read(self, record: Input) -> int:
        return DONE

    def write(self, record: Output) -> None:
        pass


def status_of(error: Exception, default: int = Status.WRITE) -> int:
    """The alarm status that an exception of device support implies."""
    if isinstance(error, DeviceError):
        return default if error.status is None else error.status
    if isinstance(error, TimeoutError):
        return Status.TIMEOUT
    return Status.COMM if isinstance(error, OSError | EOFError) else default


class Call:
    """A plain or async function of the user's, and how its last call ended."""

    __slots__ = ("_last_fault", "error", "function", "result")

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._last_fault = ""
        self.result: Any = None
        self.error: Exception | None = None

    def begin(self, record: Record, *arguments: Any) -> bool:
        """Call the function. True if it has yet to finish: the record is then active, and will be resumed."""
        self.error = self.result = None
        record.PACT = 1
        try:
            result = self.function(*arguments)
        except Exception as error:
            self.error = error
        else:
            if inspect.isawaitable(result):
                record.db.spawn(self._complete(record, result))
                return True
            self.result = result
        record.PACT = 0
        return False

    async def _complete(self, record: Record, pending: Awaitable[Any]) -> None:
        try:
            self.result = await pending
        except Exception as error:
            self.error = error
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) is not None and task.cancelling():
                raise
            self.error = DeviceError("cancelled")  # what the function waited for was cancelled, not the IOC
        record.process_safely(resume=True)

    def succeed(self) -> None:
        self._last_fault = ""

    def report(self, record: Record, error: Exception, status: int) -> None:
        """Alarm the record, with `status` unless the error implies another."""
        message = reason_of(error)
        record.alarm(status_of(error, status), Severity.INVALID, message)
        if message != self._last_fault:  # a scanned record would repeat itself ten times a second
            self._last_fault = message
            expected = isinstance(error, DeviceError | OSError | EOFError)
            log.error("%s: %s", record.NAME, message, exc_info=None if expected else error)


class PythonDevice(Device, Call):
    """Calls a plain or an async function. An exception alarms the record, and nothing more."""

    __slots__ = ("_next_watcher", "_watcher", "_writing", "raw")

    def __init__(self, function: Callable[..., Any], raw: bool) -> None:
        super().__init__(function)
        self.raw = raw
        self._writing = False
        self._watcher: Done | None = None  # of the write under way
        self._next_watcher: Done | None = None

    def read(self, record: Input) -> int:
        if not record.PACT and self.begin(record):
            return DONE
        if self.error is None:
            try:
                outcome = record.accept_raw(self.result) if self.raw else record.accept(self.result)
            except (TypeError, ValueError, OverflowError) as error:
                self.error = DeviceError(f"bad value from read: {error}")
            else:
                self.succeed()
                return outcome
        self.report(record, self.error, Status.READ)
        return FAILED

    def write(self, record: Output) -> None:
        if not record.PACT:
            self._watcher, self._next_watcher = self._next_watcher, None
            self._writing = self.begin(record, record.raw_output() if self.raw else record.output())
            if self._writing:
                return
        watcher, self._watcher, self._writing = self._watcher, None, False
        if self.error is None:
            self.succeed()
            record.keep_value()
        else:
            self._fail(record, self.error)
        if watcher is not None:
            watcher(None if self.error is None else record.refusal)

    def _fail(self, record: Output, error: Exception) -> None:
        record.fail_put(reason_of(error))
        if isinstance(error, Refused):
            log.warning("%s refused a value: %s", record.NAME, error)
            record.revert_value()
        else:
            self.report(record, error, Status.WRITE)

    def watch(self, record: Output, done: Done) -> bool:
        """Tell `done` how the write of the record's present value ends, be it under way or still to come."""
        if self._writing and not record.RPRO:
            self._watcher = done
            return True
        overtaken, self._next_watcher = self._next_watcher, done
        if overtaken is not None:
            overtaken(None)
        return True
