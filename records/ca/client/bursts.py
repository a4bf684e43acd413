"""Bulk subscriptions: events become columns without a Python object for each. No I/O."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from records.ca import dbr, wire
from records.ca.client.errors import call_back
from records.ca.client.values import EPOCH_NS, NATIVE_DTYPES, ValueType, whole_payload
from records.core.convert import STRING_SIZE, Array

_SLOT: Final = 8  # every message is a whole number of these


@dataclass(frozen=True, slots=True)
class Burst:
    """Events of one type as columns, which the receiver may keep. A PV's events are in order.

    `values` has one dimension for scalar PVs. An event of an array PV comes alone, with `values` of
    shape (1, elements). Numbers are in native byte order; strings are "S40" bytes, zero-filled.
    """

    type: ValueType
    tags: NDArray[np.int64]
    values: Array
    time_ns: NDArray[np.int64]  # POSIX
    severity: NDArray[np.uint16]
    status: NDArray[np.uint16]

    def __len__(self) -> int:
        return len(self.tags)


@dataclass(frozen=True, eq=False)
class Feed:
    """Where the events of many PVs go: see `PV.stream`.

    Events may wait in the socket for `latency` seconds, so that bursts are worth decoding. Other
    subscriptions of the same client to the same server wait with them; gets and puts do not.
    """

    callback: Callable[[Burst], object]
    latency: float = 0.02


def _event_dtype(kind: int) -> np.dtype[np.void]:
    value_at = wire.HEADER.size + dbr.PREFIXES[dbr.TIME + kind].size
    size = value_at + dbr.WIRE_DTYPES[kind].itemsize
    return np.dtype(
        {
            "names": ["status", "severity", "seconds", "nanoseconds", "value"],
            "formats": [">u2", ">u2", ">u4", ">u4", dbr.WIRE_DTYPES[kind]],
            "offsets": [16, 18, 20, 24, value_at],
            "itemsize": size + -size % _SLOT,
        }
    )


_EVENTS: Final = tuple(_event_dtype(kind) for kind in ValueType)


def _native(kind: int, values: Array) -> Array:
    values = values.astype(NATIVE_DTYPES[kind])
    if kind == dbr.DBR_STRING:  # what follows the terminator is left over from earlier values
        characters = values.view(np.uint8).reshape(-1, STRING_SIZE)
        characters[np.logical_or.accumulate(characters == 0, axis=1)] = 0
    return values


def burst_of_one(data_type: int, count: int, payload: bytes, is_array: bool, tag: int) -> Burst:
    """Raises ProtocolError."""
    kind, prefix = data_type - dbr.TIME, dbr.PREFIXES[data_type]
    count = count if is_array else 1
    payload = whole_payload(data_type, count, payload)
    status, severity, seconds, nanoseconds = prefix.unpack_from(payload)
    values = _native(kind, np.frombuffer(payload, dbr.WIRE_DTYPES[kind], count, prefix.size))
    return Burst(
        ValueType(kind),
        np.array([tag], np.int64),
        values.reshape(1, count) if is_array else values,
        np.array([EPOCH_NS + seconds * 1_000_000_000 + nanoseconds], np.int64),
        np.array([severity], np.uint16),
        np.array([status], np.uint16),
    )


def _message_starts(data: memoryview) -> tuple[NDArray[np.intp], int]:
    """The slots at which whole messages start and the last ends, up to any with an odd or extended size."""
    slots = len(data) // _SLOT
    sizes = np.frombuffer(data, ">u2", 4 * slots)[1::4]
    size = int(sizes[0])
    if size % _SLOT:
        return np.empty(0, np.intp), 0
    step = size // _SLOT + 2
    end = slots - slots % step
    if (sizes[:end:step] == size).all():
        return np.arange(0, end, step), end
    sizes = sizes.astype(np.int32)
    steps = np.where(sizes & 7, slots + 1, (sizes >> 3) + 2).data
    starts, at = [], 0
    while at < slots:
        starts.append(at)
        at += steps[at]
    if at > slots:
        at = starts.pop()
    return np.fromiter(starts, np.intp, len(starts)), at


class Router:
    """One circuit's bulk subscriptions to scalars, as tables indexed by subscription id."""

    def __init__(self) -> None:
        self.latency = 0.0  # the least that any feed allows
        self._routes: dict[tuple[Feed, int], int] = {}
        self._targets: list[tuple[Feed, int]] = []  # of route 1 onwards
        self._headers = np.zeros(1, np.uint64)  # how each route's events start
        self._route_of = np.zeros(64, np.intp)  # the last entry stays 0, for ids out of range
        self._tag_of = np.zeros(64, np.int64)

    def __bool__(self) -> bool:
        return bool(self._routes)

    def add(self, number: int, feed: Feed, kind: int, tag: int) -> None:
        if (feed, kind) not in self._routes:
            self._targets.append((feed, kind))
            self._routes[feed, kind] = len(self._targets)
            self.latency = min(each.latency for each, _ in self._targets)
            header = wire.HEADER.pack(wire.EVENT_ADD, _EVENTS[kind].itemsize - 16, dbr.TIME + kind, 1, 0, 0)
            self._headers = np.append(self._headers, np.frombuffer(header, np.uint64, 1))
        if number + 1 >= len(self._route_of):
            self._route_of = np.pad(self._route_of, (0, number + 2))
            self._tag_of = np.pad(self._tag_of, (0, number + 2))
        self._route_of[number] = self._routes[feed, kind]
        self._tag_of[number] = tag

    def remove(self, number: int) -> None:
        if number < len(self._route_of):
            self._route_of[number] = 0

    def deliver(self, data: memoryview) -> tuple[list[int], int]:
        """Hand the feeds their events from the start of `data`, which holds a header at least.

        Returns the offsets of the other messages among those, and how many bytes were looked at.
        """
        starts, end = _message_starts(data)
        slots = np.frombuffer(data, np.uint64, end)
        parameters = slots[starts + 1].view(">u4")
        numbers = np.minimum(parameters[1::2], len(self._route_of) - 1).astype(np.intp)
        routes = self._route_of[numbers]
        usual = (slots[starts] == self._headers[routes]) & (parameters[::2] == wire.ECA_NORMAL) & (routes > 0)
        others: list[int] = []
        if not usual.all():
            # A subscription with one unusual event has them all handled singly, to keep their order.
            odd = ~usual & (routes > 0) & (slots[starts].view(">u2")[::4] == wire.EVENT_ADD)
            if odd.any():
                usual &= ~np.isin(numbers, numbers[odd])
            others = (starts[~usual] * _SLOT).tolist()
            starts, numbers, routes = starts[usual], numbers[usual], routes[usual]
        for route in np.flatnonzero(np.bincount(routes)).tolist():
            chosen = np.flatnonzero(self._route_of[numbers] == route)  # afresh: a callback may unsubscribe
            if len(chosen):
                feed, kind = self._targets[route - 1]
                call_back(feed.callback, _burst(kind, data, starts[chosen], self._tag_of[numbers[chosen]]))
        return others, end * _SLOT


def _burst(kind: int, data: memoryview, starts: NDArray[np.intp], tags: NDArray[np.int64]) -> Burst:
    dtype, first, last = _EVENTS[kind], int(starts[0]), int(starts[-1])
    if (last - first) * _SLOT == (len(starts) - 1) * dtype.itemsize:
        events = np.frombuffer(data, dtype, len(starts), first * _SLOT)
    else:  # a view with an event at every slot, from which the real ones are picked
        everywhere: Array = np.ndarray((last + 1,), f"V{dtype.itemsize}", data, 0, (_SLOT,))
        events = everywhere[starts].view(dtype)
    time_ns = events["seconds"].astype(np.int64) * 1_000_000_000 + events["nanoseconds"] + EPOCH_NS
    severity, status = events["severity"].astype(np.uint16), events["status"].astype(np.uint16)
    return Burst(ValueType(kind), tags, _native(kind, events["value"]), time_ns, severity, status)
