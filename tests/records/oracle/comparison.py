"""Plays a scenario on base and on us, and says where a client could first tell them apart.

To try many seeds: python -m tests.records.oracle.comparison FIRST LAST
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from records import Calcout
from records.core.fields import ARRAY
from tests.records.oracle import peer
from tests.records.oracle.generator import COMMON, Scenario
from tests.records.oracle.servers import serving
from tests.support.waiting import wait_for

_FENCE = ("fence", 1)
_MASKS = (1, 2, 4, 8)
# The deliberate differences of the manual that show in a field.
_UNCOMPARED = (".HASH", ".NAMSG", ".AMSG")
_LINK_STATES = tuple(f".{name}" for name in ("OUTV", *Calcout.LINK_STATES))  # once a link is changed
_DISABLE = 18
_BURST = 5  # of more events than this in one put, base may drop some


class Disagreement(AssertionError):
    pass


class _Side:
    """One IOC as its client sees it. Timestamps are reduced to whether they moved."""

    def __init__(self, port, scenario):
        self.peer = peer.Peer(port)
        self.is_threaded = scenario.flavour != "immediate"
        self._scenario = scenario
        self._values = [f"{name}.VAL" for name in scenario.names]
        self._stamps = self._next_stamps = {}
        self.peer.connect(["fence", "queue.PROC"])
        self.peer.subscribe([_FENCE])
        self.peer.await_event(_FENCE)

    def _is_idle(self):
        self.peer.put("queue.PROC", peer.CHAR, [1])
        active = self.peer.read(
            [f"{name}.{field}" for name in self._scenario.names for field in ("PACT", "RPRO")]
        )
        return not any(reading.values[0] for reading in active.values())

    def settle(self):
        """Let queued work end, and collect its events. Base's event queues are read in turn, hence twice."""
        if self.is_threaded:
            wait_for(self._is_idle, 120, pause=0)
        for _ in range(2):
            self.peer.put("fence", peer.LONG, [0], callback=False)
            self.peer.await_event(_FENCE)

    def _reduced(self, name, reading):
        moved = reading.stamp != self._stamps.get(name.partition(".")[0], 0)
        return reading.values, reading.alarm, "no time" if not reading.stamp else "new" if moved else "old"

    def events(self):
        found = {}
        for (name, mask), events in self.peer.events.items():
            if self._by_reference(name):
                found[name, mask] = "some"
            else:
                found[name, mask] = [self._reduced(name, event) for event in events]
        if any(len(events) > _BURST for events in found.values()):
            return {key: events[-1] for key, events in found.items()}
        return found

    def _by_reference(self, name):
        """For these, base queues one reminder and reads the value when it gets to it."""
        record, _, field = name.partition(".")
        kind = self._scenario.types[record]
        if (
            field not in kind.fields
            or kind.fields[field].flags & ARRAY
            or (kind.RTYP, field) == ("mbbo", "VAL")
        ):
            return True
        return self.peer.channels[name].native == peer.STRING

    def state(self, names):
        readings = self.peer.read(self._values, peer.TIME)
        state = {f"{name} with alarm and time": self._reduced(name, r) for name, r in readings.items()}
        alarmed = [
            name[:-3] + "AMSG"
            for name, r in readings.items()
            if r.alarm[1:] > (0,) and r.alarm[0] != _DISABLE
        ]
        state |= {name: r[:2] for name, r in self.peer.read(self._scenario.watchers, peer.TIME).items()}
        self._next_stamps = {name.partition(".")[0]: reading.stamp for name, reading in readings.items()}
        return state | {name: reading.values for name, reading in self.peer.read(names + alarmed).items()}

    def next_step(self):
        self._stamps = self._next_stamps
        self.peer.events.clear()

    def descriptions(self, names):
        texts, metas = self.peer.read(names, kind=peer.STRING), self.peer.read(names, peer.CTRL)
        return {name: (texts[name].values, metas[name].meta) for name in names}


def _agree(what, theirs, ours):
    keys = [key for key in {**theirs, **ours} if theirs.get(key) != ours.get(key)]
    if keys:
        rows = (f"  {key}\n    base: {theirs.get(key)}\n    ours: {ours.get(key)}" for key in keys[:6])
        raise Disagreement("\n".join((f"{what}: {len(keys)} differ", *rows)))


def compare(scenario, ports, steps=40, thorough=False):
    """Raises Disagreement. Unless `thorough`, the fields other than VAL are read at every tenth step."""
    with contextlib.ExitStack() as stack:
        sides = base, _ = [_Side(port, scenario) for port in ports]
        for side in sides:
            stack.callback(side.peer.close)
        _agree("channels", *(side.peer.connect(scenario.channels()) for side in sides))
        names = [name for name in scenario.channels() if "." in name and not name.endswith(_UNCOMPARED)]
        _agree("at start", *(side.state(names) for side in sides))
        _agree("descriptions at start", *(side.descriptions(names) for side in sides))
        names = [name for name in names if not name.endswith(_LINK_STATES)]
        keys = [(name, mask) for name in names if name.endswith(".VAL") for mask in _MASKS]
        keys += [
            (name, scenario.random.choice((1, 1, 2, 4, 5))) for name in names if not name.endswith(".VAL")
        ]
        for side in sides:
            side.peer.subscribe(keys)
            side.settle()
        for step in range(1, steps + 1):
            put = scenario.put(lambda name: base.peer.channels[name].capacity)
            _step(sides, put, f"step {step}, {put}", names if thorough or not step % 10 else [])
        _agree("descriptions at the end", *(side.descriptions(names) for side in sides))


def _step(sides, put, what, names):
    base, ours = sides
    for side in sides:
        side.next_step()
    statuses = [{"status": side.peer.put(*put)} for side in sides]
    _agree(what, *statuses)
    for side in sides:
        side.settle()
    for pause in (0.02, 0.2):  # another of base's threads may still be at work
        if base.events() != ours.events() or (base.is_threaded and base.state([]) != ours.state([])):
            time.sleep(pause)
            for side in sides:
                side.settle()
    _agree(f"fields after {what}", *(side.state(names) for side in sides))
    _agree(f"events of {what}", base.events(), ours.events())


def disagreements(seeds, folder, thorough=False, errors=subprocess.DEVNULL):
    """For each seed that fails, what differed."""
    scenarios, found = [Scenario(seed) for seed in seeds], {}
    database = Path(folder) / "random.db"
    database.write_text(COMMON + "".join(scenario.text for scenario in scenarios))
    with serving(database, "base", "ours", errors=errors) as ports:
        for scenario in scenarios:
            try:
                compare(scenario, ports, thorough=thorough)
            except Disagreement as error:
                found[scenario.seed] = str(error)
    return found


def lasting_disagreements(seeds, folder):
    """Base's threads race where work is queued, so a disagreement counts only if it comes three times."""
    found = disagreements(seeds, folder)
    for _ in range(2):
        found = found and disagreements(list(found), folder, thorough=True)
    return found


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        for start in range(first, last + 1, 50):
            for seed, report in lasting_disagreements(
                range(start, min(start + 50, last + 1)), scratch
            ).items():
                print(f"seed {seed}: {report}", flush=True)
