"""The PVs of one loop."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Final

import numpy as np

from iocs.declare import add_button, add_number, add_switch, start_put, update
from iocs.device_status import DeviceStatus
from iocs.feedback.config import Energy, Loop
from iocs.feedback.logic import Settings, State, Vector
from iocs.meaning import Restore, controls, interlock, safe_order, setting
from records import Ai, Ao, Bi, Group, Longin, Mbbi, Refused, Severity, Status, Waveform

_MM: Final[dict[str, Any]] = {"EGU": "mm", "PREC": 3}
_FAULTS: Final = (
    State.BAD_BPM,
    State.AT_LIMIT,
    State.BAD_ACTUATOR,
    State.NO_RESPONSE,
    State.LOCKED,
    State.NO_EFFECT,
)


class Controls:
    """The records through which an operator tunes and watches one loop."""

    def __init__(
        self,
        pvs: Group,
        loop: Loop,
        status: DeviceStatus,
        switched: Callable[[bool], None],
        measure: Callable[[], object],
        look: Callable[[], None],
    ) -> None:
        def number(
            name: str,
            text: str,
            value: float,
            low: float,
            high: float,
            restore: Restore = "always",
            **fields: Any,
        ) -> Ao:
            fields = {"PREC": 2, "PINI": "YES", "archive": True, "autosave": True, **fields}
            return setting(add_number(pvs, name, text, (low, high), VAL=value, **fields), restore=restore)

        units, count = "deg" if isinstance(loop, Energy) else "A", len(loop.readings)
        self.enable = safe_order(add_switch(pvs, "ENABLE", "Act while feedback is on", switched), 0)
        self.active = pvs.add(
            Bi, "ACTIVE", "It may write its actuators", states=("Idle", "Active"), VAL=0, archive=True
        )
        controls(interlock(self.active), [drive.setpoint for drive in loop.drives])
        self.period = number("PERIOD_SP", "Time between corrections", loop.period, 0.1, 3600, EGU="s")
        self.probe = number(
            "PROBE_SP", "Step each way to measure the response", loop.probe, 1e-3, 1000, EGU=units
        )
        self._gain = number("GAIN_SP", "Share of the error taken out at once", loop.gain, 0, 1, "unless_zero")
        self._step = number(
            "STEP_SP", "Largest step of an actuator", loop.step, 0, 1000, "unless_zero", EGU=units
        )
        self._tolerance = number(
            "TOL_SP", "Tolerance; it acts beyond half of it", loop.tolerance, 1e-3, 10, **_MM
        )
        names = reading_names(loop)
        self._targets = [number(f"{name}_SP", "Where to hold the beam", 0, -10, 10, **_MM) for name in names]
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
        self._look = look
        self._positions: Vector | None = None
        for record in (self._state, *self._errors):
            status.invalidate_on_loss(record)
        status.on_loss(lambda reason, status: setattr(self, "_positions", None))

    def settings(self) -> Settings:
        targets = np.array([target.VAL for target in self._targets])
        return Settings(targets, self._tolerance.VAL, self._gain.VAL, self._step.VAL)

    def show(self, state: State) -> None:
        shown = list(State).index(state), Severity.MINOR if state in _FAULTS else Severity.NO_ALARM
        if shown != (self._state.VAL, self._state.SEVR):
            self._state.set(*shown)

    def show_positions(self, positions: Vector | State) -> None:
        """Without beam there is no error, which is not a fault."""
        self._positions = None if isinstance(positions, State) else positions
        for index, (record, target) in enumerate(zip(self._errors, self._targets, strict=True)):
            if positions is State.BAD_BPM:
                record.invalidate(Status.LINK, positions.value)
            elif self._positions is None:
                update(record, 0.0)
            else:
                record.set(self._positions[index] - target.VAL)

    def _take(self) -> Awaitable[None]:
        self._look()
        if self._positions is None:
            raise Refused("the beam's position is not known")
        wanted = list(zip(self._targets, self._positions.tolist(), strict=True))
        for target, position in wanted:  # all or none
            if target.DISP or not target.DRVL <= position <= target.DRVH:
                raise Refused(f"{target.NAME} is locked out, or cannot be {position:.3f} mm")
        return _all_done([start_put(target, position) for target, position in wanted])


async def _all_done(puts: list[asyncio.Future[str | None]]) -> None:
    if reason := next(filter(None, await asyncio.gather(*puts)), None):
        raise Refused(reason)


def reading_names(loop: Loop) -> list[str]:
    """X1, X2, Y1 and Y2 in a section, and X1 for the energy."""
    bpms = list(dict.fromkeys(bpm for bpm, _ in loop.readings))
    return [f"{plane}{bpms.index(bpm) + 1}" for bpm, plane in loop.readings]
