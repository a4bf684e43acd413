"""The records of many units at once: a node's or the ring's commands, and a highway's counters."""

from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Final

from drivers.camac.client import Camac, Fault
from iocs.declare import add_button, start_put, update, wrapped
from iocs.meaning import safe_order
from iocs.rf.controls import Controls
from iocs.rf.terms import AT_REST, State
from iocs.rf.unit import Unit
from records import Ai, Bo, Group, Longin, Refused
from records.core import clock

_FAULTS: Final = {
    Fault.TIMEOUT: ("TIMEOUTS", "Actions that no crate answered"),
    Fault.PARITY: ("PARITY", "Damaged replies"),
    Fault.T1: ("T1", "Actions that met a busy dataway"),
    Fault.T2: ("T2", "Damaged commands"),
}


class UnitGroup:
    """The commands and counts that cover all units of a node, or of the ring."""

    def __init__(
        self, pvs: Group, members: Sequence[tuple[Unit, Controls]], nodes: Sequence["UnitGroup"] = ()
    ) -> None:
        """The ring's commands go through those of its `nodes`."""
        self._members, self._nodes = members, nodes

        def add(name: str, description: str, button: str, applies: Callable[[State], bool]) -> Bo:
            return add_button(pvs, name, description, partial(self._each, attrgetter(button), applies))

        # A parked unit needs someone to look at it, and so a start of its own.
        self.start = add(
            "COND:START", "Start all units but the parked", "start", lambda state: state is not State.PARKED
        )
        self.pause = safe_order(add("COND:PAUSE", "Pause all runs", "pause", _running), 1)
        self.stop = safe_order(add("COND:STOP", "End all runs", "stop", _running), 1)
        self.dump = add("FAST_LOG:DUMP", "Write each unit's FAST_LOG to a file", "dump", lambda state: True)
        self._running = pvs.add(Longin, "RUNNING", "Units with a run under way", archive=True)
        self._done = pvs.add(Longin, "DONE", "Units that are done", archive=True)
        self._parked = pvs.add(Longin, "PARKED", "Units that are parked", HIGH=1, HSV="MAJOR", archive=True)
        self._lost = pvs.add(Longin, "LOST", "Units whose crate is lost", HIGH=1, HSV="MAJOR", archive=True)

    def _each(self, button: Callable[[object], Bo], applies: Callable[[State], bool]) -> Awaitable[None]:
        """Put to each member's own record, so that its lock-out holds. One refusal does not hold back the others."""
        units = [controls for unit, controls in self._members if applies(unit.logic.state)]
        chosen: Sequence[object] = self._nodes if self._nodes else units
        puts = {record.NAME: start_put(record, 1) for record in map(button, chosen)}
        return _all_obey(puts, "nodes" if self._nodes else "units")

    def refresh(self) -> None:
        states = Counter(unit.logic.state for unit, _ in self._members)
        update(self._running, sum(count for state, count in states.items() if _running(state)))
        update(self._done, states[State.DONE])
        update(self._parked, states[State.PARKED])
        update(self._lost, sum(unit.scan is None for unit, _ in self._members))


async def _all_obey(puts: Mapping[str, Awaitable[str | None]], members: str) -> None:
    failures = [f"{name}: {reason}" for name, put in puts.items() if (reason := await put) is not None]
    if failures:
        raise Refused(f"{failures[0]} ({len(failures)} of {len(puts)} {members} refused)")


def _running(state: State) -> bool:
    return state not in AT_REST


class HighwayCounters:
    """The records that show the traffic and the faults of one CAMAC highway."""

    def __init__(self, pvs: Group, camac: Camac, units: Sequence[Unit]) -> None:
        self._counters = camac.counters
        self._units = units
        self._transfers = pvs.add(Longin, "TRANSFERS", "Transfers to the serial driver")
        self._actions = pvs.add(Longin, "ACTIONS", "CAMAC actions")
        self._faults = {fault: pvs.add(Longin, *names, archive=True) for fault, names in _FAULTS.items()}
        self._no_x = pvs.add(Longin, "NO_X", "Actions that no module accepted", archive=True)
        self._unanswered = pvs.add(Longin, "UNANSWERED", "Transfers that the driver ignored", archive=True)
        self._late = pvs.add(Longin, "LATE", "Cycles that the units missed", archive=True)
        self._load = pvs.add(
            Ai, "LOAD", "Share of the time in transfers", EGU="%", PREC=1, HOPR=100, ADEL=5, archive=True
        )
        self._slowest = pvs.add(
            Ai, "CYCLE", "Slowest cycle in the last second", EGU="ms", PREC=1, HOPR=200, HIGH=200, HSV="MINOR",
            ADEL=20, archive=True,
        )  # fmt: skip
        self._looked = clock.monotonic(), 0.0

    def refresh(self) -> None:
        counters = self._counters
        counts = {record: counters.faults[fault] for fault, record in self._faults.items()} | {
            self._transfers: counters.transfers,
            self._actions: counters.actions,
            self._no_x: counters.no_x,
            self._unanswered: counters.unanswered,
            self._late: sum(unit.late_cycles for unit in self._units),
        }
        for record, count in counts.items():
            update(record, wrapped(count))
        (then, busy), self._looked = self._looked, (clock.monotonic(), counters.busy_seconds)
        self._load.set(min(100, 100 * (counters.busy_seconds - busy) / max(self._looked[0] - then, 1e-3)))
        self._slowest.set(1000 * max(unit.slowest_cycle for unit in self._units))
        for unit in self._units:
            unit.slowest_cycle = 0.0
