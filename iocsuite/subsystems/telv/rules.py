"""What the random operator does to the vacuum interlock, and what must hold."""

import math
from typing import Final

from drivers.cec.protocol import FULL_SCALE_VOLTS, Trip, to_volts, to_word
from iocsuite.subsystems.telv.hardware import SimulatedNode
from iocsuite.virtual.facility import Put
from iocsuite.virtual.rules import Rules
from records.core import clock

LATE_SECONDS: Final = 4.5  # by which PERMIT may trail the chassis: a series, a pause, its loss, two timeouts
RACE_SECONDS: Final = 0.5  # between a status and the reset that follows it, a trip cannot be seen
_LIMITS: Final = {"T:VAC1:HI_SP": 0, "T:VAC1:LO_SP": 1, "T:VAC2:HI_SP": 2}
_SWITCHED: Final = ("VAC1:LEAK", "VAC5:LEAK", "VAC1:STUCK", "VAC2:ZERO", "VAC2:SATURATE")
_LINK: Final = ("POWER_OFF", "DROP", "LATE", "APP_HANG", "IGNORE_ORDERS", "LOSE_REPLIES")


class TelvRules(Rules):
    """A chassis of which two channels have PVs."""

    tables = "[telv.nodes.T]\nchannels = 2"
    orders = (
        {"T:VAC1:HI_SP": (4, 6, FULL_SCALE_VOLTS)},
        {"T:RESET": (1,), "T:VAC1:LO_SP": (0.5, 0.6, 3), "T:VAC2:HI_SP": (4, 5)},
        {"T:RESET": (1,), "SIM:T:VAC2:SPIKE": (1,), "SIM:T:VAC4:SPIKE": (1,)},
        {"T:ENABLE": (1, 1, 1, 0), "T:VAC1:HI_SP": (4,), "SIM:T:VAC1:OTHER_HI": (9,)},
    )
    faults = {f"SIM:T:{name}": (0, 1) for name in (*_SWITCHED, *_LINK)}
    shown = ("T:PERMIT", "T:VAC1:HI_TRIP", "T:STATUS", "T:ONLINE")
    victims = ("telv",)
    period = 0.1
    stale_seconds = LATE_SECONDS
    settle_seconds = 9.0
    strict = True

    def prepare(self) -> None:
        self._node: SimulatedNode = self.facility.hardware["telv.T"]
        self._unsafe_since: dict[str, float] = {}
        self._latched_at: dict[int, float] = {}  # by channel, for those that are latched
        self._reset_at = -math.inf
        self._last: dict[str, Put] = {}
        self._changed_elsewhere = -math.inf
        self.facility.until(lambda: self.facility.get("T:PERMIT"))

    def sent(self, put: Put) -> None:
        self._watch_latches()
        self._last[put.name] = put
        if put.name == "T:RESET":
            self._reset_at = put.time
        elif put.name == "SIM:T:VAC1:OTHER_HI":
            self._changed_elsewhere = put.time

    def ended(self, put: Put) -> None:
        if (
            put.name in _LIMITS
            and put.succeeded
            and not self._was_changed_since(put.name, self.facility.now - 0.7)
        ):
            self._check_limit(put, "was confirmed")

    def check(self) -> None:
        self._watch_latches()
        node, now = self._node, self.facility.now
        dangers = {
            "the chassis is latched": any(node.chassis.latches),
            "the chassis is off or hung": not node.chassis.powered or node.chassis.faults.hung,
            "a reading is saturated": node.inputs[1].saturated,
        }
        self._unsafe_since = {
            why: self._unsafe_since.get(why, now) for why, is_so in dangers.items() if is_so
        }
        if self.facility.get("T:PERMIT"):
            for why, since in self._unsafe_since.items():
                assert now - since <= LATE_SECONDS, f"PERMIT reads Permitted, though {why}"

    def settled(self) -> None:
        for name, put in self._last.items():
            if name in _LIMITS and put.succeeded and not self._was_changed_since(name, put.time):
                self._check_limit(put, "was the last order")
        for name, element in _LIMITS.items():
            shown, held = self.facility.get(name), self._node.chassis.limits[element]
            assert shown is None or to_word(shown) == held, (
                f"{name} shows {shown}, and the chassis has {to_volts(held)}"
            )
        if self.facility.get("T:ENABLE") and not any(self._node.chassis.latches):
            assert self.facility.get("T:PERMIT"), "PERMIT did not come back"

    def _was_changed_since(self, name: str, time: float) -> bool:
        return name == "T:VAC1:HI_SP" and self._changed_elsewhere >= time

    def _check_limit(self, put: Put, what: str) -> None:
        held = self._node.chassis.limits[_LIMITS[put.name]]
        assert held == to_word(put.value), (
            f"{put.name} {put.value} {what}, and the chassis has {to_volts(held):.3f}"
        )

    def _watch_latches(self) -> None:
        """A trip may be cleared only by a power cut, or by a RESET that was put after it."""
        chassis, now = self._node.chassis, self.facility.now
        chassis.advance(clock.monotonic())
        was_off = getattr(self._last.get("SIM:T:POWER_OFF"), "time", -math.inf) >= now - 2 * self.period
        for channel, word in enumerate(chassis.latches):
            if word & (Trip.HI | Trip.LO):
                self._latched_at.setdefault(channel, now)
            elif (since := self._latched_at.pop(channel, None)) is not None and not was_off:
                is_race = now - since <= RACE_SECONDS
                assert is_race or self._reset_at >= since - self.period, (
                    f"an old RESET cleared the trip of VAC{channel + 1}"
                )
