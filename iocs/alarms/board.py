"""What operators see and press: the summaries of the tree, and the list of alarms."""

import json
import math
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import Any, Final, NamedTuple

from iocs.alarms.logic import Raised
from iocs.alarms.tree import Watch
from iocs.declare import add_button, add_text
from records import Group, Longin, Mbbi, Refused, Stringin
from records.core import clock
from records.types.io import Io

ROWS: Final = 10
SEVERITY: Final[dict[str, Any]] = {
    "states": ("OK", "MINOR", "MAJOR", "INVALID"),
    "ONSV": "MINOR",
    "TWSV": "MAJOR",
    "THSV": "INVALID",
    "VAL": 0,
}
_JSON_BYTES: Final = 1 << 17
_STEADY_SECONDS: Final = 0.7  # longer than a double click


class ListedAlarm(NamedTuple):
    """An alarm on the list, with the watched PV that raised it."""

    watch: Watch
    raised: Raised


class _Changes:
    """Sets a record only when its value changes, since a waveform would post each time."""

    def __init__(self) -> None:
        self._shown: dict[Io, object] = {}

    def __call__(self, record: Io, value: object) -> None:
        if self._shown.get(record) != value:
            self._shown[record] = value
            record.set(value)


class Summary:
    """The records that sum up the alarms of one group, and acknowledge them."""

    def __init__(self, pvs: Group, watched: int, acknowledge: Callable[[], None]) -> None:
        self._severity = pvs.add(Mbbi, "SEVR", "Worst severity on the list", archive=True, **SEVERITY)
        self._active = pvs.add(Longin, "ACTIVE", "Alarms on the list", VAL=0, archive=True)
        self._new = pvs.add(Longin, "UNACKED", "Alarms not yet acknowledged", VAL=0, archive=True)
        pvs.add(Longin, "WATCHED", "PVs that are watched", VAL=watched)
        add_button(pvs, "ACK", "Acknowledge all of them", acknowledge, "Do")
        self._set = _Changes()

    def show(self, alarms: Sequence[Raised]) -> None:
        self._set(self._severity, max((alarm.severity for alarm in alarms), default=0))
        self._set(self._active, len(alarms))
        self._set(self._new, sum(not alarm.acknowledged for alarm in alarms))


class _Row:
    def __init__(self, pvs: Group, acknowledge: Callable[[str], None]) -> None:
        self._acknowledge = acknowledge
        self._severity = pvs.add(Mbbi, "SEVR", "Severity", **SEVERITY)
        self._state = pvs.add(Stringin, "STATE", "Active, Cleared or Acknowledged", VAL="")
        self._time = pvs.add(Stringin, "TIME", "When it was raised", VAL="")
        self._name = add_text(pvs, "PV", "The PV in alarm", 128)
        self._text = add_text(pvs, "TEXT", "What is wrong", 1024)
        self._guidance = add_text(pvs, "GUIDANCE", "What to do", 320)
        add_button(pvs, "ACK", "Acknowledge it", self._pressed, "Do")
        self._set = _Changes()
        self._pv = ""
        self._replaced = -math.inf

    def show(self, listed: ListedAlarm | None) -> None:
        pv = listed.watch.pv if listed else ""
        if pv != self._pv:
            self._replaced = clock.monotonic() if pv and self._pv else -math.inf
            self._pv = pv
        watch, raised = listed or (None, None)
        self._set(self._severity, raised.severity if raised else 0)
        self._set(self._state, raised.state if raised else "")
        self._set(self._time, f"{datetime.fromtimestamp(raised.time):%m-%d %H:%M:%S}" if raised else "")
        self._set(self._name, pv)
        self._set(self._text, f"{watch.description}: {raised.message}" if watch and raised else "")
        self._set(self._guidance, watch.rule.guidance if watch else "")

    def _pressed(self) -> None:
        if clock.monotonic() - self._replaced < _STEADY_SECONDS:
            raise Refused("another alarm has just moved into this row: read it first")
        if self._pv:
            self._acknowledge(self._pv)


class AlarmList:
    """Active alarms come first, then the cleared and the acknowledged; among each, the worse and then the earlier."""

    def __init__(self, pvs: Group, acknowledge: Callable[[str], None]) -> None:
        self._rows = [_Row(pvs.group(f"{number:02}:"), acknowledge) for number in range(1, ROWS + 1)]
        self._range = pvs.add(Stringin, "RANGE", "Which alarms the rows show", VAL="No alarms")
        self._json = add_text(pvs, "JSON", "The list, for programs", _JSON_BYTES)
        add_button(pvs, "NEXT", "Show the next page", partial(self._turn, 1), "Do")
        add_button(pvs, "PREV", "Show the page before", partial(self._turn, -1), "Do")
        self._set = _Changes()
        self._alarms: list[ListedAlarm] = []
        self._page = 0

    def show(self, alarms: Sequence[ListedAlarm]) -> None:
        self._alarms = sorted(alarms, key=_urgency)
        self._set(self._json, _as_json(self._alarms))
        self._turn(0)

    def _turn(self, pages: int) -> None:
        total = len(self._alarms)
        self._page = max(0, min(self._page + pages, (total - 1) // ROWS))
        first = self._page * ROWS
        for place, row in enumerate(self._rows, first):
            row.show(self._alarms[place] if place < total else None)
        self._set(
            self._range, f"{first + 1} to {min(first + ROWS, total)} of {total}" if total else "No alarms"
        )


def _urgency(listed: ListedAlarm) -> tuple[bool, bool, int, float]:
    raised = listed.raised
    return raised.acknowledged, not raised.present, -raised.severity, raised.time


def _as_json(alarms: Sequence[ListedAlarm]) -> str:
    """As many from the top as fit."""
    items: list[str] = []
    room = _JSON_BYTES - 3
    for watch, raised in alarms:
        item = json.dumps({
            "pv": watch.pv, "group": watch.rule.group, "severity": SEVERITY["states"][raised.severity],
            "state": raised.state, "time": raised.time, "description": watch.description,
            "message": raised.message, "guidance": watch.rule.guidance,
        })  # fmt: skip
        if (room := room - len(item) - 1) < 0:
            break
        items.append(item)
    return f"[{','.join(items)}]"
