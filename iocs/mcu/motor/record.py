"""The motor record: it checks each put, and hands it to the method that acts on it."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any, Final

from drivers.link import LinkError
from drivers.mcu.conversion import tidy
from drivers.mcu.protocol import Rejected
from drivers.mcu.settings import MAX_RAMP_SECONDS, MAX_RATE, MIN_RATE, Setting, Speeds
from iocs.mcu.commands import Move
from iocs.mcu.motor.fields import TURN_SPEEDS, Stup
from iocs.mcu.motor.motion import SEQUENCES
from iocs.mcu.motor.moves import MotorMoves
from iocs.mcu.motor.readback import nothing
from records import PutError
from records.core.convert import Dbf
from records.core.fields import PP, state
from records.core.notify import Notify

_SWITCHES: Final = {"SSET": {"SET": 1}, "SUSE": {"SET": 0}, "FOF": {"FOFF": 1}, "VOF": {"FOFF": 0}}
_SPEEDS: Final = ("VELO", "VBAS", "ACCL", "VMAX")
_LIMITS: Final = ("HLM", "LLM", "DHLM", "DLLM")
_OWN_SPEEDS: Final = ("BVEL", "JVEL", "HVEL")  # each is sent with the drive that it is for
_ALARM_FIELDS: Final = ("HLSV", "HIHI", "HIGH", "LOW", "LOLO", "HHSV", "HSV", "LSV", "LLSV")
_RANGES: Final = {
    **dict.fromkeys(("VMAX", *TURN_SPEEDS, "JAR", "RDBD", "SPDB", "DLY", "RTRY"), (0, math.inf)),
    **dict.fromkeys(("ACCL", "BACC"), (0, MAX_RAMP_SECONDS)),
    "FRAC": (0.1, 1.5),
    "NTMF": (2, math.inf),
    "STUP": (Stup.OFF, Stup.ON),
}


class Motor(MotorMoves, rtyp="motor"):
    """A motor record for one axis of an MCU."""

    on_max_speed: Callable[[float], None] = state(nothing)
    _before: Any = state(None)  # the value that a put is replacing

    @property
    def has_python_device(self) -> bool:
        return True

    def value_written(self) -> None:
        """VAL is defined by the first contact, not by a put."""

    def before_put(self, field: str) -> None:
        super().before_put(field)
        if field in _HANDLERS:
            if self.DISA == self.DISV and self.fields[field].flags & PP:
                raise PutError(f"{self.NAME} is disabled")
            # `changed` is called even for a put that fails, and must be able to tell.
            self._before = getattr(self, field)
            setattr(self, field, None)

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field not in _HANDLERS:
            return
        value = getattr(self, field)
        if value is None or (problem := self._check(field, value)):
            setattr(self, field, self._before)
            if value is not None:
                self.on_failure(f"{field} {value:g} refused: {problem}")
                raise PutError(f"{self.NAME}.{field}: {problem}")
        elif self.fields[field].flags & PP:
            earlier = [each for each in self._written if each[0] == field]
            before = earlier[0][2] if earlier else self._before
            self._written = (*(each for each in self._written if each[0] != field), (field, value, before))
        elif field == "RDBD":
            self.RDBD = max(value, abs(self.MRES))

    def _check(self, field: str, value: float) -> str:
        definition = self.fields[field]
        if not math.isfinite(value):
            return "expected a finite number"
        low, high = _RANGES.get(field, (-math.inf, math.inf))
        if field in ("VELO", "VBAS", *_OWN_SPEEDS):
            low = tidy(MIN_RATE * abs(self.MRES)) if field == "VELO" else 0
            high = min(self.VMAX or math.inf, MAX_RATE * abs(self.MRES) or math.inf)
        if not low <= value <= high:
            return (
                f"expected {low:g} or more"
                if high == math.inf
                else f"{value:g} is outside {low:g} to {high:g}"
            )
        if definition.dbf is Dbf.MENU and value >= len(definition.menu):
            return f"expected one of {', '.join(definition.menu)}"
        return ""

    def run(self) -> None:
        written, self._written = self._written, ()
        for field, value, before in written:
            setattr(self, field, before)  # handlers take what they accept, and clients hear the result
            self._unposted |= {field}
            try:
                _HANDLERS[field](self, field, value)
            except PutError as error:
                self._refuse(f"{field} {value:g}", str(error))
        if written:
            self.show_turn_speeds()
        self.publish()
        if written or not self.DMOV:
            self.PUTF = 0
            self.finish_quietly()
        else:
            self.finish()

    def _refuse(self, asked: str, reason: str) -> None:
        self.fail_put(reason)
        self.failed = True
        self.on_failure(f"{asked} refused: {reason}")

    # Puts that calibrate.

    def _put_frame(self, field: str, value: float) -> None:
        setattr(self, field, value)
        if field == "DIR" and not self.FOFF:
            self._keep_user_position(self.VAL)
        else:
            self.show(VAL=self.to_user(self.DVAL))

    def _put_switch(self, field: str, _: int) -> None:
        self.show(**_SWITCHES[field])

    def _put_sync(self, _: str, value: int) -> None:
        if value and self.DMOV and self.axis.known:
            self.aim_at(self.DRBV)

    def _put_plain(self, field: str, value: float) -> None:
        setattr(self, field, value)
        if field == "UEIP" and self.DMOV and self.axis.known:
            self.show(MISS=0)
            self.aim_here()
        elif field == "JVEL":
            self._revise_jog()

    def _put_status_update(self, _: str, value: int) -> None:
        if value and self.axis.link.lost:
            raise PutError(self.axis.link.lost)
        if value:
            self.STUP = Stup.BUSY.value
            self.axis.link.reread_settings()

    # Puts that the MCU keeps.

    def _put_limit(self, field: str, value: float) -> None:
        self._check_control()
        if field in ("HLM", "LLM"):
            field, value = "DHLM" if (field == "HLM") != bool(self.DIR) else "DLLM", self.to_dial(value)
        self.show(**{field: value})
        limits = self._limits
        self._send("sl_position", limits, f"{field} {value:g}")
        is_in_the_way = not limits.allow(self.DVAL) or self.axis.is_driving_beyond(limits.allow)
        if isinstance(self._resume, Move) and is_in_the_way:
            self.show(LVIO=1)
            self._abandon("a new soft limit is in the way")
        self._revise_jog()

    def _put_turn_speed(self, field: str, value: float) -> None:
        self._check_control()
        field, value = TURN_SPEEDS[field], tidy(value * abs(self.UREV))
        if problem := self._check(field, value):
            raise PutError(f"as {field}, {problem}")
        self._unposted |= {field}
        _HANDLERS[field](self, field, value)

    def _put_speed(self, field: str, value: float) -> None:
        self._check_control()
        wanted = {name: getattr(self, name) for name in _SPEEDS} | {field: value}
        for name in ("VBAS", "VELO"):
            wanted[name] = min(wanted[name], wanted["VMAX"] or math.inf)
        speeds = replace(
            self.axis.settings.param_set, initial=wanted["VBAS"] / abs(self.MRES) or MIN_RATE,
            drift=wanted["VELO"] / abs(self.MRES), acceleration_time=wanted["ACCL"],
        )  # fmt: skip
        if wanted["ACCL"] != self.axis.settings.param_set.acceleration_time or field == "ACCL":
            speeds = replace(speeds, deceleration_time=wanted["ACCL"])
        try:
            Speeds.of(speeds.numbers())
        except ValueError as error:
            raise PutError(str(error)) from None
        self.show(**wanted)
        if field == "VMAX":
            self.show(**{name: min(getattr(self, name), value or math.inf) for name in _OWN_SPEEDS})
            self.on_max_speed(value)
        self._send("param_set", speeds, f"{field} {value:g}")

    def _send(self, name: str, setting: Setting, asked: str) -> None:
        callback, self.notify = self.notify, None
        self.db.spawn(self._confirm(self.axis.change(name, setting), callback, asked))

    async def _confirm(self, change: Awaitable[None], callback: Notify | None, asked: str) -> None:
        reason = ""
        try:
            await change
        except (LinkError, Rejected) as error:
            reason = str(error)
            self.on_failure(f"{asked} {'failed' if isinstance(error, LinkError) else 'refused'}: {reason}")
        if callback is not None:
            self._release(callback, reason)


def _only_checked(*_: object) -> None:
    """For the fields that are read when they are needed."""


_HANDLERS: Final[dict[str, Callable[[Motor, str, Any], None]]] = {
    **dict.fromkeys(("VAL", "DVAL", "RVAL"), Motor._put_position),
    **dict.fromkeys(("RLV", "TWF", "TWR"), Motor._put_step),
    **dict.fromkeys(SEQUENCES, Motor._put_sequence),
    **dict.fromkeys(("JOGF", "JOGR"), Motor._put_jog),
    "STOP": Motor._put_stop,
    "SPMG": Motor._put_spmg,
    **dict.fromkeys(("OFF", "DIR"), Motor._put_frame),
    **dict.fromkeys(_SWITCHES, Motor._put_switch),
    "SYNC": Motor._put_sync,
    **dict.fromkeys(("UEIP", "BVEL", "JVEL", *_ALARM_FIELDS), Motor._put_plain),
    "STUP": Motor._put_status_update,
    **dict.fromkeys(TURN_SPEEDS, Motor._put_turn_speed),
    **dict.fromkeys(_LIMITS, Motor._put_limit),
    **dict.fromkeys(_SPEEDS, Motor._put_speed),
    **dict.fromkeys(("TWV", "SET", "FOFF", "BDST", "BACC", "JAR", "HVEL"), _only_checked),
    **dict.fromkeys(("RDBD", "SPDB", "DLY", "RTRY", "FRAC", "NTM", "NTMF"), _only_checked),
}
