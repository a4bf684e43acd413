"""Channel filters, which a client appends to a name: arr (or [start:step:end]), dbnd, dec and ts."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final, cast

import numpy as np

from records.core.alarm import DBE_CHANGE, DBE_PROPERTY
from records.core.channel import Channel, LongStringChannel
from records.core.common import EPICS_EPOCH, format_stamp
from records.core.convert import DOUBLE, STRING, STRING_SIZE, Dbf
from records.core.monitor import Monitor
from records.links.syntax import relaxed_json
from records.types.limits import distance

if TYPE_CHECKING:
    from records.core.notify import Done, Notify
    from records.core.record import Record

Gate = Callable[[int], bool]  # is given each event's mask, and says whether to send it
Options = dict[str, Any]

_INDEX: Final = r"\s*([-+]?(?:0[xX][0-9a-fA-F]{1,8}|[0-9]{1,10}))"
_RANGE = re.compile(rf"\[(?:{_INDEX}|(?:{_INDEX})?:(?:(?:{_INDEX})?:)?(?:{_INDEX})?)\]")
_STAMP_FORMATS: Final = {"epics": "%Y-%m-%d %H:%M:%S.%06f", "iso": "%Y-%m-%dT%H:%M:%S.%06f%z"}
_STAMP_NUMBERS: Final[dict[str, tuple[Dbf, int, Callable[[int, int], Any]]]] = {
    "dbl": (DOUBLE, 1, lambda seconds, nanoseconds: seconds + nanoseconds * 1e-9),
    "sec": (Dbf.ULONG, 1, lambda seconds, nanoseconds: seconds),
    "nsec": (Dbf.ULONG, 1, lambda seconds, nanoseconds: nanoseconds),
    "ts": (Dbf.ULONG, 2, lambda seconds, nanoseconds: np.array([seconds, nanoseconds]).astype(np.uint32)),
}


def filtered(channel: Channel, text: str) -> Channel | None:
    """`channel` behind the filters of `text`, or None if that is not understood."""
    result = FilteredChannel(channel)
    try:
        if found := _RANGE.match(text):
            only, start, step, end = (None if word is None else _index(word) for word in found.groups())
            given = {"s": start, "i": step, "e": end} if only is None else {"s": only, "e": only}
            result.add_slice({key: value for key, value in given.items() if value is not None})
            text = text[found.end() :]
        filters = relaxed_json(text) if text else {}
        for name, options in filters.items():
            _FILTERS[name](result, options)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
        return None
    return result


def _index(word: str) -> int:
    return int(word, 16 if "x" in word.lower() else 8 if word.lstrip("+-").startswith("0") else 10)


def _check_keys(options: Options, *known: str) -> None:
    if options.keys() - set(known):
        raise KeyError


class FilteredChannel(Channel):
    """Filters shape what is read and which events are sent. Puts go straight to the field."""

    __slots__ = ("_gates", "_inner", "_read", "_watching")

    def __init__(self, inner: Channel) -> None:
        self._inner = inner
        self.record, self.field = inner.record, inner.field
        self.dbf, self.capacity, self.size, self.is_array = (
            inner.dbf,
            inner.capacity,
            inner.size,
            inner.is_array,
        )
        self._read: Callable[[], Any] = inner.read
        self._gates: list[Callable[[], Gate]] = []  # each subscription gets its own
        self._watching: dict[Monitor, Monitor] = {}

    def add_slice(self, options: Options) -> None:
        _check_keys(options, "s", "i", "e")
        start, step, end = (
            int(options.get(key, default)) for key, default in (("s", 0), ("i", 1), ("e", -1))
        )

        def indices(count: int) -> range:
            first, last = (max(index + count, 0) if index < 0 else index for index in (start, end))
            return range(first, min(last + 1, count), max(step, 1))

        def read() -> Any:
            values = read_whole()
            chosen = indices(len(values))
            values = values[chosen.start : chosen.stop : chosen.step]
            if isinstance(self._inner, LongStringChannel) and len(values):
                return np.append(values[:-1], np.int8(0))  # as in base, the last one ends the text
            return values

        if self.capacity > 1:
            read_whole, self._read = self._read, read
            self.capacity = len(indices(self.capacity))

    def add_deadband(self, options: Options) -> None:
        _check_keys(options, "d", "m", "abs", "rel")
        width, mode = 0.0, "abs"
        for key, value in options.items():
            width = width if key == "m" else float(value)
            mode = mode if key == "d" else value if key == "m" else key
        relative = {"abs": False, "rel": True}[mode]
        if not self._inner.is_array and STRING < self._inner.dbf < Dbf.INLINK:
            self._gates.append(lambda: _Deadband(self._inner, width, relative))

    def add_decimation(self, options: Options) -> None:
        _check_keys(options, "n")
        period = options["n"]
        if type(period) is not int or period < 1:
            raise ValueError
        self._gates.append(lambda: _Decimation(period))

    def add_timestamp(self, options: Options) -> None:
        _check_keys(options, "num", "epoch", "str")
        offset = {"epics": 0, "unix": EPICS_EPOCH}[options.get("epoch", "epics")]
        record = self.record
        if "str" in options:
            layout = _STAMP_FORMATS[options["str"]]
            self.dbf, self.capacity, self.size = STRING, 1, STRING_SIZE
            self._read = lambda: format_stamp(layout, record.stamp)
        elif "num" in options:
            self.dbf, self.capacity, convert = _STAMP_NUMBERS[options["num"]]
            self._read = lambda: convert(record.stamp[0] + offset, record.stamp[1])
        else:
            self.record = cast("Record", _StampedNow(record))
            return
        self.is_array = self.capacity > 1

    def read(self) -> Any:
        return self._read()

    def watch(self, monitor: Monitor) -> None:
        if self._gates:
            gated = self._watching[monitor] = _Gated(monitor, [make() for make in self._gates])
            gated.admits(monitor.mask)  # the first event, which the subscriber sends itself
        self._inner.watch(self._watching.get(monitor, monitor))

    def unwatch(self, monitor: Monitor) -> None:
        self._inner.unwatch(self._watching.pop(monitor, monitor))

    def put(self, value: Any) -> None:
        self._inner.put(value)

    def put_notify(self, value: Any, done: Done) -> Notify | None:
        return self._inner.put_notify(value, done)

    def store(self, value: Any) -> None:
        self._inner.store(value)


_FILTERS: Final = {
    "arr": FilteredChannel.add_slice,
    "dbnd": FilteredChannel.add_deadband,
    "dec": FilteredChannel.add_decimation,
    "ts": FilteredChannel.add_timestamp,
}


class _Gated(Monitor):
    __slots__ = ("_gates", "_target")

    def __init__(self, target: Monitor, gates: list[Gate]) -> None:
        super().__init__(target.mask)
        self._target = target
        self._gates = gates

    def admits(self, events: int) -> bool:
        return all(gate(events & self.mask) for gate in self._gates)

    def notify(self, events: int) -> None:
        if self.admits(events):
            self._target.notify(events)


class _Deadband:
    def __init__(self, channel: Channel, width: float, relative: bool) -> None:
        self._channel = channel
        self._band = width
        self._percent = width if relative else None
        self._last = math.nan

    def __call__(self, events: int) -> bool:
        value = float(self._channel.read())
        if distance(value, self._last) > self._band:
            self._last = value
        elif not events & ~DBE_CHANGE:
            return False
        if self._percent is not None:
            self._band = value * self._percent / 100
        return True


class _Decimation:
    def __init__(self, period: int) -> None:
        self._period = period
        self._count = -1

    def __call__(self, events: int) -> bool:
        if events & DBE_PROPERTY:
            return True
        self._count = (self._count + 1) % self._period
        return self._count == 0


class _StampedNow:
    """Stands in for a record, and gives the present time as its timestamp."""

    def __init__(self, record: Record) -> None:
        vars(self)["_record"] = record

    def __getattr__(self, name: str) -> Any:
        record = vars(self)["_record"]
        return record.db.now() if name == "stamp" else getattr(record, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(vars(self)["_record"], name, value)
