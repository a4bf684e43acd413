"""What clients may put to a subsystem's records. A user's own records keep base's rules.

- No field that decides whether or how a record processes can be written: DISA, SIMM, SCAN, links and the like.
- A value beyond its range is refused with the range, where base would clamp it.
- DISP locks out every order but a safe one, and drive limits cannot shut one out. Both outlive a restart.
- Only a put to VAL or PROC is an order. Base would send VAL again after a put to HIHI, for one.
"""

import math
from collections.abc import Callable
from typing import Any, Final

import numpy as np

from iocs import lock_outs
from iocs.meaning import BUTTON, INTERLOCK, safe_values
from iocs.writes import ImmediateWrites
from records import PutError, Record, Refused, Waveform
from records.core.channel import Channel
from records.core.common import Common
from records.core.convert import DOUBLE, INTEGER_RANGES, LINKS, STRING, Dbf, cast, same
from records.core.errors import ConversionError
from records.core.notify import Done, Notify
from records.types.device import PythonDevice
from records.types.io import Input, Io, Output
from records.types.limits import Limits

_COMMON: Final = frozenset({"VAL", "DESC", "DISP", "PROC", "TPRO", "ASG"})
_DISPLAY: Final = frozenset(
    {"EGU", "PREC", "HOPR", "LOPR", "MDEL", "ADEL", "MPST", "APST", "DRVH", "DRVL", "COSV"}
)
_LIMIT_ALARMS: Final = frozenset({"HIHI", "HIGH", "LOW", "LOLO", "HYST"})
_ORDERS: Final = frozenset({"VAL", "PROC"})
_ROUNDING: Final = 1e-7  # of a range: a client that works in single precision can still reach its ends

Report = Callable[[Record, str, Exception], object]  # a put that failed: the record, what was asked, and why
# Delays a put's success until the record's saved fields are on disk.
AfterSave = Callable[[Record, Done], Done]


class PutRules:
    """The policy of all the records of one IOC."""

    def __init__(self, report: Report, after_save: AfterSave, kept: lock_outs.LockOuts) -> None:
        self._kept = kept
        self._report = report
        self._after_save = after_save
        self._ranges: dict[Record, tuple[float, float]] = {}  # as declared. A client may only narrow them.

    def apply_to(self, record: Record) -> None:
        record.policy = self
        if isinstance(record, Output):
            if (limits := _drive_limits(record)) is not None:
                self._ranges[record] = limits
            if isinstance(device := record.device, PythonDevice):
                record.device = ImmediateWrites(device.function, device.raw, self._write_failed)

    def may_write(self, channel: Channel) -> bool:
        record, name = channel.record, channel.field.name
        if INTERLOCK in record.info:
            return name == "DESC"
        if name == "VAL":
            is_loadable = isinstance(record, Waveform) and record.has_python_device  # as a pattern memory is
            return is_loadable or not isinstance(record, Input)
        if name == "PROC" and isinstance(record, Input):
            return record.has_python_device  # or else an old reading would get a new timestamp
        if name in _COMMON:
            return True
        if not isinstance(record, Io):  # such as a motor, whose own fields are its controls
            return name not in Common.fields and channel.field.dbf not in LINKS
        is_severity = name.endswith("SV") and name != "DISV"
        return name in _DISPLAY or is_severity or (name in _LIMIT_ALARMS and isinstance(record, Limits))

    def put(self, channel: Channel, value: Any) -> None:
        channel, value = _as_meant(channel, value)
        self._check(channel, value)
        self._write(channel, value)

    def put_notify(self, channel: Channel, value: Any, done: Done) -> Notify | None:
        record = channel.record
        channel, value = _as_meant(channel, value)
        done = self._after_save(record, done)
        is_immediate = isinstance(getattr(record, "device", None), ImmediateWrites)
        is_immediate |= channel.field.name in lock_outs.FIELDS
        try:
            self._check(channel, value)
            if is_immediate:
                self._write(channel, value)
        except PutError as error:
            done(str(error))
            return None
        if not is_immediate:
            notify = Notify(channel, value, done)
            notify.start()
            # One that its record has set aside, as a motor does, must not hold up the client's next put.
            return None if notify.written and record.notify is not notify else notify
        if channel.field.name in lock_outs.FIELDS or not (channel.processes and record.watch_write(done)):
            done(None)
        return None

    def _write(self, channel: Channel, value: Any) -> None:
        record, name = channel.record, channel.field.name
        before = getattr(record, name) if name in lock_outs.FIELDS else None
        self._write_field(channel, value)
        if before is not None:
            self._kept.changed(record, name, before)

    def _write_field(self, channel: Channel, value: Any) -> None:
        device = getattr(channel.record, "device", None)
        if not isinstance(device, ImmediateWrites) or channel.field.name in _ORDERS:
            channel.put_as_base(value)
            return
        record = channel.record
        held = record.VAL
        device.muted = True
        try:
            channel.put_as_base(value)
        finally:
            device.muted = False
        if isinstance(record, Output) and not same(held, record.VAL):  # clamped to new limits, but not sent
            record.set(held)

    def _check(self, channel: Channel, value: Any) -> None:
        """Raises PutError."""
        record, name = channel.record, channel.field.name
        try:
            if not self.may_write(channel):
                raise Refused(f"{name} of a subsystem's record cannot be written")
            if record.DISP and name != "DISP" and not _is_safe_order(channel, value):
                raise Refused(f"puts to {record.NAME} are disabled by its DISP field")
            if name == "PROC" and BUTTON in record.info:
                raise Refused("PROC does not press this button: put 1 to it")
            if name in ("DRVL", "DRVH"):
                _check_limit(record, name, _numbers(channel, value)[0])
            if name in _ORDERS and isinstance(record, Output):
                self._check_range(
                    Channel(record, record.fields["VAL"]), value if name == "VAL" else record.VAL
                )
            elif channel.dbf is DOUBLE and not channel.is_array:
                _check_finite(_numbers(channel, value))
            elif channel.dbf in INTEGER_RANGES and not isinstance(record, Io) and name not in Common.fields:
                self._check_range(channel, value)
        except (Refused, ConversionError) as error:
            self._report(record, f"{name} {_text(value)}".removeprefix("VAL "), Refused(str(error)))
            raise PutError(str(error)) from None

    def _check_range(self, channel: Channel, value: Any) -> None:
        if channel.dbf is STRING or (channel.is_array and channel.dbf in (Dbf.CHAR, Dbf.UCHAR)):
            return
        record, numbers = channel.record, _numbers(channel, value)
        ranges = [self._ranges.get(record), _drive_limits(record), INTEGER_RANGES.get(channel.dbf)]
        if channel.dbf is Dbf.ENUM and channel.states():
            ranges.append((0, len(channel.states()) - 1))
        if not (known := [each for each in ranges if each is not None]):
            _check_finite(numbers)
            return
        low, high = max(each[0] for each in known), min(each[1] for each in known)
        slack = _ROUNDING * max(abs(low), abs(high)) if channel.dbf is DOUBLE else 0
        for number in numbers:
            if not low - slack <= number <= high + slack:
                raise Refused(
                    f"{number:.10g} is outside {low:.10g} to {high:.10g} {getattr(record, 'EGU', '')}".rstrip()
                )

    def _write_failed(self, record: Output, value: Any, error: Exception) -> None:
        self._report(record, _text(value), error)


