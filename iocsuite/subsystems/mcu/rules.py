"""What the random operator does to the motors, and what must hold. OFF stays 0, so VAL is the dial."""

import math
from collections.abc import Mapping, Sequence
from typing import Final

from drivers.mcu.protocol import OUTPUT_BITS, Signal
from iocsuite.subsystems.mcu.hardware import SimulatedUnit
from iocsuite.virtual.facility import Put
from iocsuite.virtual.rules import Rules
from records import Severity

M: Final = "LI:U:M01"
STEP: Final = 0.001
JOG_SPEED: Final = 0.7  # no other drive has it
BACKLASH: Final = 0.3
LATE_SECONDS: Final = 4.2  # by which the PVs may trail the MCU, and a stop its order
_AXIS: Final = "axes.M01.simulated = { soft_limits = [-5.0, 5.0], end_switches = [-6.0, 6.0] }"
_STOPS: Final = (f"{M}.STOP", "LI:U:STOP", "LI:MCU:STOP")
_JOGS: Final = (f"{M}.JOGF", f"{M}.JOGR")
_MOTION: Final = (M, *_STOPS, *_JOGS, *(f"{M}.{field}" for field in ("TWF", "TWR", "HOMR", "NOMN", "SPMG")))
_LINK: Final = ("POWER_OFF", "HANG", "APP_HANG", "IGNORE_ORDERS", "LOSE_REPLIES")
_ENCODER: Final = {"SIM:LI:U:ENCODER:STUCK": (0, 1), "SIM:LI:U:ENCODER:ZERO": (0, 1)}


class _AxisRules(Rules):
    tables = f"[mcu.units.U]\naxis_count = 1\n{_AXIS}"
    victims = ("mcu",)
    period = 0.1
    stale_seconds = LATE_SECONDS
    strict = True

    def prepare(self) -> None:
        self._mcu: SimulatedUnit = self.facility.hardware["mcu.U"]
        self._axis = self._mcu.unit.axes[0]
        self._last: dict[str, Put] = {}
        self._last_motion: Put | None = None
        self._nearest: dict[Put, float] = {}  # how near each open move has truly come to its target
        self._rest: tuple[Put, float] | None = None  # the last order was confirmed, with the axis here
        self._has_jammed = False
        self.facility.until(lambda: self.facility.get(f"{M}.RBV") is not None)

    @property
    def _place(self) -> float:
        return float(self._axis.place() * STEP)

    @property
    def _may_be_wrong(self) -> bool:
        """The record says so, or a jam and a dead encoder together leave it no way to know."""
        record = self.facility.iocs["mcu"][M]
        return record.SEVR >= Severity.MAJOR or (self._has_jammed and self._axis.encoder_is_faulty)

    def _was_reported(self, put: Put) -> bool:
        """The next order may already have cleared the alarm of a move that missed."""
        lines = bytes(self.facility.iocs["mcu"]["LI:MCU:LOG"].VAL).decode().splitlines()
        return any(line.endswith(f", not {put.value:g}") for line in lines[:3])

    def stepped(self, verb: str, arguments: Sequence[str]) -> None:
        if verb == "restoring":
            self._rest = self._last_motion = None

    def sent(self, put: Put) -> None:
        self._follow_moves()
        self._last[put.name] = put
        self._has_jammed |= put.name.endswith(":STALL") and bool(put.value)
        if put.name in _MOTION:
            self._last_motion, self._rest = put, None
        if put.name == M and put.has_callback:
            self._nearest[put] = math.inf

    def ended(self, put: Put) -> None:
        self._follow_moves()
        nearest, is_last = self._nearest.pop(put, 0.0), put is self._last_motion
        if not put.succeeded:
            return
        if put.name == M and not (self._may_be_wrong or self._was_reported(put)):
            # After a later order the axis may have left again, between two looks.
            miss, allowed = (abs(self._place - put.value), 0.011) if is_last else (nearest, 0.3)
            assert miss <= allowed, f"a move to {put.value} was confirmed, and the axis is at {self._place:g}"
        if is_last and put.name in (M, *_STOPS):
            assert not self._axis.status().moving, f"{put.name} was confirmed, and the axis moves"
            self._rest = put, self._place

    def check(self) -> None:
        self._follow_moves()
        if self._rest is not None:
            put, place = self._rest
            assert self._place == place, f"the axis moved after the last order, to {put.name}, had ended"

    def settled(self) -> None:
        assert not self._axis.status().moving, "the axis never came to rest"
        assert self.facility.get(f"{M}.DMOV") == 1, "DMOV did not come back"
        shown = self.facility.get(f"{M}.RBV")
        assert self._may_be_wrong or abs(shown - self._place) <= 0.011, (
            f"RBV shows {shown} without an alarm, and the axis is at {self._place:g}"
        )

    def _follow_moves(self) -> None:
        for put, nearest in self._nearest.items():
            self._nearest[put] = min(nearest, abs(self._place - put.value))


