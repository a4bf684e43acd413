"""What the random operator does to the feedback, and what must hold."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, Final

import numpy as np
from numpy.typing import NDArray

from drivers.plant.linac.beam import Beam
from iocs.feedback.loop import DEADLINE
from iocsuite.virtual.facility import Put
from iocsuite.virtual.rules import Rules

MOST_AMPS: Final = 2.5  # what the targets need, and five steps on a doubtful reading
_TABLES: Final = """
[optvme]
crates.C = {}
boards.A = { type = "HIMV-731", crate = "C", slot = 2, port = 1 }
boards.B = { type = "HIMV-731", crate = "C", slot = 2, port = 2 }
[optvme.magnets]
"LI:ST01X" = { board = "A", channel = 1, amps_per_volt = 0.5 }
"LI:ST01Y" = { board = "A", channel = 2, amps_per_volt = 0.5 }
"LI:ST02X" = { board = "B", channel = 1, amps_per_volt = 0.5 }
"LI:ST02Y" = { board = "B", channel = 2, amps_per_volt = 0.5 }
[bpm]
max_rate = 2
nodes.a.bpms = ["H0_3", "H0_4"]
[feedback.sections]
INJ = { steerers = [%s], bpms = ["LI:BPM:H0_3", "LI:BPM:H0_4"] }
"""
_LOOP: Final = "LI:FB:INJ:"
_ON, _ENABLE, _MEASURE, _LOCK = "LI:FB:ON", _LOOP + "ENABLE", _LOOP + "MEASURE", "LI:ST02X:I_SP.DISP"
_FAULTS: Final = (
    "LI:NO_BEAM", "LI:BPM:H0_3:STUCK", "LI:BPM:H0_4:ZERO", "LI:BPM:A:APP_HANG", "OPT:B:IGNORE_ORDERS",
    "OPT:A:LOSE_REPLIES", "OPT:A:FIBRE_CUT", "LI:ST01X:STUCK", "LI:ST01X:TRIP",
)  # fmt: skip


class FeedbackRules(Rules):
    """The injector's loop, with the real OPT-VME and BPM IOCs."""

    tables = _TABLES % '"LI:ST01", "LI:ST02"'
    edits: ClassVar[Sequence[str]] = (_TABLES % '"LI:ST02", "LI:ST01"',)
    orders: ClassVar[Sequence[Mapping[str, Sequence[float]]]] = (
        {_ON: (0, 1), _ENABLE: (0, 1, 1), _MEASURE: (1,)},
        {_MEASURE: (1,)},
        {_MEASURE: (1,), _LOOP + "GAIN_SP": (0, 0.7, 1)},
        {_ON: (1,), _LOOP + "X2_SP": (0, 0.2), _LOOP + "Y1_SP": (0, -0.1)},
    )
    faults = {**{f"SIM:{name}": (0, 1) for name in _FAULTS}, _LOCK: (0, 1), "LI:GUN:RATE_SP": (2, 0.1, 0)}
    shown = (_LOOP + "ACTIVE", _LOOP + "STATE")
    victims: ClassVar[Sequence[str]] = ("feedback", "feedback", "optvme", "bpm")
    waits: ClassVar[Sequence[float]] = (0.01, 0.1, 0.5, 2.0, 6.0, 20.0)
    period = 0.25
    stale_seconds = DEADLINE + 0.5
    settle_seconds = 25.0  # a whole measurement
    quick_runs = 5
    strict = True

    def prepare(self) -> None:
        self._beam: Beam = self.facility.hardware["beam"]
        self._amps = self._true_amps()
        self._rest: NDArray[np.float64] | None = self._amps  # until it may correct
        self._idle_since = self._off_since = math.inf
        self._last: dict[str, Put] = {}
        self._upset_until = 0.0
        self._is_forgotten = False  # a probe may have been in a state file that was set aside
        self.facility.until(lambda: self.facility.get("LI:BPM:H0_3:X") is not None)

    def _true_amps(self) -> NDArray[np.float64]:
        """What the DACs ask for, so that a trip is no move."""
        boards = [self.facility.hardware[f"optvme.{name}"] for name in "AB"]
        return np.array([board.volts(channel) / 2 for channel in (0, 1) for board in boards])

    def stepped(self, verb: str, arguments: Sequence[str]) -> None:
        if verb in ("stall", "suspend"):
            self._upset_until = max(self._upset_until, self.facility.now + float(arguments[1]) + 1)
        elif verb == "restoring":  # it moves the steerers itself, if the loop is not active
            self._upset_until, self._rest = max(self._upset_until, self.facility.now + 3), None
        self._is_forgotten |= verb == "edit" or (verb == "damage" and arguments[0] == "feedback")

    def sent(self, put: Put) -> None:
        self._last[put.name] = put
        if put.name == _ON and put.value:
            self._rest = None
        if put.name in (_ON, _ENABLE, _MEASURE) and put.value:
            self._off_since = math.inf

    def ended(self, put: Put) -> None:
        if not put.succeeded:
            return
        if put.name == _ON and not put.value and put is self._last[_ON]:
            measure = self._last.get(_MEASURE)
            self._off_since = self.facility.now if measure is None or measure.time < put.time else math.inf
        elif put.name == _MEASURE:
            response = self.facility.get(_LOOP + "RESPONSE")
            if response is not None and len(response):  # the optics: 0.25 mrad/A over 3, 1, 6 and 4 m
                found = np.sort(np.reshape(response, (4, 4))[2:, 2:], axis=1)
                assert np.abs(found - [[0.25, 0.75], [1, 1.5]]).max() < 0.15, f"a wrong response: {response}"

    def check(self) -> None:
        facility, before, now = self.facility, self._amps, self.facility.now
        self._amps = amps = self._true_amps()
        assert np.abs(amps).max() <= MOST_AMPS, f"the steerers ran away to {amps}"
        if now - self._idle_since > 1 and now > self._upset_until:
            assert (amps == before).all(), "a steerer moved while ACTIVE was 0"
        is_idle = facility.get(_LOOP + "ACTIVE") == 0
        self._idle_since = min(self._idle_since, now) if is_idle else math.inf
        if now - self._off_since > 1 and now > self._upset_until and (amps != before).any():
            assert np.abs(amps - before).max() <= 0.31, "it corrects after an OFF"
            assert facility.get(_LOOP + "STATE") != 2, "it corrects after an OFF"

    def settled(self) -> None:
        facility = self.facility
        if not facility.get(_LOOP + "ACTIVE") and self._rest is not None and not self._is_forgotten:
            assert np.abs(self._amps - self._rest).max() < 1e-3, f"a probe was left in: {self._amps}"
        if self._off_since < math.inf:
            assert facility.get(_LOOP + "ACTIVE") == 0, "it is still active after an OFF"
        if facility.get(_LOOP + "STATE") == 1 and facility.hardware["gun"].millihertz == 2000:
            self._check_orbit()

    def switches(self) -> Mapping[str, bool]:
        return {"feedback": bool(self.facility.get(_ON) and self.facility.get(_LOOP + "GAIN_SP"))}

    def _check_orbit(self) -> None:
        """The BPMs' own offsets, from their ADCs, are up to 0.1 mm."""
        shots = self._beam.fire(np.full(20, self.facility.simulation.clock.now()))
        targets = [self.facility.get(f"{_LOOP}{name}_SP") for name in ("X1", "X2", "Y1", "Y2")]
        error = np.abs(shots.position[:, :, 2:4].mean(axis=1).ravel() - targets).max()
        assert error < 0.13, f"it is in tolerance, and the beam is {error:.3f} mm off"


class ProbeRules(FeedbackRules):
    """Measurements alone. The loop never corrects, so in the end each steerer must be where it began."""

    edits = ()
    orders = ({_MEASURE: (1,)}, {_MEASURE: (1,), _ON: (0,)})
    victims = ("feedback",)
    waits = (0.01, 0.1, 0.5, 2.0, 6.0)
