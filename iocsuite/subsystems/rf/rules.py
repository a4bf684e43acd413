"""What the random operator does to an RF unit, and what must hold."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Final

from drivers.camac.simulator.rf_crate import RfCrate
from drivers.camac.wiring import KW_PER_MV2, MV_PER_PULSE
from iocs.rf.crate import DEGREES_PER_PULSE
from iocs.rf.terms import AT_REST, State
from iocsuite.virtual.facility import Put
from iocsuite.virtual.rules import Rules
from records import Bo, Ioc
from records.core import clock

U: Final = "RF:U01:"
SIM: Final = "SIM:RF:U01:"
PERMIT: Final = "SITE:PERMIT"
END_FAULTS: Final = "SIM:END_FAULTS"  # or else they pile up, and most orders meet a lost crate
LATE_SECONDS: Final = 2.5  # by which a PV may trail the crate
OFF_SECONDS: Final = 0.7  # from the loss of a permit: a pulse may merge with an earlier one
EXACT_PULSES: Final = 14  # twice the tolerance of a readback
BUDGET_PULSES: Final = 60  # by which a broken readback may let the level pass what was asked for
_TABLES: Final = f"""
[rf.nodes.N]
units = [1]
permits = ["{PERMIT}"]
[rf.conditioning]
target = 9
up_large = 0.1
hold = 3
[rf.logs]
run_interval = 60
"""
_LINK: Final = ("CRATE_DEAD", "EMPTY", "PARITY", "APP_HANG", "IGNORE_ORDERS", "LOSE_REPLIES")
_READINGS: Final = (
    "VREF:STUCK",
    "VREF:ZERO",
    "VREF:SATURATE",
    "PHASE:STUCK",
    "PWR:STUCK",
    "PWR:ZERO",
    "CAV1:STUCK",
)
_STARTS: Final = (U + "COND:START", "RF:N:COND:START")
_ONS: Final = (U + "RF_ON", *_STARTS)
_OFFS: Final = (U + "RF_OFF", U + "HV_OFF")
_SWITCHES: Final = {
    "RF_ON": ("RF", True),
    "RF_OFF": ("RF", False),
    "HV_ON": ("HV", True),
    "HV_OFF": ("HV", False),
}


def _site_ioc(folder: Path) -> Ioc:
    ioc = Ioc("SITE")
    ioc.group("SITE:").add(Bo, "PERMIT", "The site allows RF", states=("No", "Yes"), VAL=1, PINI="YES")
    return ioc


def _pulses_of(kilowatts: float) -> float:
    return math.sqrt(kilowatts / KW_PER_MV2) / MV_PER_PULSE


class RfRules(Rules):
    """One unit with a permit. The edit moves it to a crate that does not exist, and gives its own to another."""

    tables = _TABLES
    edits = (_TABLES.replace("[1]", "[2, 1]"),)
    orders = (
        {U + "RF_ON": (1,), U + "RF_OFF": (1,)},
        {END_FAULTS: (1,), U + "RF_ON": (1,), U + "RF_OFF": (1,)},
        {END_FAULTS: (1,), U + "COND:START": (1,), PERMIT: (1,)},
        {U + "VREF_SP": (0.5, 1), SIM + "VREF:STUCK": (1,), SIM + "VREF:ZERO": (1, 0)},
        {U + "VREF_SP": (0, 0.5, 1, 1.5), U + "RF_ON": (1,)},
        {U + "COND:START": (1,), U + "COND:STOP": (1,), U + "COND:PAUSE": (1,), U + "RF_OFF": (1,)},
        {U + "COND:START": (1,), U + "COND:TARGET_SP": (1, 4, 9), SIM + "ARC": (1,)},
        {U + "RESET": (1,), SIM + "BURST": (1,), U + "RF_ON": (1,)},
        {U + "HV_ON": (1, 1), U + "HV_OFF": (1,), U + "RF_ON": (1,), U + "PHASE_SP": (-9, 0, 18)},
        {PERMIT: (1, 1, 0), "RF:N:COND:START": (1,), U + "RF_ON": (1,), U + "COND:START.DISP": (0, 1)},
    )
    faults = (
        {END_FAULTS: (1,)}
        | {SIM + name: (0, 1) for name in (*_LINK, *_READINGS, "GAUGE_OFF", "LEAK")}
        | {PERMIT: (1, 0)}
    )
    shown = ("RF:N:PERMIT", U + "RF_RB", U + "INTL:LATCHED", U + "ONLINE", U + "VREF_RB")
    victims = ("rf",)
    waits = (0.01, 0.05, 0.15, 0.4, 1.0, 3.0, 6.0)
    period = 0.1
    stale_seconds = LATE_SECONDS
    settle_seconds = 12.0
    quick_runs = 12
    strict = True

    def iocs(self) -> Mapping[str, Callable[[Path], Ioc]]:
        return {"site": _site_ioc}

    def prepare(self) -> None:
        self._crate: RfCrate = self.facility.hardware["rf.U01"]
        self._faults: dict[str, float] = {}  # those that are on, and since when
        self._troubled = -math.inf  # when there last was a fault, or something was done to the IOC
        self._upset_until = -math.inf
        self._last: dict[str, Put] = {}
        self._allowed_until = -math.inf  # the RF may come on
        self._on_at = -math.inf  # the latest order that may switch on
        self._was_on = self._is_rewired = self._was_misled = self._is_locked = False
        self._permit_lost_at = math.inf
        self._ceiling = 0.0  # pulses
        self._target_at = 0.0
        self.facility.put("SIM:SPEED", 0)  # no arcs but ours
        self.facility.until(lambda: self.facility.get(U + "ONLINE") and self.facility.get("RF:N:PERMIT"))

    def switches(self) -> Mapping[str, bool]:
        """A run may switch on by itself at any time."""
        is_running = self.facility.get(U + "COND:STATE") in (State.STARTING, State.RECOVERING)
        return {"RF": self._crate.unit.rf_on or is_running, "HV": self._crate.unit.supply.hv_on}

    def stepped(self, verb: str, arguments: Sequence[str]) -> None:
        now = self.facility.now
        if verb in ("kill", "damage", "edit", "crash", "suspend", "stall"):
            length = float(arguments[1]) if verb in ("suspend", "stall") else 0
            self._upset_until = max(self._upset_until, now + length + 6)
        if verb == "edit" and self._is_rewired != (arguments[0] != "0"):
            self._is_rewired = not self._is_rewired
            self._allowed_until = min(self._allowed_until, now)  # no run moves to another crate
        if verb in ("edit", "restoring"):
            self._last.pop(U + "COND:TARGET_SP", None)

    def sent(self, put: Put) -> None:
        self._watch_switch()
        name, now = put.name, put.time
        self._last[name] = put
        if name.startswith(SIM) and name in self.faults:
            self._troubled = now
            if put.value:
                self._faults.setdefault(name.removeprefix(SIM), now)
            else:
                self._faults.pop(name.removeprefix(SIM), None)
        elif name == END_FAULTS:
            self._faults.clear()
        elif name == PERMIT:
            if not put.value and now > self._upset_until:
                self._allowed_until = min(self._allowed_until, now + 0.1)
            self._permit_lost_at = math.inf if put.value else min(now, self._permit_lost_at)
        elif name == U + "COND:START.DISP":
            self._is_locked = bool(put.value) and now > self._upset_until
        elif name == U + "VREF_SP":
            self._ceiling = max(self._ceiling, put.value / MV_PER_PULSE)
        elif name in _ONS and not (self._is_rewired and name.startswith(U)):
            is_barred = self._permit_lost_at < now - 0.01 or (
                name in _STARTS and self._is_locked and not self._is_rewired
            )
            if not is_barred or now <= self._upset_until:
                self._allowed_until, self._on_at = math.inf, now
                if name in _STARTS:
                    self._ceiling = max(self._ceiling, 1.1 * _pulses_of(9) + 20)
        if now <= self._upset_until:
            self._is_locked = False

    def ended(self, put: Put) -> None:
        if self._is_rewired or not put.succeeded or not put.name.startswith(U):
            return
        name, now = put.name.removeprefix(U), self.facility.now
        if put.name in _OFFS and put.time > self._on_at:
            self._watch_switch()
            self._allowed_until = -math.inf
        if now <= self._upset_until or self._last[put.name] is not put:
            return  # the reply may have been held up, or the next order may already act
        if name in _SWITCHES and not self._is_overtaken(put):
            switch, wanted = _SWITCHES[name]
            state = self._crate.unit.rf_on if switch == "RF" else self._crate.unit.supply.hv_on
            assert state == wanted or self._crate.unit.latched, f"{name} succeeded, and was not done"
        elif name == "VREF_SP" and not self._was_misled:
            level = self._crate.level.position(clock.monotonic())
            assert abs(level - put.value / MV_PER_PULSE) <= EXACT_PULSES, (
                f"VREF_SP {put.value} succeeded at {level * MV_PER_PULSE:.3f} MV"
            )
        elif name == "PHASE_SP" and not self._was_misled:
            phase = self._crate.phase.position(clock.monotonic())
            assert abs(phase - put.value / DEGREES_PER_PULSE) <= EXACT_PULSES, (
                f"PHASE_SP {put.value} succeeded at {phase * DEGREES_PER_PULSE:.2f} deg"
            )

    def _is_overtaken(self, put: Put) -> bool:
        rivals = (*_ONS, *_OFFS, U + "HV_ON", PERMIT)
        return any(
            each.time >= put.time and each is not put for name, each in self._last.items() if name in rivals
        )

    def check(self) -> None:
        facility, crate, now = self.facility, self._crate, self.facility.now
        self._watch_switch()
        if now <= self._upset_until:
            self._is_locked = False
        if self._faults or now <= self._upset_until:
            self._troubled = now
        # A readback that is broken while the count is lost, or while pulses go astray, leaves no witness.
        is_blind = any(name.startswith(("VREF:", "PHASE:")) for name in self._faults)
        self._was_misled |= is_blind and (
            now <= self._upset_until or not self._faults.keys().isdisjoint(_LINK)
        )
        level = crate.level.position(clock.monotonic())
        assert level <= self._ceiling + BUDGET_PULSES * (2 if self._was_misled else 1), (
            f"the reference ran up to {level * MV_PER_PULSE:.2f} MV"
        )
        if now - max(self._permit_lost_at, self._troubled) > OFF_SECONDS:
            assert not crate.unit.rf_on, "the RF is on without its permit"
        if now - self._permit_lost_at > LATE_SECONDS and now > self._upset_until:
            assert not facility.get("RF:N:PERMIT"), "PERMIT reads Permitted, though the permit is 0"
        for fault, pv, seconds in _EVIDENCE:
            if now - max(self._faults.get(fault, math.inf), self._upset_until) > seconds:
                assert facility.get(U + pv) is None, f"{pv} is valid under {fault}"
        self._check_target(level)

    def _check_target(self, level: int) -> None:
        """No fault of a reading keeps a run above a lowered target."""
        put, now = self._last.get(U + "COND:TARGET_SP"), self.facility.now
        is_free = self._faults.keys().isdisjoint(_LINK) and now > self._upset_until and not self._was_misled
        state = self.facility.get(U + "COND:STATE")
        if put is None or not (put.succeeded and is_free and state in (State.CONDITIONING, State.HOLDING)):
            self._target_at = now
        elif now - max(self._target_at, put.time) > 7:
            assert level <= 1.1 * _pulses_of(put.value) + BUDGET_PULSES, (
                f"the target is {put.value} kW, and the reference stays at {level * MV_PER_PULSE:.2f} MV"
            )

    def _watch_switch(self) -> None:
        is_on, was_on = self._crate.unit.rf_on, self._was_on
        self._was_on = is_on
        if is_on and not was_on:
            assert self.facility.now <= self._allowed_until + self.period, (
                "the RF came on, against the latest order"
            )

    def settled(self) -> None:
        """What the IOC shows is true, and sound hardware can be started again."""
        facility, unit = self.facility, self._crate.unit
        if self._is_rewired:
            return
        assert facility.get(U + "RF_RB") == unit.rf_on or facility.get(U + "COND:STATE") not in AT_REST
        facility.on_put_end = lambda put: None
        for name in ("COND:START", "HV_ON", "RESET", "RF_ON", "VREF_SP"):
            facility.put(f"{U}{name}.DISP", 0)
        for name in ("RF_OFF", "RESET", "HV_ON", "COND:START"):
            facility.put(U + name, 1)
        facility.until(lambda: unit.rf_on, 12)
        level = self._crate.level.position(clock.monotonic())
        assert level <= EXACT_PULSES, f"a run began at {level * MV_PER_PULSE:.3f} MV"


# A fault, a PV that it must make INVALID, and within how many seconds.
_EVIDENCE: Final = (
    ("APP_HANG", "RF_RB", LATE_SECONDS),
    ("CRATE_DEAD", "INTL:LATCHED", LATE_SECONDS),
    ("GAUGE_OFF", "PRES", 5 + LATE_SECONDS),
    ("CAV1:STUCK", "PRES", 8 + LATE_SECONDS),
)
