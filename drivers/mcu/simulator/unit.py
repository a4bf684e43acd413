"""An MCU's command interpreter, its flash and its general-purpose signals."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from drivers.mcu import protocol
from drivers.mcu.protocol import (
    ALL,
    BOARDS,
    COUNTS,
    OUTPUT_BITS,
    SEQUENCES,
    AxisStatus,
    Fault,
    Rejected,
    Word,
)
from drivers.mcu.settings import MAX_RAMP_SECONDS, MAX_RATE, MIN_RATE, SETTINGS, Settings
from drivers.mcu.simulator.axis import Axis
from drivers.mcu.simulator.mechanism import Mechanism
from drivers.plant.imperfections import ControllerFaults

Flash = list[dict[str, list[float]]]  # for each axis, the numbers of each setting
_Rows = Iterable[Iterable[Word]] | None


def from_flash(saved: Mapping[str, Sequence[float]]) -> Settings:
    """One axis's part. Raises KeyError, TypeError or ValueError if it is damaged."""
    parts: dict[str, Any] = {name: parse(saved[name]) for name, parse in SETTINGS.items()}
    return Settings(**parts)


class Unit:
    """A simulated MCU, which answers each command line."""

    def __init__(
        self,
        axes: Sequence[tuple[Mechanism, Settings]],
        clock: Callable[[], float],
        write_flash: Callable[[Flash], object] = lambda _: None,
    ) -> None:
        self.axes = [Axis(mechanism, settings, clock) for mechanism, settings in axes]
        self.inputs = [0] * BOARDS
        self.outputs = [0] * BOARDS
        self.local = False
        self.faults = ControllerFaults()
        self._life = 0
        self._last_status = [axis.status() for axis in self.axes]
        self._flash = [settings for _, settings in axes]
        self._write_flash = write_flash
        # Each command's function, and the least and the most arguments that it takes.
        self._commands: dict[str, tuple[Callable[..., _Rows], int, int]] = {
            **{name: (partial(self._set, name), 2, 12) for name in SETTINGS},
            **{f"{name}?": (partial(self._get, name), 1, 1) for name in SETTINGS},
            "save": (self._save, 0, 0),
            "save?": (lambda: [[int(self._flash == [axis.settings for axis in self.axes])]], 0, 0),
            "life?": (self._count_life, 0, 0),
            "exec": (self._execute, 2, 3),
            "move_to": (self._move_to, 2, 4),
            "move_to?": (lambda axis: [[each.target] for each in self._some_axes(axis)], 1, 1),
            "stop": (self._stop, 1, 1),
            "position?": (self._status, 1, 1),
            "input?": (lambda board: [[self.inputs[i]] for i in _some(board, "board", BOARDS)], 1, 1),
            "output": (self._output, 2, 2),
            "output?": (lambda board: [[self.outputs[i]] for i in _some(board, "board", BOARDS)], 1, 1),
            "remote?": (lambda: [[int(not self.local)]], 0, 0),
            "preset": (lambda axis, position: self._axis(axis).preset(_finite(position)), 2, 2),
        }

    def set_local(self, local: bool) -> None:
        """Whoever gives up control leaves nothing moving."""
        if local != self.local:
            self.local = local
            self._stop(str(ALL))

    def power_down(self) -> None:
        """Everything is lost but the flash, and where the mechanisms are."""
        self.outputs = [0] * BOARDS
        for axis, settings in zip(self.axes, self._flash, strict=True):
            axis.power_up(settings)

    def answer(self, command: str, arguments: Sequence[str]) -> bytes:
        try:
            return protocol.encode_reply(command, self._obey(command, arguments) or ())
        except ValueError as error:
            return protocol.encode_rejection(command, Rejected(Fault.ARGUMENT, str(error)))
        except Rejected as rejection:
            return protocol.encode_rejection(command, rejection)

    def _obey(self, command: str, arguments: Sequence[str]) -> _Rows:
        if command not in self._commands:
            raise Rejected(Fault.COMMAND, "there is no such command")
        function, least, most = self._commands[command]
        if not least <= len(arguments) <= most:
            raise ValueError(f"expected {least if least == most else f'{least} to {most}'} arguments")
        if self.local and command != "stop" and not command.endswith("?"):
            raise Rejected(Fault.LOCAL, "the MCU is in local mode")
        return function(*arguments) if self.faults.acts or command.endswith("?") else None

    def _count_life(self) -> _Rows:
        self._life = (self._life + (not self.faults.hung)) % COUNTS.stop
        return [[self._life]]

    def _status(self, word: str) -> list[AxisStatus]:
        indexes = list(_some(word, "axis", len(self.axes)))
        if not self.faults.hung:
            for index in indexes:
                self._last_status[index] = self.axes[index].status()
        return [self._last_status[index] for index in indexes]

    def _axis(self, word: str) -> Axis:
        return self.axes[_one(word, "axis", len(self.axes))]

    def _some_axes(self, word: str) -> list[Axis]:
        return [self.axes[index] for index in _some(word, "axis", len(self.axes))]

    def _set(self, name: str, word: str, *numbers: str) -> None:
        axis = self._axis(word)
        change: dict[str, Any] = {name: SETTINGS[name]([protocol.number(each) for each in numbers])}
        axis.change(replace(axis.settings, **change))

    def _get(self, name: str, word: str) -> _Rows:
        return [getattr(axis.settings, name).numbers() for axis in self._some_axes(word)]

    def _save(self) -> None:
        flash = [axis.settings for axis in self.axes]
        try:
            self._write_flash(
                [{name: list(getattr(each, name).numbers()) for name in SETTINGS} for each in flash]
            )
        except OSError as error:
            raise Rejected(Fault.BUSY, f"the flash cannot be written: {error.strerror}") from None
        self._flash = flash

    def _execute(self, axis: str, sequence: str, speed: str | None = None) -> None:
        if sequence not in SEQUENCES:
            raise ValueError(f"expected one of {', '.join(SEQUENCES)}")
        self._axis(axis).execute(SEQUENCES[sequence], _rate(speed))

    def _move_to(self, axis: str, position: str, speed: str | None = None, ramp: str | None = None) -> None:
        seconds = None if ramp is None else protocol.number(ramp)
        if seconds is not None and not 0 <= seconds <= MAX_RAMP_SECONDS:
            raise ValueError(f"expected a ramp time of 0 to {MAX_RAMP_SECONDS:g} s")
        self._axis(axis).move_to(_finite(position), _rate(speed), seconds)

    def _stop(self, word: str) -> None:
        for axis in self._some_axes(word):
            axis.stop()

    def _output(self, board: str, word: str) -> None:
        bits = protocol.count(word)
        if not 0 <= bits < 2**OUTPUT_BITS:
            raise ValueError(f"expected 0 to {2**OUTPUT_BITS - 1}")
        self.outputs[_one(board, "board", BOARDS)] = bits


def _rate(word: str | None) -> float | None:
    rate = None if word is None else protocol.number(word)
    if rate is not None and not MIN_RATE <= rate <= MAX_RATE:
        raise ValueError(f"expected {MIN_RATE} to {MAX_RATE:.0f} pulses/s")
    return rate


def _finite(word: str) -> float:
    if not math.isfinite(value := protocol.number(word)):
        raise ValueError("expected a finite position")
    return value


def _one(word: str, what: str, how_many: int) -> int:
    if not 1 <= (number := protocol.count(word)) <= how_many:
        raise ValueError(f"there is no {what} {number}")
    return number - 1


def _some(word: str, what: str, how_many: int) -> Iterable[int]:
    return range(how_many) if protocol.count(word) == ALL else [_one(word, what, how_many)]
