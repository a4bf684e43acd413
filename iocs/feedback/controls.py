"""The PVs of one loop."""

import math
from collections.abc import Callable
from typing import Any, Final

import numpy as np

from iocs.feedback.config import Energy, Loop
from iocs.feedback.logic import Settings, State, Vector
from records import Ai, Ao, Bo, Group, Longin, Mbbi, Refused, Severity, Status, Waveform

_MM: Final[dict[str, Any]] = {"EGU": "mm", "PREC": 3}
_FAULTS: Final = (State.BAD_BPM, State.AT_LIMIT, State.BAD_ACTUATOR, State.NO_RESPONSE)


def _refuse_nan(value: float) -> None:
    if math.isnan(value):
        raise Refused("not a number")


class Controls:
    def __init__(
        self, pvs: Group, loop: Loop, switched: Callable[[int], None], measure: Callable[[int], Any]
    ) -> None:
        def setting(name: str, text: str, value: float, low: float, high: float, **fields: Any) -> Ao:
            fields.setdefault("PREC", 2)
            return pvs.add(
                Ao, name, text, write=_refuse_nan, VAL=value, PINI="YES", DRVL=low, DRVH=high, LOPR=low, HOPR=high,
                archive=True, autosave=True, **fields,
            )  # fmt: skip

        units, count = "deg" if isinstance(loop, Energy) else "A", len(loop.readings)
        self.enable = pvs.add(
            Bo, "ENABLE", "Act while feedback is on", states=("Disabled", "Enabled"), write=switched, VAL=1,
            PINI="YES", archive=True, autosave=True,
        )  # fmt: skip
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
        self._errors = [
            pvs.add(
                Ai,
                f"{name}_ERR",
                "Position less its target",
                VAL=0,
                ADEL=loop.tolerance / 3,
                archive=True,
                **_MM,
            )
            for name in names
        ]
        self.measure = pvs.add(
            Bo,
            "MEASURE",
            "Measure the response matrix",
            states=("Idle", "Measure"),
            write=measure,
            VAL=0,
            HIGH=0.2,
        )
        pvs.add(
            Bo,
            "HOLD_HERE",
            "Take the beam's position as the target",
            states=("Idle", "Take"),
            write=self._take,
            VAL=0,
            HIGH=0.2,
        )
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

    def _take(self, value: int) -> None:
        if not value:
            return
        if self._positions is None:
            raise Refused("the beam's position is not known")
        for target, position in zip(self._targets, self._positions, strict=True):
            target.set(position)


def reading_names(loop: Loop) -> list[str]:
    """X1, X2, Y1 and Y2 in a section, and X1 for the energy."""
    bpms = list(dict.fromkeys(bpm for bpm, _ in loop.readings))
    return [f"{plane}{bpms.index(bpm) + 1}" for bpm, plane in loop.readings]
