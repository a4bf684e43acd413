"""Device support: what stands between a record and its hardware."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Final

from records.alarm import Severity, Status
from records.errors import DeviceError, Refused

if TYPE_CHECKING:
    from records.types.io import Input, Io, Output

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


class PythonDevice(Device):
    """Calls a plain or an async function. An exception alarms the record, and nothing more."""

    __slots__ = ("_error", "_function", "_last_fault", "_raw", "_result")

    def __init__(self, function: Callable[..., Any], raw: bool) -> None:
        self._function = function
        self._raw = raw
        self._result: Any = None
        self._error: Exception | None = None
        self._last_fault = ""

    def read(self, record: Input) -> int:
        if not record.PACT and self._begin(record):
            return DONE
        if self._error is None:
            try:
                outcome = record.accept_raw(self._result) if self._raw else record.accept(self._result)
            except (TypeError, ValueError, OverflowError) as error:
                self._error = DeviceError(f"bad value from read: {error}")
            else:
                self._last_fault = ""
                return outcome
        self._report(record, self._error, Status.READ)
        return FAILED

    def write(self, record: Output) -> None:
        if not record.PACT and self._begin(record, record.raw_output() if self._raw else record.output()):
            return
        if self._error is None:
            self._last_fault = ""
            record.keep_value()
            return
        record.fail_put(str(self._error) or type(self._error).__name__)
        if isinstance(self._error, Refused):
            log.warning("%s refused a value: %s", record.NAME, self._error)
            record.revert_value()
        else:
            self._report(record, self._error, Status.WRITE)

    def _begin(self, record: Io, *arguments: Any) -> bool:
        """Call the function. True if it has yet to finish."""
        self._error = self._result = None
        record.PACT = 1
        try:
            result = self._function(*arguments)
        except Exception as error:
            self._error = error
        else:
            if inspect.isawaitable(result):
                record.db.spawn(self._complete(record, result))
                return True
            self._result = result
        record.PACT = 0
        return False

    async def _complete(self, record: Io, pending: Awaitable[Any]) -> None:
        try:
            self._result = await pending
        except Exception as error:
            self._error = error
        record.process_safely(resume=True)

    def _report(self, record: Io, error: Exception, status: int) -> None:
        if isinstance(error, DeviceError):
            status = status if error.status is None else error.status
        elif isinstance(error, TimeoutError):
            status = Status.TIMEOUT
        elif isinstance(error, OSError | EOFError):
            status = Status.COMM
        message = str(error) or type(error).__name__
        record.alarm(status, Severity.INVALID, message)
        if message != self._last_fault:  # a scanned record would repeat itself ten times a second
            self._last_fault = message
            expected = isinstance(error, DeviceError | OSError | EOFError)
            log.error("%s: %s", record.NAME, message, exc_info=None if expected else error)
