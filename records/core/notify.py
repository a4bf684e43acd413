"""Put-callback: a put that reports when every record it set going has finished."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, Final

from records.core.errors import PutError
from records.core.menus import PASSIVE

if TYPE_CHECKING:
    from records.core.channel import Channel
    from records.core.record import Record

Done = Callable[[str | None], object]  # gets the reason for failure, or None

_NO_VALUE: Final = object()


class _Phase(Enum):
    QUEUED = auto()  # behind another put-callback, or about to start
    BLOCKED = auto()  # its record was active for another reason
    PROCESSING = auto()
    OVER = auto()


class Notify:
    """One put-callback. A record serves one at a time; the others wait in order, unwritten."""

    __slots__ = ("_channel", "_done", "_error", "_phase", "_records", "_value")

    def __init__(self, channel: Channel, value: Any, done: Done) -> None:
        self._channel = channel
        self._value = value
        self._done: Done | None = done
        self._error: str | None = None
        self._phase = _Phase.QUEUED
        self._records: set[Record] = set()

    @classmethod
    def process(cls, channel: Channel, done: Done) -> None:
        """Write nothing: process the channel's record if it is passive, and wait for that."""
        cls(channel, _NO_VALUE, done).start()

    @property
    def written(self) -> bool:
        """Whether the value has had its turn."""
        return self._phase in (_Phase.PROCESSING, _Phase.OVER)

    def start(self) -> None:
        record = self._channel.record
        if record.notify is None:
            self._attempt(first=True)
        elif record.waiting is None:
            record.waiting = [self]
        else:
            record.waiting.append(self)

    def cancel(self) -> None:
        """The client has gone: report nothing, and hold up nobody."""
        self._done = None
        phase, self._phase = self._phase, _Phase.OVER
        if phase is _Phase.OVER:
            return
        first = self._channel.record
        if first.waiting and self in first.waiting:
            first.waiting.remove(self)
        for record in (*self._records, first):
            if record.notify is self:
                _pass_on(record)
        self._records.clear()

    def fail(self, reason: str) -> None:
        if self._phase is _Phase.PROCESSING and self._error is None:
            self._error = reason

    def follow(self, target: Record) -> None:
        """Wait for `target` too, which a record of this chain is about to process."""
        idle = not target.PACT and target.notify is None
        if idle and self._phase is _Phase.PROCESSING and target is not self._channel.record:
            target.notify = self
            self._records.add(target)

    def record_done(self, record: Record) -> None:
        if self._phase is _Phase.BLOCKED:
            self._phase = _Phase.QUEUED
            record.db.defer(self._attempt)
        elif self._phase is _Phase.PROCESSING:
            self._records.discard(record)
            _pass_on(record)
            if not self._records:
                self._report()

    def _attempt(self, first: bool = False) -> None:
        if self._phase is _Phase.OVER:
            return
        record = self._channel.record
        if record.PACT:
            record.notify = self
            self._phase = _Phase.BLOCKED
            return
        if self._write():
            record.notify = self
            self._records.add(record)
            self._phase = _Phase.PROCESSING
            if first:
                record.PUTF = 1
            record.process_safely()
            return
        if record.notify is self:
            _pass_on(record)
        self._report()

    def _write(self) -> bool:
        """True if the record is to be processed."""
        channel = self._channel
        if self._value is _NO_VALUE:
            return channel.record.SCAN == PASSIVE
        try:
            channel.check_enabled()
        except PutError as error:
            self._error = str(error)
            return False
        try:
            channel.store(self._value)
        except PutError as error:
            self._error = str(error)
            # Base processes even so. Hardware must not be sent the old value on the strength of a bad put.
            return channel.processes and not channel.record.has_python_device
        return channel.processes

    def _report(self) -> None:
        self._phase = _Phase.OVER
        self._value = None
        if self._done is not None:
            self._done(self._error)


def _pass_on(record: Record) -> None:
    """Give the record to the next put-callback in line."""
    record.notify = record.waiting.pop(0) if record.waiting else None
    if record.notify is not None:
        record.db.defer(record.notify._attempt)