def _as_meant(channel: Channel, value: Any) -> tuple[Channel, Any]:
    """PROC presses a button that is a safe order. Processed with its VAL of 0, it would do nothing."""
    record = channel.record
    if channel.field.name == "PROC" and BUTTON in record.info and 1 in safe_values(record):
        return Channel(record, record.fields["VAL"]), 1
    return channel, value


def _check_limit(record: Record, name: str, limit: float) -> None:
    for safe in safe_values(record):
        if safe < limit if name == "DRVL" else safe > limit:
            raise Refused(f"it would shut out the safe order {safe:g}")


def _drive_limits(record: Record) -> tuple[float, float] | None:
    low, high = getattr(record, "DRVL", 0), getattr(record, "DRVH", 0)
    return (low, high) if low < high else None


def _numbers(channel: Channel, value: Any) -> list[float]:
    """What was asked for, before a conversion to the field's type wraps or cuts it."""
    items = np.ravel(value).tolist()[: channel.capacity] if np.ndim(value) else [value]
    if not items and not channel.is_array:
        raise Refused("the put has no value")
    if channel.dbf in (Dbf.ENUM, Dbf.MENU):
        return [channel.coerce(item) if isinstance(item, str) else item for item in items]
    if any(isinstance(item, str) and not item.strip() for item in items):
        raise Refused("empty text is not a number")
    return [cast(item, DOUBLE) for item in items]


def _check_finite(numbers: list[float]) -> None:
    if not all(map(math.isfinite, numbers)):
        raise Refused("expected a finite number")


def _is_safe_order(channel: Channel, value: Any) -> bool:
    safe = safe_values(channel.record, channel.field.name)
    return bool(safe) and all(number in safe for number in _numbers(channel, value))


def _text(value: Any) -> str:
    if np.ndim(value):
        return f"[{np.size(value)} elements]"
    return (
        f"{value:.10g}"
        if isinstance(value, float)
        else f"{value!r:.50}"
        if isinstance(value, str)
        else str(value)
    )
