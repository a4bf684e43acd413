"""Periodic and event scanning."""

from __future__ import annotations

import asyncio
import logging
import math
from operator import attrgetter
from typing import TYPE_CHECKING, Final

from records.core import menus

if TYPE_CHECKING:
    from records.core.record import Record

log = logging.getLogger(__name__)

PERIODS: Final = {
    index: float(choice.split()[0]) for index, choice in enumerate(menus.SCAN) if choice.endswith("second")
}
_SLICE: Final = 1000  # records processed before clients get a turn
_OVERRUNS_BEFORE_WARNING: Final = 10


class _ScanList:
    """Records in order of PHAS, then of arrival."""

    def __init__(self) -> None:
        self.members: dict[Record, None] = {}
        self.joined: asyncio.Event | None = None  # set by the next record to be added
        self._ordered: list[Record] | None = None

    def add(self, record: Record) -> None:
        self.members[record] = None
        self._ordered = None
        if self.joined is not None:
            self.joined.set()

    def remove(self, record: Record) -> None:
        self.members.pop(record, None)
        self._ordered = None

    def ordered(self) -> list[Record]:
        if self._ordered is None:
            self._ordered = sorted(self.members, key=attrgetter("PHAS"))
        return self._ordered

    def process(self, records: list[Record], snapshot: list[Record]) -> None:
        """Process `records`, a part of `snapshot`, except those that have left the list since."""
        for record in records:
            if self._ordered is snapshot or record in self.members:
                try:
                    record.process()
                except Exception as error:
                    record.abandon(error)


def event_name(text: str) -> str:
    """The name under which an event is known: "2", " 2 " and "2.0" are one event, and "0" is none."""
    text = text.strip()
    try:
        number = float(text)
    except ValueError:
        return text
    if 0 <= number < 256:
        return str(int(number)) if number >= 1 else ""
    return text


class Scanner:
    """Processes records at their SCAN period, or when their event is posted."""

    def __init__(self) -> None:
        self._periodic = {index: _ScanList() for index in PERIODS}
        self._events: dict[str, _ScanList] = {}

    def add(self, record: Record) -> None:
        if record.SCAN in self._periodic:
            self._periodic[record.SCAN].add(record)
        elif record.SCAN == menus.EVENT and (name := event_name(record.EVNT)):
            self._events.setdefault(name, _ScanList()).add(record)

    def remove(self, record: Record) -> None:
        if record.SCAN in self._periodic:
            self._periodic[record.SCAN].remove(record)
        elif record.SCAN == menus.EVENT and (name := event_name(record.EVNT)) in self._events:
            self._events[name].remove(record)
            if not self._events[name].members:
                del self._events[name]

    def process_event(self, name: str) -> None:
        """Process the records that wait for an event, higher priorities first."""
        if (waiting := self._events.get(event_name(name))) is not None:
            records = waiting.ordered()
            waiting.process(sorted(records, key=attrgetter("PRIO"), reverse=True), records)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for index, period in PERIODS.items():
                tasks.create_task(self._scan(self._periodic[index], period))

    async def _scan(self, scan_list: _ScanList, period: float) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time()
        overruns = 0
        while True:
            if not scan_list.members:  # most lists are empty, and waking for nothing costs CPU
                scan_list.joined = asyncio.Event()
                await scan_list.joined.wait()
                due += math.ceil((loop.time() - due) / period) * period  # the beat goes on meanwhile
                await asyncio.sleep(due - loop.time())
            records = scan_list.ordered()
            for start in range(0, len(records), _SLICE):
                if start:
                    await asyncio.sleep(0)
                scan_list.process(records[start : start + _SLICE], records)
            due += period
            now = loop.time()
            overruns = overruns + 1 if now > due else 0
            if overruns == _OVERRUNS_BEFORE_WARNING:
                log.warning("the %g s scan of %d records cannot keep its period", period, len(records))
            if now - due > period:  # a shorter delay is made up, so that a stall does not cost a scan
                due = now
            await asyncio.sleep(due - now)