class McuRules(_AxisRules):
    """One axis, with every kind of order and every fault."""

    edits = ('[mcu.units.U]\naddress = "127.0.0.1:1"\naxis_count = 1',)
    orders = (
        {M: (-2, 0, 1, 3, 9), f"{M}.STOP": (1,), f"{M}.TWF": (1,), f"{M}.TWR": (1,)},
        {**dict.fromkeys(_JOGS, (1, 1, 0)), f"{M}.TWR": (1,), "LI:U:STOP": (1,)},
        {M: (-1, 2), f"{M}.SPMG": (3, 3, 2, 1, 0), f"{M}.HOMR": (1,), f"{M}.NOMN": (1,), "LI:MCU:STOP": (1,)},
        {M: (0.5, 4), f"{M}.BDST": (0, BACKLASH), f"{M}.UEIP": (0, 1), f"{M}.HLM": (5, 2)},
        {f"{M}.VELO": (3, 5, 99), f"{M}.VMAX": (20, 4), "LI:U:OUT1_SP": (0, 1, 6)},
    )
    faults = {
        **{f"SIM:LI:U:{name}": (0, 1) for name in (*_LINK, "STALL", "LOCAL")},
        **_ENCODER,
        # These end whatever a client may hold for as long as it likes.
        **dict.fromkeys((f"{M}.DISP", *_JOGS), (0,)),
        f"{M}.SPMG": (3,),
    }
    shown = (f"{M}:POS", "LI:U:ONLINE", "LI:U:REMOTE")
    quick_runs = 25

    def prepare(self) -> None:
        super().prepare()
        self.facility.put(f"{M}.JVEL", JOG_SPEED)
        self._ioc = self.facility.iocs["mcu"]
        self._held: set[str] = set()  # the jog buttons
        self._jog_is_forgotten = self._is_rewired = False
        self._since: dict[str, float] = {}
        self._unhomed_at: float | None = None
        self._power_cut_at = -math.inf

    def stepped(self, verb: str, arguments: Sequence[str]) -> None:
        super().stepped(verb, arguments)
        self._jog_is_forgotten |= verb == "edit"
        if verb == "edit":
            self._is_rewired = arguments[0] != "0"
        elif verb == "restoring":
            is_at_rest = not self._axis.status().moving
            self._unhomed_at = self._place if self._counts_are_lost and is_at_rest else None

    def sent(self, put: Put) -> None:
        self._forget_buttons_of_dead_ioc()
        super().sent(put)
        if put.name in _JOGS:
            (self._held.add if put.value else self._held.discard)(put.name)
        elif put.name in _STOPS:
            self._held.clear()
        elif put.name.endswith(":POWER_OFF") and put.value:
            self._power_cut_at = put.time

    def ended(self, put: Put) -> None:
        super().ended(put)
        if put.succeeded and put is self._last.get(put.name):
            self._check_setting(put)

    def check(self) -> None:
        super().check()
        self._forget_buttons_of_dead_ioc()
        facility, faults = self.facility, self._mcu.unit.faults
        is_jogging = self._axis.drift_speed == JOG_SPEED / STEP
        self._jog_is_forgotten &= is_jogging or not facility.is_running("mcu") or self._is_rewired
        is_dead = faults.hung or not self._mcu.server.powered or self._has("HANG")
        can_stop = facility.is_running("mcu") and not (
            facility.is_stalled("mcu") or self._is_rewired or any(map(self._has, _LINK))
        )
        severity = self._ioc[M].SEVR if facility.is_running("mcu") else Severity.INVALID
        wrongs = {
            "RBV is valid, though the MCU is off or hung": is_dead and severity < Severity.INVALID,
            "there is no alarm, though the counts were lost": self._counts_are_lost
            and severity < Severity.MAJOR,
            "a jog runs that nobody holds": is_jogging
            and can_stop
            and not (self._held or self._jog_is_forgotten),
        }
        self._since = {text: self._since.get(text, facility.now) for text, is_so in wrongs.items() if is_so}
        for text, since in self._since.items():
            assert facility.now - since <= LATE_SECONDS, text

    def settled(self) -> None:
        if self._is_rewired:
            return
        if not self._jog_is_forgotten:
            super().settled()
        for put in self._last.values():
            if put.succeeded:
                self._check_setting(put)
        shown, held = self.facility.get("LI:U:OUT1_SP"), self._mcu.unit.outputs[0]
        assert shown == held, f"OUT1_SP shows {shown}, and the MCU has {held}"

    def switches(self) -> Mapping[str, bool]:
        outputs = {f"output {bit}": bool(self._mcu.unit.outputs[0] >> bit & 1) for bit in range(OUTPUT_BITS)}
        return outputs | {"the motor of an unhomed axis": self._unhomed_at not in (None, self._place)}

    @property
    def _counts_are_lost(self) -> bool:
        return Signal.COUNTS_LOST in self._axis.status().signals

    def _has(self, fault: str) -> bool:
        return bool(self.facility.get(f"SIM:LI:U:{fault}"))

    def _forget_buttons_of_dead_ioc(self) -> None:
        if self._ioc is not self.facility.iocs["mcu"]:
            self._ioc = self.facility.iocs["mcu"]
            self._held.clear()

    def _check_setting(self, put: Put) -> None:
        settings = self._axis.settings
        held = {"LI:U:OUT1_SP": self._mcu.unit.outputs[0], f"{M}.HLM": settings.sl_position.high}
        if getattr(self._last.get(f"{M}.VMAX"), "time", -math.inf) < put.time:
            held[f"{M}.VELO"] = settings.param_set.drift * STEP
        if put.name in held and self._power_cut_at < put.time:
            assert math.isclose(held[put.name], put.value), (
                f"{put.name} {put.value} was confirmed, and the MCU has {held[put.name]:g}"
            )


class EncoderRules(_AxisRules):
    """An axis that goes by its encoder, and is only ever sent to positions near the origin."""

    orders = (
        {M: (-1, 0, 0.5, 1)},
        {M: (-1, 1), f"{M}.STOP": (1,), f"{M}.RTRY": (0, 3, 10), f"{M}.BDST": (0, BACKLASH)},
    )
    faults = _ENCODER
    quick_runs = 12

    def prepare(self) -> None:
        super().prepare()
        self.facility.put(f"{M}.UEIP", 1)

    def check(self) -> None:
        super().check()
        assert abs(self._place) <= 1.2 + 2 * BACKLASH, f"the axis has run away to {self._place:g}"
