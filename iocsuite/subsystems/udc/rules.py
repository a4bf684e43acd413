"""What the random operator does to the message tree, and what must hold."""

import math
from collections.abc import Mapping, Sequence
from typing import Final

from drivers.udc.simulator.diagnostics import Scanner
from drivers.udc.simulator.supply import Supply
from iocsuite.subsystems.udc.tree import Tree
from iocsuite.virtual.facility import Put
from iocsuite.virtual.rules import Rules

SHOWN_SECONDS: Final = 2.4  # by which ILK:OK may trail a danger: the deadline of a poll that hangs
OPEN_SECONDS: Final = 3.6  # by which the stopper may: `stale_after`, and then the last permit
STUCK_SECONDS: Final = 4.2  # that the firmware takes to notice an ADC that sticks
LATE_ORDER_SECONDS: Final = 0.25  # an order that is already on the fibre cannot be called back
_SWITCHES: Final = {"UDC:PS:ON": ("PS", "ON"), "UDC:STOPPER:OPEN": ("STOPPER", "OPEN")}
_SETTINGS: Final = {**_SWITCHES, "UDC:PS:I_SP": ("PS", "I_SP"), "UDC:PROBE:GAIN_SP": ("PROBE", "GAIN_SP")}
_FAULTS: Final = (
    "CUT", "DROP", "PS:CUT", "PS:BUSY", "PS:DOOR", "PS:UNSTABLE", "PS:STUCK", "PS:ZERO", "PS:LOCAL", "PS:APP_HANG",
    "PS:IGNORE_ORDERS", "PS:LOSE_REPLIES", "PROBE:SATURATE", "STOPPER:CUT", "STOPPER:BUSY", "STOPPER:APP_HANG",
    "STOPPER:IGNORE_ORDERS",
)  # fmt: skip


