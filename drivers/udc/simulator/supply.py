"""The firmware of a power supply."""

from enum import IntEnum
from typing import Any, Final

from drivers.plant.cyclotron.converter import Converter
from drivers.udc.protocol import Result
from drivers.udc.registers import RegisterMap
from drivers.udc.simulator.board import TICK_MS, Board, StuckCheck
from drivers.udc.simulator.kernel import Steps

# DO carries the DAC and the coils of the relays; DI carries the ADC and their contacts.
_WORD: Final = (1 << 20) - 1
_FANS, _CONTACTOR, _NEGATIVE = 1 << 20, 1 << 21, 1 << 22
_FULL_COUNTS: Final = 800_000
# PIO 0-2 are the interlock inputs, and 8-9 the lamps of the local panel.
_ON_LAMP, _FAULT_LAMP = 1 << 8, 1 << 9

_SEQUENCE_LEVEL: Final = 3
_UNSTABLE_HOLD_MS: Final = 1000  # so that no poll can miss an excursion
_DEAD: Final = 0.001  # of full scale: safe to switch


class _State(IntEnum):
    OFF = 0
    STARTING = 1
    ON = 2
    RAMPING = 3
    REVERSING = 4
    STOPPING = 5
    TRIPPED = 6


class Supply(Board):
    """It starts switched on, at `initial`."""

    def __init__(
        self, address: int, layout: RegisterMap, full_scale: float, converter: Converter, *, initial: float,
        reversible: bool,
    ) -> None:  # fmt: skip
        super().__init__(address, layout, full_scale)
        self.converter = converter
        self.inputs = [converter.transducer]
        self._stuck_check = StuckCheck()
        self._reversible = reversible
        self._setpoint, self._readback = ("I_SP", "I_RB") if "I_SP" in layout.by_name else ("V_SP", "V_RB")
        self.crg["ON"], self.crg[self._setpoint] = 1, initial
        self.crg["RATE_SP"], self.crg["TOL_SP"] = full_scale / 20, 500
        self._demand = abs(initial) / full_scale
        self._relays = _FANS | _CONTACTOR | (_NEGATIVE if initial < 0 else 0)
        self._energised = True
        self._unstable_until = 0
        self.ports.direction = _ON_LAMP | _FAULT_LAMP
        self.kernel.create(0, self._check_interlocks, TICK_MS)
        self.kernel.create(2, self._acquire, TICK_MS)
        self.kernel.create(_SEQUENCE_LEVEL, self._sequence, TICK_MS)
        self.kernel.create(4, self._put_out, TICK_MS)
        self.kernel.create(7, self._light_panel, 5 * TICK_MS)
        self._put_out()

    def wire(self) -> None:
        do, converter = self.ports.do, self.converter
        converter.run(self.elapsed, (do & _WORD) / _FULL_COUNTS, do & _CONTACTOR != 0, do & _NEGATIVE != 0)
        contacts = do & (_FANS | _NEGATIVE) | (_CONTACTOR if converter.closed else 0)
        self.ports.di = (
            min(_WORD, max(0, round(converter.transducer.convert(converter.output) * _FULL_COUNTS)))
            | contacts
        )
        self.ports.pio_in = converter.interlocks

    def check_write(self, name: str, value: Any) -> Result | None:
        if name == "ON" and value and self.crg["FAULTS"]:
            return Result.INTERLOCKED
        return Result.OUT_OF_RANGE if name == self._setpoint and value < 0 and not self._reversible else None

    def ordered(self, name: str) -> None:
        if name == "RESET":
            self.crg["FAULTS"] = self.ports.pio_in

    def _check_interlocks(self) -> None:
        if self.ports.pio_in:
            self.crg["FAULTS"] |= self.ports.pio_in
            self.crg["ON"] = 0
            self.kernel.cancel(_SEQUENCE_LEVEL)
            self._energised, self._demand = False, 0.0
            self._relays &= _NEGATIVE

    def _acquire(self) -> None:
        crg, di = self.crg, self.ports.di
        measured = (di & _WORD) / _FULL_COUNTS
        crg[self._readback] = (-measured if di & _NEGATIVE else measured) * self.full_scale
        crg["POLARITY"] = di & _NEGATIVE != 0
        is_stuck = self._stuck_check.is_stuck(di & _WORD) and measured > _DEAD  # it would hide any excursion
        if self._energised and (is_stuck or abs(measured - self._demand) * 1e6 > crg["TOL_SP"]):
            self._unstable_until = self.kernel.now + _UNSTABLE_HOLD_MS
        crg["UNSTABLE"] = self.kernel.now < self._unstable_until

    def _wrong_polarity(self) -> bool:
        setting = self.crg[self._setpoint]
        return bool(setting > 0 if self._relays & _NEGATIVE else setting < 0)

    def _sequence(self) -> Steps | None:
        """Relays move only once the output task has brought the demand to zero."""
        if self._demand:
            return None
        if not self.crg["ON"]:
            return self._switch_off() if self._relays & _FANS else None
        return self._switch_on() if not self._energised or self._wrong_polarity() else None

    def _open_contactor(self) -> Steps:
        self._energised = False
        self._relays &= ~_CONTACTOR
        yield from self.until(
            lambda: not self.ports.di & _CONTACTOR and self.ports.di & _WORD < _DEAD * _FULL_COUNTS
        )

    def _switch_on(self) -> Steps:
        yield from self._open_contactor()
        if not self._relays & _FANS:
            self._relays |= _FANS
            yield from self.pause(1.0)
        if self._wrong_polarity():
            self._relays ^= _NEGATIVE
            yield from self.pause(0.5)
        if self.crg["ON"]:
            self._relays |= _CONTACTOR
            yield from self.until(lambda: self.ports.di & _CONTACTOR)
            self._energised = True

    def _switch_off(self) -> Steps:
        yield from self._open_contactor()
        yield from self.pause(1.0)
        self._relays &= ~_FANS

    def _put_out(self) -> None:
        """Slow up and slow down."""
        crg = self.crg
        follows = self._energised and crg["ON"] and not self._wrong_polarity()
        target = abs(crg[self._setpoint]) / self.full_scale if follows else 0.0
        if target != self._demand:
            step = crg["RATE_SP"] / self.full_scale * self.elapsed
            self._demand = min(max(target, self._demand - step), self._demand + step)
        dac = round(self._demand * _FULL_COUNTS)
        if follows:
            crg["STATE"] = (
                _State.ON if target == self._demand and dac == self.ports.do & _WORD else _State.RAMPING
            )
        else:
            crg["STATE"] = self._phase()
        self.ports.do = dac | self._relays

    def _phase(self) -> _State:
        if self.crg["FAULTS"]:
            return _State.TRIPPED
        if not self.crg["ON"]:
            return _State.STOPPING if self._relays & _FANS else _State.OFF
        return (
            _State.REVERSING if self._energised or self.crg["STATE"] == _State.REVERSING else _State.STARTING
        )

    def _light_panel(self) -> None:
        self.ports.pio_out = (_ON_LAMP if self._energised else 0) | (_FAULT_LAMP if self.crg["FAULTS"] else 0)
