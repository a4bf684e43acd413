"""The PVs of one loop."""

from collections.abc import Callable
from typing import Any, Final

import numpy as np

from iocs.declare import add_button, add_number, add_switch
from iocs.feedback.config import Energy, Loop
from iocs.feedback.logic import Settings, State, Vector
from records import Ai, Ao, Group, Longin, Mbbi, Refused, Severity, Status, Waveform

_MM: Final[dict[str, Any]] = {"EGU": "mm", "PREC": 3}
_FAULTS: Final = (State.BAD_BPM, State.AT_LIMIT, State.BAD_ACTUATOR, State.NO_RESPONSE)


class Controls:
    """The records through which an operator tunes and watches one loop."""

    def __init__(
        self, pvs: Group, loop: Loop, switched: Callable[[bool], None], measure: Callable[[], object]
    ) -> None:
        def setting(name: str, text: str, value: float, low: float, high: float, **fields: Any) -> Ao:
            fields = {"PREC": 2, "PINI": "YES", "archive": True, "autosave": True, **fields}
            return add_number(pvs, name, text, (low, high), VAL=value, **fields)

        units, count = "deg" if isinstance(loop, Energy) else "A", len(loop.readings)
        self.enable = add_switch(pvs, "ENABLE", "Act while feedback is on", switched)
        self.period = setting("PERIOD_SP", "Time between corrections", loop.period, 0.1, 3600, EGU="s")
        self.probe = setting(
            "PROBE_SP", "Step each way to measure the response", loop.probe, 1e-3, 1000, EGU=units
        )
        self._gain = setting("GAIN_SP", "Share of the error taken out at once", loop.gain, 0, 1)
        self._step = setting("STEP_SP", "Largest step of an actuator", loop.step, 0, 1000, EGU=units)
        self._tolerance = setting(
            "TOL_SP", "Tolerance; it acts beyond half of it", loop.tolerance, 1e-3, 10, **_MM
        )
        names = reading_names(loop)
        self._targets = [setting(f"{name}_SP", "Where to hold the beam", 0, -10, 10, **_MM) for name in names]
        error: dict[str, Any] = {"VAL": 0, "ADEL": loop.tolerance / 3, "archive": True, **_MM}
        self._errors = [pvs.add(Ai, f"{name}_ERR", "Position less its target", **error) for name in names]
        add_button(pvs, "MEASURE", "Measure the response matrix", measure, "Measure")
        add_button(pvs, "HOLD_HERE", "Take the beam's position as the target", self._take, "Take")
        self.response = pvs.add(
            Waveform, "RESPONSE", "Response matrix, a row for each reading", FTVL="DOUBLE", NELM=max(count**2, 2),
            EGU=f"mm/{units}", PREC=3,
        )  # fmt: skip
        self._state = pvs.add(
            Mbbi, "STATE", "What the loop does", states=[each.value for each in State], VAL=0, archive=True
        )
        self.corrections = pvs.add(Longin, "CORRECTIONS", "Corrections made", VAL=0, archive=True)
        self._positions: Vector | None = None

    def settings(self) -> Settings:
        targets = np.array([target.VAL for target in self._targets])
        return Settings(targets, self._tolerance.VAL, self._gain.VAL, self._step.VAL)

    def show(self, state: State) -> None:
        self._state.set(list(State).index(state), Severity.MINOR if state in _FAULTS else Severity.NO_ALARM)

    def show_positions(self, positions: Vector | State) -> None:
        """Without beam there is no error, which is not a fault."""
        self._positions = None if isinstance(positions, State) else positions
        for index, (record, target) in enumerate(zip(self._errors, self._targets, strict=True)):
            if positions is State.BAD_BPM:
                record.invalidate(Status.LINK, positions.value)
            else:
                record.set(0.0 if self._positions is None else self._positions[index] - target.VAL)

    def _take(self) -> None:
        if self._positions is None:
            raise Refused("the beam's position is not known")
        for target, position in zip(self._targets, self._positions, strict=True):
            target.set(position)


def reading_names(loop: Loop) -> list[str]:
    """X1, X2, Y1 and Y2 in a section, and X1 for the energy."""
    bpms = list(dict.fromkeys(bpm for bpm, _ in loop.readings))
    return [f"{plane}{bpms.index(bpm) + 1}" for bpm, plane in loop.readings]
