"""The firmware of the vacuum and cooling stations."""

import math
from enum import IntEnum
from typing import Any, Final

from drivers.plant.cyclotron.services import VacuumSector, WaterLoop
from drivers.udc.maps import CIRCUITS
from drivers.udc.protocol import Result
from drivers.udc.registers import RegisterMap
from drivers.udc.simulator.board import TICK_MS, Board, StuckCheck
from drivers.udc.simulator.kernel import Steps

# DO has the three coils. DI has their contacts, the pressure switch and the turbo pump's own alarm.
_ROUGH, _TURBO, _VALVE, _PRESSURE_OK, _PUMP_ALARM = (1 << bit for bit in range(5))
_PRESSURE_HIGH, _PUMP_FAILED, _OVERLOADED = (1 << bit for bit in range(3))
_CROSSOVER_TORR: Final = 0.1  # the turbo pump may start
_OVERLOAD_TORR: Final = 1.0
_OPENING_TORR: Final = 1e-5  # the gate valve may open
_SEQUENCE_LEVEL: Final = 3
_STUCK_READINGS: Final = 8  # 4 s
_COUNTS: Final = 10_000  # of an ADC, for each decade, degree or L/min
# Beyond these, a sensor has lost its cable or its amplifier is at the rail.
_SOUND_TORR: Final = (2e-9, 1e3)
_SOUND_DEGREES: Final = (1, 80)
_SOUND_FLOW: Final = (1, 100)


class _State(IntEnum):
    STOPPED = 0
    ROUGHING = 1
    SPINNING_UP = 2
    RUNNING = 3
    STOPPING = 4


class Vacuum(Board):
    """It starts pumped down, with the valve open."""

    def __init__(self, address: int, layout: RegisterMap, sector: VacuumSector) -> None:
        super().__init__(address, layout)
        self.sector = sector
        self.inputs = sector.adcs
        self._stuck_checks = [StuckCheck(_STUCK_READINGS) for _ in self.inputs]
        self.crg["PUMP"], self.crg["VALVE"], self.crg["STATE"] = 1, 1, _State.RUNNING
        self.ports.do = _ROUGH | _TURBO | _VALVE
        self.kernel.create(0, self._check_interlocks, TICK_MS)
        self.kernel.create(2, self._read_contacts, TICK_MS)
        self.kernel.create(_SEQUENCE_LEVEL, self._sequence, TICK_MS)
        self.kernel.create(5, self._read_gauges, 5 * TICK_MS)

    def wire(self) -> None:
        do, sector = self.ports.do, self.sector
        sector.run(self.elapsed, do & _ROUGH != 0, do & _TURBO != 0, do & _VALVE != 0)
        switches = (
            sector.valve_open * _VALVE | sector.healthy() * _PRESSURE_OK | sector.pump_failed * _PUMP_ALARM
        )
        self.ports.di = do & (_ROUGH | _TURBO) | switches

    def check_write(self, name: str, value: Any) -> Result | None:
        crg = self.crg
        ready = crg["PUMP"] and crg["STATE"] == _State.RUNNING and self.sector.pressure < _OPENING_TORR
        forbidden = {
            "PUMP": crg["FAULTS"] & ~_PRESSURE_HIGH,
            "VALVE": crg["FAULTS"] or crg["DOUBTS"] or not ready,
        }
        return Result.INTERLOCKED if value and forbidden.get(name) else None

    def ordered(self, name: str) -> None:
        if name == "RESET":
            self.crg["FAULTS"] = self._present_faults()
        elif name == "PUMP":
            self.kernel.cancel(_SEQUENCE_LEVEL)
        elif name == "VALVE":
            self._set_valve(self.crg["VALVE"])

    def _set_valve(self, opened: int) -> None:
        self.crg["VALVE"] = opened
        self.ports.do = self.ports.do & ~_VALVE | opened * _VALVE

    def _present_faults(self) -> int:
        di = self.ports.di
        high = not di & _PRESSURE_OK and self.crg["STATE"] == _State.RUNNING
        overloaded = self.ports.do & _TURBO != 0 and self.sector.pressure > _OVERLOAD_TORR
        return high * _PRESSURE_HIGH | (di & _PUMP_ALARM != 0) * _PUMP_FAILED | overloaded * _OVERLOADED

    def _check_interlocks(self) -> None:
        if faults := self._present_faults():
            self.crg["FAULTS"] |= faults
            self._set_valve(0)
            if faults & ~_PRESSURE_HIGH and self.crg["PUMP"]:
                self.crg["PUMP"] = 0
                self.kernel.cancel(_SEQUENCE_LEVEL)

    def _read_contacts(self) -> None:
        crg, di = self.crg, self.ports.di
        crg["ROUGH_RB"], crg["VALVE_RB"], crg["RELAY"] = (
            di & _ROUGH != 0,
            di & _VALVE != 0,
            di & _PRESSURE_OK != 0,
        )

    def _read_gauges(self) -> None:
        doubts = 0
        for bit, (name, torr) in enumerate(zip(("PRES", "FORE_PRES"), self.sector.gauges(), strict=True)):
            self.crg[name] = float(f"{torr:.2e}")
            is_stuck = self._stuck_checks[bit].is_stuck(round(math.log10(torr) * _COUNTS))
            doubts |= (is_stuck or not _SOUND_TORR[0] < torr < _SOUND_TORR[1]) << bit
        self.crg["DOUBTS"] = doubts
        self.crg["TURBO_RB"] = round(100 * self.sector.turbo_speed)

    def _sequence(self) -> Steps | None:
        if self.crg["PUMP"]:
            return None if self.crg["STATE"] == _State.RUNNING else self._start()
        return None if self.crg["STATE"] == _State.STOPPED else self._stop()

    def _start(self) -> Steps:
        self.crg["STATE"] = _State.ROUGHING
        self.ports.do |= _ROUGH
        yield from self.until(lambda: self.sector.pressure < _CROSSOVER_TORR)
        self.crg["STATE"] = _State.SPINNING_UP
        self.ports.do |= _TURBO
        yield from self.until(lambda: self.sector.turbo_speed > 0.9 and self.sector.pressure < _OPENING_TORR)
        self.crg["STATE"] = _State.RUNNING

    def _stop(self) -> Steps:
        self.crg["STATE"] = _State.STOPPING
        self._set_valve(0)
        yield from self.until(lambda: not self.ports.di & _VALVE)
        self.ports.do &= ~_TURBO
        yield from self.until(lambda: self.sector.turbo_speed < 0.2)
        self.ports.do &= ~_ROUGH
        self.crg["STATE"] = _State.STOPPED


