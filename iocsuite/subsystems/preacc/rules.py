"""What the random operator does to the preaccelerator, and what must hold."""

import math
from collections.abc import Mapping, Sequence
from typing import Final

from drivers.lightlink.descriptors import CHANNELS, DOME
from drivers.lightlink.simulator.station import Station
from iocs.preacc.logic import LOST_SECONDS
from iocs.preacc.station import DEADLINE
from iocsuite.virtual.facility import Put
from iocsuite.virtual.rules import Rules

LATE_ORDER_SECONDS: Final = 0.1  # an order that is already on the fibre cannot be called back
_ARC: Final = CHANNELS[DOME][1]
_SETPOINT: Final = "PRE:DOME:ARC_SP"
_SWITCHES: Final = ("PRE:DOME:ARC_ON", "PRE:P1:L1:ON")
_SETTERS: Final = (
    _SETPOINT,
    "PRE:DOME:ARC_KNOB",
    "PRE:P1:L1:SETTING",
    "PRE:NOMINAL",
    "PRE:COLD_START",
    "SIM:PRE:RAISE",
)
_SILENCES: Final = ("SIM:PRE:CUT", "SIM:PRE:DOME:APP_HANG", "SIM:PRE:POWER_OFF")
_FAULTS: Final = ("DROP", "NOISE", "NO_COOLING", "DOME:IGNORE_ORDERS", "DOME:LOSE_REPLIES", "DOME:STUCK")


class PreaccRules(Rules):
    """The dome's arc supply, by every way that leads to it."""

    tables = "[preacc]\npages = [{ lines = [1] }]"
    orders = (
        dict.fromkeys(_SWITCHES, (0, 1)),
        {
            _SETPOINT: (10, 55.5),
            "PRE:DOME:ARC_KNOB": (5, -5),
            "PRE:P1:L1:SETTING": ("20",),
            "SIM:PRE:RAISE": (1,),
        },
        {_SETPOINT: (30, 0), "PRE:NOMINAL": (1,), "PRE:COLD_START": (1,), "PRE:DOME:PANEL_LOAD": (1,)},
        {_SETPOINT: (40, 60), "PRE:DOME:RESET": (1,), "SIM:PRE:ARCDOWN": (1,)},
    )
    faults = dict.fromkeys((*_SILENCES, *(f"SIM:PRE:{name}" for name in _FAULTS)), (0, 1))
    shown = ("PRE:DOME:COOLING", "PRE:DOME:ARC_RB")
    victims = ("preacc",)
    period = 0.1
    stale_seconds = DEADLINE + 0.2
    settle_seconds = 4.0
    quick_runs = 10
    strict = True

    def prepare(self) -> None:
        facility = self.facility
        self._dome: Station = facility.hardware["preacc"][DOME]
        self._last_set: Put | None = None
        self._last_switch: Put | None = None
        self._ordered_off = self._locked_since = math.inf
        self._was_on, self._locked_at = True, 0
        self._faults_since: dict[str, float] = {}
        self._may_forget = self._was_pressed = False
        facility.until(lambda: facility.get("PRE:LINK:ONLINE") and facility.get("PRE:GND:ONLINE"))

    def switches(self) -> Mapping[str, bool]:
        return {"the arc": self._dome.outputs.is_on(_ARC.channel)}

    def stepped(self, verb: str, arguments: Sequence[str]) -> None:
        if verb in ("restoring", "damage"):
            self._last_set = None

    def sent(self, put: Put) -> None:
        if put.name in _SETTERS:
            self._last_set = put
            self._was_pressed |= put.name == "SIM:PRE:RAISE"  # a press is heard later than a put
        elif put.name in _SWITCHES:
            self._last_switch = put
            is_heard = not put.value and self.facility.get("PRE:LINK:ONLINE") and not self._may_forget
            self._ordered_off = min(self._ordered_off, put.time) if is_heard else math.inf
        elif put.name in self.faults:
            if put.value:
                self._faults_since.setdefault(put.name, put.time)
            else:
                self._faults_since.pop(put.name, None)
            if (
                put.name == "SIM:PRE:POWER_OFF" and put.value
            ):  # power-on closes the relays, and zeroes the rest
                self._may_forget, self._ordered_off = True, math.inf

    def ended(self, put: Put) -> None:
        if put.succeeded and put is self._last_switch and not self._may_forget:
            assert self.switches()["the arc"] == put.value, (
                f"{put.name} {put.value} was confirmed, and not done"
            )

    def check(self) -> None:
        facility, now = self.facility, self.facility.now
        for name in (*_SILENCES, "SIM:PRE:NO_COOLING"):
            allowed = DEADLINE + (
                LOST_SECONDS if name.endswith("APP_HANG") else 0
            )  # a hang may end in silence
            if now - self._faults_since.get(name, math.inf) > allowed + 0.2:
                assert not facility.get("PRE:DOME:COOLING"), f"COOLING reads Yes, under {name}"
        is_on = self.switches()["the arc"]
        if is_on and not self._was_on:
            assert now - self._ordered_off <= LATE_ORDER_SECONDS + self.period, "the arc came on after OFF"
        self._was_on = is_on
        self._check_lock_out()

    def _check_lock_out(self) -> None:
        """Earlier orders have time to end, and a reset dome gets back what it had."""
        record, now = self.facility.record(_SETPOINT), self.facility.now
        counts = self._dome.outputs.counts(_ARC.channel)
        self._locked_since = min(self._locked_since, now) if record is not None and record.DISP else math.inf
        if now - self._locked_since < DEADLINE or not self._locked_at:
            self._locked_at = counts
        assert counts in (0, self._locked_at), "the arc's setting changed while it was locked out"

    def settled(self) -> None:
        facility, put = self.facility, self._last_set
        truth = _ARC.value(self._dome.outputs.counts(_ARC.channel))
        for name, value in ((_SETPOINT, truth), (_SWITCHES[0], self.switches()["the arc"])):
            shown = facility.get(name)
            assert shown is not None and abs(shown - value) < _ARC.step, f"{name} shows {shown}, not {value}"
        if put is not None and put.succeeded and not (self._may_forget or self._was_pressed):
            meant = {
                _SETPOINT: put.value,
                "PRE:P1:L1:SETTING": 20,
                "PRE:NOMINAL": _ARC.nominal,
                "PRE:COLD_START": 0,
            }
            assert abs(meant.get(put.name, truth) - truth) < _ARC.step, (
                f"{put.name} {put.value} was confirmed last, and the dome holds {truth}"
            )
