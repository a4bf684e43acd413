"""What the random operator does to the remote I/O, and what must hold."""

from collections.abc import Mapping, Sequence
from typing import Any, Final

from drivers.optvme.boards import PatternRegister
from drivers.optvme.simulator.boards import RemoteBoard
from iocs.optvme.link import DEADLINE
from iocsuite.virtual.facility import Put
from iocsuite.virtual.rules import Rules

_TABLES: Final = """
[optvme]
crates.C = {}
boards.A = { type = "HIMV-731", crate = "C", slot = 2, port = 1 }
boards.P = { type = "HIMV-724", crate = "C", slot = 2, port = 2 }
boards.R = { type = "RIO-A", crate = "C", slot = 3, port = 1 }
boards.B = { type = "RIO-B", crate = "C", slot = 3, port = %d }
boards.D = { type = "RIO-B", crate = "C", slot = 3, port = %d }
magnets.M = { board = "A", channel = 1, amps_per_volt = 0.5 }
magnets.S = { board = "R", channel = 1, amps_per_volt = 0.5 }
selectors.SEL = { board = "B", channel = 1, states = ["a", "b", "c"] }
"""
_RAW: Final = "OPT:B:DO2_SP"  # nothing can read it back, so it is never on a board that ignores orders
_HELD: Final = "OPT:A:DO2_SP"
_SWITCHES: Final = ("M:ON", "S:ON", "OPT:P:CH1:RUN", _HELD)
_FAULTS: Final = (
    *(f"OPT:A:{name}" for name in ("FIBRE_CUT", "APP_HANG", "IGNORE_ORDERS", "LOSE_REPLIES")),
    "OPT:R:APP_HANG", "OPT:R:IGNORE_ORDERS", "OPT:R:LOSE_REPLIES", "OPT:B:LOSE_REPLIES", "OPT:B:FIBRE_CUT",
    "OPT:P:IGNORE_ORDERS", "OPT:C:POWER_OFF", "M:TRIP", "S:TRIP", "M:SATURATE", "M:STUCK", "S:ZERO",
)  # fmt: skip


