"""The motor record: it checks each put, and hands it to the method that acts on it."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any, Final

from drivers.link import LinkError
from drivers.mcu.protocol import Rejected
from drivers.mcu.settings import Setting, SoftLimits, Speeds
from iocs.mcu.axis import AxisCommand, Move
from iocs.mcu.motor.motion import SEQUENCES, MotorMotion
from records import PutError
from records.core.convert import Dbf
from records.core.fields import PP, state
from records.core.notify import Notify

_SWITCHES: Final = {"SSET": {"SET": 1}, "SUSE": {"SET": 0}, "FOF": {"FOFF": 1}, "VOF": {"FOFF": 0}}
_SPEEDS: Final = ("VELO", "VBAS", "ACCL", "VMAX")
_LIMITS: Final = ("HLM", "LLM", "DHLM", "DLLM")
_NOT_NEGATIVE: Final = (*_SPEEDS, "BVEL", "JVEL", "RDBD", "DLY", "RTRY")


class Motor(MotorMotion, rtyp="motor"):
    """A motor record for one axis of an MCU."""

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
        if value < 0 and field in _NOT_NEGATIVE:
            return "expected 0 or more"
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
                self._refuse(str(error))
        self.publish()
        if written or not self.DMOV:
            self.PUTF = 0
            self.finish_quietly()
        else:
            self.finish()

    def _refuse(self, reason: str) -> None:
        self.fail_put(reason)
        self.failed = True
        if self.on_failure is not None:
            self.on_failure(reason)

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

    # Puts that the MCU keeps.

    def _put_limit(self, field: str, value: float) -> None:
        self._check_control()
        if field in ("HLM", "LLM"):
            field, value = "DHLM" if (field == "HLM") != bool(self.DIR) else "DLLM", self.to_dial(value)
        self.show(**{field: value})
        limits = SoftLimits(self.DLLM, self.DHLM)
        self.show(LVIO=int(not limits.allow(self.DVAL)))
        if not limits.allow(self.DVAL) and isinstance(self._resume, Move):
            self._resume = None
            self.axis.submit(AxisCommand.HALT)
        self._send("sl_position", limits)

    def _put_speed(self, field: str, value: float) -> None:
        self._check_control()
        wanted = {name: getattr(self, name) for name in _SPEEDS} | {field: value}
        for name in ("VBAS", "VELO"):
            wanted[name] = min(wanted[name], wanted["VMAX"] or math.inf)
        speeds = replace(
            self.axis.settings.param_set, initial=wanted["VBAS"] / abs(self.MRES),
            drift=wanted["VELO"] / abs(self.MRES), acceleration_time=wanted["ACCL"],
        )  # fmt: skip
        if wanted["ACCL"] != self.axis.settings.param_set.acceleration_time or field == "ACCL":
            speeds = replace(speeds, deceleration_time=wanted["ACCL"])
        try:
            Speeds.of(speeds.numbers())
        except ValueError as error:
            raise PutError(str(error)) from None
        self.show(**wanted)
        self._send("param_set", speeds)

    def _send(self, name: str, setting: Setting) -> None:
        callback, self.notify = self.notify, None
        self.db.spawn(self._confirm(self.axis.change(name, setting), callback))

    async def _confirm(self, change: Awaitable[None], callback: Notify | None) -> None:
        reason = ""
        try:
            await change
        except (LinkError, Rejected) as error:
            reason = str(error)
            if self.on_failure is not None:
                self.on_failure(reason)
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
    **dict.fromkeys(("UEIP", "HLSV"), Motor._put_plain),
    **dict.fromkeys(_LIMITS, Motor._put_limit),
    **dict.fromkeys(_SPEEDS, Motor._put_speed),
    **dict.fromkeys(("TWV", "SET", "FOFF", "BDST", "BVEL", "JVEL", "RDBD", "DLY", "RTRY"), _only_checked),
}