class Cooling(Board):
    """DI 0-3 are the flow switches, and 4-7 the thermostats."""

    def __init__(self, address: int, layout: RegisterMap, loop: WaterLoop) -> None:
        super().__init__(address, layout)
        self.loop = loop
        self.inputs = [*loop.thermometers, *loop.flow_meters]
        self._stuck_checks = [StuckCheck(_STUCK_READINGS) for _ in self.inputs]
        self.kernel.create(0, self._check_interlocks, TICK_MS)
        self.kernel.create(5, self._acquire, 5 * TICK_MS)

    def wire(self) -> None:
        self.loop.run(self.elapsed)
        self.ports.di = self.loop.switches

    def ordered(self, name: str) -> None:
        self.crg["FAULTS"] = self.ports.di

    def _check_interlocks(self) -> None:
        self.crg["FAULTS"] |= self.ports.di
        self.crg["RELAY"] = not self.ports.di

    def _acquire(self) -> None:
        """No flow is believed if the flow switch agrees."""
        doubts = 0
        for circuit, (temperature, flow) in enumerate(self.loop.meters()):
            self.crg[f"C{circuit + 1}:TEMP"], self.crg[f"C{circuit + 1}:FLOW"] = temperature, max(0.0, flow)
            flows = (-math.inf, _SOUND_FLOW[1]) if self.ports.di >> circuit & 1 else _SOUND_FLOW
            for bit, value, (low, high) in (
                (circuit, temperature, _SOUND_DEGREES),
                (CIRCUITS + circuit, flow, flows),
            ):
                is_stuck = self._stuck_checks[bit].is_stuck(round(value * _COUNTS))
                doubts |= (is_stuck or not low < value < high) << bit
        self.crg["DOUBTS"] = doubts