class OptVmeRules(Rules):
    """A supply on an OPT-VME board, another on a RIO slave, a selector, raw outputs and a pattern."""

    tables = _TABLES % (2, 3)
    edits = (_TABLES % (3, 2),)
    orders = (
        {"M:ON": (0, 1), "M:I_SP": (0, 1.5, -2)},
        {"M:I_SP": (1.5, -2), _HELD: (0, 6), "SIM:OPT:A:IGNORE_ORDERS": (0, 1)},
        {"S:ON": (0, 1), "S:I_SP": (1, 2.5, -2)},
        {"SEL_SP": (0, 1, 2), _RAW: (0, 5, 9)},
        {_HELD: (0, 6), "OPT:A:HOLD": (0, 0, 1), "OPT:A:STROBE": (1,)},
        {"OPT:P:CH1:RUN": (0, 1), "OPT:P:CH1:WAVE1": ([1.25, 2.5], [5.0, 0.0, -5.0])},
    )
    faults = {f"SIM:{name}": (0, 1) for name in _FAULTS}
    shown = ("M:STATUS", "M:I_RB", "SEL_RB", "OPT:A:ONLINE")
    victims = ("optvme",)
    waits = (0.01, 0.05, 0.15, 0.4, 2.0, 6.0)
    period = 0.2
    stale_seconds = DEADLINE + 0.3
    settle_seconds = 7.0
    quick_runs = 16
    strict = True

    def prepare(self) -> None:
        self._boards: dict[str, RemoteBoard] = {
            name: self.facility.hardware[f"optvme.{name}"] for name in "APRBD"
        }
        self._last: dict[str, Put] = {}
        self._off: set[str] = set()  # confirmed as off, and not ordered on since
        self._unreadable: set[str] = set()  # written while nothing could show that the slave ignored it
        self._doubted_since: dict[str, float] = {}
        self._edit, self._was_upset = "0", False
        self._was_held = False
        self.facility.until(lambda: self.facility.get("OPT:D:ONLINE"))

    def _true(self) -> dict[str, Any]:
        boards = self._boards
        pattern, digital = boards["P"].patterns[0], boards["B" if self._edit == "0" else "D"]
        length = pattern.registers[PatternRegister.LENGTHS + 1]
        return {
            "M:ON": boards["A"].do[0], "M:I_SP": boards["A"].volts(0) / 2, _HELD: boards["A"].do[1],
            "S:ON": boards["R"].do[0], "S:I_SP": boards["R"].volts(0) / 2,
            "SEL_SP": digital.do[0], _RAW: digital.do[1], "OPT:P:CH1:RUN": pattern.registers[PatternRegister.RUN],
            "OPT:P:CH1:WAVE1": [(code / 0x8000 - 1) * 10 for code in pattern.memory[:length].tolist()],
        }  # fmt: skip

    def stepped(self, verb: str, arguments: Sequence[str]) -> None:
        if verb == "restoring":
            self._last = {name: put for name, put in self._last.items() if not name.endswith("I_SP")}
        elif verb == "edit" and arguments[0] != self._edit:
            self._edit, self._was_upset = arguments[0], True
            self._last.pop("SEL_SP", None)
            self._last.pop(_RAW, None)
        elif verb == "damage":
            self._was_upset = True

    def sent(self, put: Put) -> None:
        self._last[put.name] = put
        if put.value:
            self._off.discard(put.name)
        self._was_held |= put.name == "OPT:A:HOLD" and put.value == 1
        if put.name == "SIM:OPT:R:IGNORE_ORDERS" and put.value:
            self._unreadable |= {"S:I_SP", "S:ON"}

    def ended(self, put: Put) -> None:
        if put.succeeded and put is self._last.get(put.name) and self._is_judged(put):
            self._compare(put.name, put.value, "was confirmed")
            if put.name in _SWITCHES and not put.value:
                self._off.add(put.name)

    def check(self) -> None:
        true, now, board = self._true(), self.facility.now, self._boards["A"]
        for name in self._off:
            assert not true[name], f"{name} came on again after an OFF"
        is_at_rail = board.adcs[0].saturated and not board.adcs[0].stuck
        doubts = {"M:STATUS": board.fibre_cut or board.faults.hung, "M:I_RB": is_at_rail}
        self._doubted_since = {name: self._doubted_since.get(name, now) for name in doubts if doubts[name]}
        for name, since in self._doubted_since.items():
            assert now - since <= DEADLINE + 1 or self.facility.get(name) is None, (
                f"{name} is valid without evidence"
            )

    def settled(self) -> None:
        for put in self._last.values():
            if put.succeeded and self._is_judged(put):
                self._compare(put.name, put.value, "was the last order")
        for name in self._true():
            shown = self.facility.get(name)
            if self._can_know(name):
                assert shown is not None or name in (_RAW, "S:I_SP"), f"{name} did not come back"
                if shown is not None:
                    self._compare(name, shown, "is shown")
        if self._was_upset and _RAW not in self._last and (shown := self.facility.get(_RAW)):
            self._compare(_RAW, shown, "was saved for another board")

    def switches(self) -> Mapping[str, bool]:
        true = self._true()
        return {name: bool(true[name]) for name in (*_SWITCHES, _RAW, "SEL_SP")}

    def _is_judged(self, put: Put) -> bool:
        if put.name in self._unreadable:
            return self._can_tell(put.name)
        return put.name in self._true() and not (put.name == _HELD and self._was_held)

    def _can_tell(self, name: str) -> bool:
        """A RIO slave's inputs show its outputs only while the supply is on and has never been off or tripped."""
        return "SIM:S:TRIP" not in self._last and (name == "S:ON" or "S:ON" not in self._last)

    def _can_know(self, name: str) -> bool:
        if name == "S:I_SP":
            return bool(self._boards["R"].do[0])
        return not (name == _RAW and self._was_upset) and not (
            name == _HELD and self.facility.get("OPT:A:HOLD")
        )

    def _compare(self, name: str, value: Any, what: str) -> None:
        true = self._true()[name]
        is_same = list(value) == true if isinstance(true, list) else abs(value - true) < 0.011
        assert is_same, f"{name} {value} {what}, and the board has {true}"