class UdcRules(Rules):
    """A supply, the probe and the stopper."""

    tables = """
        [udc]
        period = 0.1
        [udc.stations]
        PS = { number = 1, type = "supply", full_scale = 100, initial = 10 }
        PROBE = { number = 2, type = "probe", full_scale = 300 }
        STOPPER = { number = 3, type = "stopper" }
        [udc.interlocks]
        MAGNETS = { check = "stable", stations = ["PS"] }
        LOSS = { check = "below", stations = ["PROBE"], signals = ["CURRENT"], limit = 50 }
    """
    orders = (
        {"UDC:PS:ON": (0, 1), "UDC:PS:I_SP": (5, 10, -10), "UDC:PS:RESET": (1,)},
        {"UDC:STOPPER:OPEN": (0, 1, 1), "UDC:ILK:RESET": (1,)},
        {"UDC:PROBE:POS_SP": (0, 30), "UDC:PROBE:STOP": (1,), "UDC:PROBE:GAIN_SP": (1, 3)},
    )
    faults = {f"SIM:UDC:{name}": (0, 1) for name in _FAULTS}
    shown = ("UDC:ILK:OK", "UDC:ILK:MAGNETS:TRIP", "UDC:PS:UNSTABLE", "UDC:STOPPER:OPEN_RB")
    victims = ("udc",)
    period = 0.1
    stale_seconds = SHOWN_SECONDS
    settle_seconds = 4.0
    quick_runs = 20
    strict = True

    def prepare(self) -> None:
        facility = self.facility
        self._tree: Tree = facility.hardware["udc"]
        supply, probe = self._tree.boards["PS"], self._tree.boards["PROBE"]
        assert isinstance(supply, Supply) and isinstance(probe, Scanner)
        self._supply, self._probe = supply, probe
        self._last: dict[str, Put] = {}
        self._dangers: dict[str, float] = {}
        self._latched_at: float | None = None
        self._was_on = dict.fromkeys(_SWITCHES, True)
        self._ordered_off: dict[str, float] = {}
        facility.until(lambda: facility.get("UDC:ILK:OK"))
        for name, value in (("UDC:PROBE:MODE", 1), ("SIM:UDC:BEAM", 10_000), ("UDC:STOPPER:OPEN", 1)):
            facility.put(name, value)

    def switches(self) -> Mapping[str, bool]:
        return {name: bool(self._register(name)) for name in _SWITCHES}

    def stepped(self, verb: str, arguments: Sequence[str]) -> None:
        if verb == "restoring":
            self._last.clear()
        elif verb == "damage":
            self._latched_at = None  # only the stopper may know of it now

    def sent(self, put: Put) -> None:
        self._last[put.name] = put
        if put.name == "UDC:ILK:RESET":
            self._latched_at = None
        elif put.name in _SWITCHES and put.value:
            self._ordered_off.pop(put.name, None)
        elif put.name in _SWITCHES and self.facility.get(put.name.rpartition(":")[0] + ":ONLINE"):
            self._ordered_off.setdefault(put.name, put.time)

    def ended(self, put: Put) -> None:
        if not put.succeeded or put is not self._last.get(put.name):
            return
        is_on_order = put.name in _SWITCHES and put.value  # which a trip may undo at any moment
        if put.name in _SETTINGS and not is_on_order:
            assert self._register(put.name) == put.value, (
                f"{put.name} {put.value} was confirmed, and not done"
            )
        move = self._last.get("UDC:PROBE:POS_SP")
        if put.name == "UDC:PROBE:STOP" and (move is None or move.time < put.time):
            assert self._probe.axis.target is None, "STOP was confirmed, and the probe moves"

    def check(self) -> None:
        facility, now = self.facility, self.facility.now
        is_ok, is_open = facility.get("UDC:ILK:OK"), self._is_open()
        dangers = self._present_dangers()
        self._dangers = {why: self._dangers.get(why, now + grace) for why, grace in dangers.items()}
        for why, since in self._dangers.items():
            assert not is_ok or now - since <= SHOWN_SECONDS, f"ILK:OK reads OK, though {why}"
            assert not is_open or now - since <= OPEN_SECONDS, f"the stopper is open, though {why}"
        self._check_latch(is_ok)
        for name, is_on in self.switches().items():
            if is_on and not self._was_on[name]:
                assert now - self._ordered_off.get(name, math.inf) <= LATE_ORDER_SECONDS, (
                    f"{name} came on after the order to switch off"
                )
            self._was_on[name] = is_on

    def settled(self) -> None:
        for name, put in self._last.items():
            if name in _SETTINGS and put.succeeded and not (name in _SWITCHES and put.value):
                assert self._register(name) == put.value, (
                    f"{name} {put.value} was the last order, and did not win"
                )
        for name in _SETTINGS:
            assert self.facility.get(name) == self._register(name), (
                f"{name} does not show what the station holds"
            )

    def _check_latch(self, is_ok: object) -> None:
        """Once a trip has been shown, only a later RESET may bring OK back."""
        reset = self._last.get("UDC:ILK:RESET")
        is_resetting = reset is not None and not reset.has_ended
        if self.facility.get("UDC:ILK:FIRST") and not is_resetting:
            self._latched_at = self._latched_at or self.facility.now
        assert not (is_ok and self._latched_at), "a trip was cleared without a RESET"

    def _present_dangers(self) -> dict[str, float]:
        """Each with the time that the station itself may take to notice it."""
        supply, tree = self._supply, self._tree
        is_fed = supply.converter.closed and supply.converter.output > 0.01
        dangers = {
            "the supply's door is open": supply.converter.door_open,
            "the supply wanders": supply.converter.unstable
            and is_fed
            and not supply.converter.transducer.stuck,
            "the supply's controller hangs": supply.faults.hung,
            "the supply is out of reach": tree.brancher.cut or tree.port("PS").cut,
            "the probe is saturated": self._probe.inputs[0].saturated,
            "the probe takes too much beam": abs(tree.beam.on_probe(300, self._probe.axis.carriage.position))
            > 60,
        }
        found = dict.fromkeys((why for why, is_so in dangers.items() if is_so), 0.0)
        return found | ({"its reading sticks": STUCK_SECONDS} if is_fed and self._sticks_high() else {})

    def _sticks_high(self) -> bool:
        return self._supply.converter.transducer.stuck and self._supply.converter.transducer.convert(0) > 0.01

    def _is_open(self) -> bool:
        return self._tree.beam.shutter is not None and self._tree.beam.shutter.is_open

    def _register(self, name: str) -> float:
        station, register = _SETTINGS[name]
        return float(self._tree.boards[station].crg[register])
