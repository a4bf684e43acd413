"""What the random operator does to the gun and the BPMs, and what must hold."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Final

from drivers.optvme.simulator.timing import TimingModule
from iocs.bpm.detectors import STUCK_SHOTS
from iocs.bpm.gun import DEADLINE
from iocsuite.virtual.facility import Put
from iocsuite.virtual.rules import Rules
from records import Bo, Ioc
from records.core import clock
from records.core.common import Stamp, stamp_of

STOP_SECONDS: Final = 0.2  # from the loss of a permit, while nothing else is wrong
_TABLES: Final = """
[optvme]
crates.C = {}
boards.T = { type = "HIMV-615", crate = "C", slot = 2, port = 1 }
[bpm]
max_rate = 2
permits = ["DOOR:SHUT"]
nodes = { a.bpms = ["H0_1"], b.bpms = [%s] }
"""
_ON, _RATE, _PERMIT, _X = "LI:GUN:ON", "LI:GUN:RATE_SP", "DOOR:SHUT", "LI:BPM:H0_3:X"
_GUN_FAULTS: Final = ("SIM:LI:GUN:APP_HANG", "SIM:LI:GUN:IGNORE_ORDERS", "SIM:LI:BPM:A:POWER_OFF")
_OTHER_FAULTS: Final = (
    "GUN:LOSE_REPLIES", "BPM:B:POWER_OFF", "BPM:B:APP_HANG", "BPM:H0_3:STUCK", "BPM:H0_3:ZERO", "BPM:H0_3:SATURATE",
)  # fmt: skip
_STAMPED: Final = ("EVENT", "X", "H0_3:X", "LOST", "SHOTS", "B:LOST", "A:ERRORS", "BACKLOG", "REF_EVENT")


def _door(folder: Path) -> Ioc:
    ioc = Ioc()
    ioc.group().add(Bo, _PERMIT, "A permit", states=("Open", "Shut"), VAL=1)
    return ioc


class BpmRules(Rules):
    """Two nodes, and a gun with a permit."""

    tables = _TABLES % '"H0_3", "H0_4"'
    edits = (_TABLES % '"H0_4", "H0_3"',)
    orders = (
        {_ON: (0, 1, 1), _RATE: (0, 0.5, 2)},
        {_ON: (0, 1, 1), _RATE: (2,), _PERMIT: (0, 1, 1)},
        {
            "LI:BPM:CLEAR": (1,),
            "LI:BPM:REF_TAKE": (1,),
            "LI:BPM:RUN": (0, 1, 1),
            "LI:BPM:H0_1:ENABLE": (0, 1),
        },
    )
    faults = {
        **dict.fromkeys((*_GUN_FAULTS, *(f"SIM:LI:{name}" for name in _OTHER_FAULTS)), (0, 1)),
        "SIM:LI:BPM:B:MISS": (0, 3),
    }
    shown = ("LI:GUN:PERMIT", "LI:GUN:ONLINE", _X)
    victims = ("bpm",)
    waits = (0.01, 0.05, 0.15, 1.0, 4.0, 12.0)
    period = 0.2
    stale_seconds = DEADLINE + 0.3
    settle_seconds = 9.0
    quick_runs = 10
    strict = True

    def iocs(self) -> Mapping[str, Callable[[Path], Ioc]]:
        return {"door": _door}

    def prepare(self) -> None:
        self._gun: TimingModule = self.facility.hardware["gun"]
        self._last: dict[str, Put] = {}
        self._stamps: dict[str, Stamp] = {}
        self._off_since: float | None = None  # it was seen off, and no ON has been put since
        self._on_at = -math.inf
        self._lost_at: float | None = None  # of the permit, while the IOC was sure to see it
        self._upset_until = -math.inf
        self._unsound_from: int | None = None  # the trigger count
        self._unsound_ns: int | None = None
        self._edit = "0"
        self._ioc = self.facility.iocs["bpm"]
        self.facility.until(lambda: self.facility.get("LI:GUN:PERMIT") and self.facility.get(_X) is not None)

    def stepped(self, verb: str, arguments: Sequence[str]) -> None:
        if verb in ("kill", "damage", "edit", "crash", "stall", "suspend"):
            pause = float(arguments[1]) if verb in ("stall", "suspend") else 0
            self._upset_until = max(self._upset_until, self.facility.now + pause + 8)
        if verb == "edit":
            self._edit = arguments[0]
        elif verb == "restoring":
            self._last.pop(_RATE, None)

    def sent(self, put: Put) -> None:
        self._last[put.name] = put
        if put.name == _ON and put.value:
            self._off_since, self._on_at = None, put.time
        elif put.name in _GUN_FAULTS:
            self._upset_until = max(self._upset_until, put.time + 2)

    def ended(self, put: Put) -> None:
        if put.succeeded and put is self._last.get(put.name):
            if put.name == _RATE:
                assert self._gun.millihertz == put.value * 1000, (
                    f"the rate {put.value} was confirmed, and not set"
                )
            elif put.name == _ON and not put.value:
                assert not self._gun.is_on, "OFF was confirmed, and the gun is on"
                self._off_since = self.facility.now
            elif put.name == _ON and _PERMIT not in self._last:
                assert self._gun.is_on, "ON was confirmed, and the gun is off"

    def check(self) -> None:
        facility, gun, now = self.facility, self._gun, self.facility.now
        assert self._off_since is None or not gun.is_on, "the gun started by itself"
        if not gun.is_on and now - self._on_at > DEADLINE + 2 and now > self._upset_until:
            self._off_since = now
        is_starting = facility.iocs["bpm"] is not self._ioc  # and so perhaps not yet serving
        if is_starting or any(self._is_staged(name) for name in _GUN_FAULTS):
            self._ioc, self._upset_until = facility.iocs["bpm"], max(self._upset_until, now + 5)
        if facility.get(_PERMIT) or now < self._upset_until or not facility.is_running("bpm"):
            self._lost_at = None
        elif self._lost_at is None:
            self._lost_at = now
        elif now - self._lost_at >= STOP_SECONDS:
            assert not gun.is_on, "the gun is on without its permit"
        if not is_starting:
            self._check_stamps()
        self._check_detector()

    def settled(self) -> None:
        get, gun = self.facility.get, self._gun
        assert (get(_ON), get(_RATE)) == (gun.is_on, gun.millihertz / 1000), "the gun is not as it is shown"
        assert get(_PERMIT) or not gun.is_on, "the gun is on without its permit"
        if (put := self._last.get(_RATE)) and put.succeeded:
            assert gun.millihertz == put.value * 1000, f"the rate {put.value} was the last order"
        if gun.is_on and gun.millihertz >= 2000 and get("LI:BPM:RUN"):
            assert get(_X) is not None, "the BPM did not come back"

    def switches(self) -> Mapping[str, bool]:
        return {"the gun": self._gun.is_on and self._gun.millihertz > 0}

    def _is_staged(self, fault: str) -> bool:
        return bool(self.facility.get(fault))

    def _check_stamps(self) -> None:
        for name in _STAMPED:
            if (record := self.facility.record(f"LI:BPM:{name}")) is not None:
                assert record.stamp >= self._stamps.get(name, (0, 0)), f"the timestamp of {name} went back"
                self._stamps[name] = record.stamp

    def _check_detector(self) -> None:
        """A stuck one is known only after some shots, which a restarted IOC has to count again."""
        adc, count = self.facility.hardware["bpm.H0_3"][0], self._gun.count
        is_unsound = adc.is_faulty or self._is_staged("SIM:LI:BPM:B:APP_HANG")
        is_plain = (
            (adc.zero or adc.saturated) and not adc.stuck and not self._is_staged("SIM:LI:BPM:B:APP_HANG")
        )
        is_counting = self.facility.now < self._upset_until or self._is_staged("SIM:LI:BPM:B:POWER_OFF")
        changed_at = max((put.time for name, put in self._last.items() if "SIM:LI:BPM" in name), default=0)
        if (
            not is_unsound
            or self._edit != "0"
            or (is_counting and not is_plain)
            or self.facility.now - changed_at < 0.2
        ):
            self._unsound_from = self._unsound_ns = None
        elif self._unsound_from is None:
            self._unsound_from = count
        elif self._unsound_ns is None:
            if is_plain or count > self._unsound_from + STUCK_SHOTS + 3:
                self._unsound_ns = clock.time_ns()
        elif (record := self.facility.record(_X)) is not None and self.facility.get(_X) is not None:
            assert record.stamp <= stamp_of(self._unsound_ns), "an unsound detector gives a valid position"
