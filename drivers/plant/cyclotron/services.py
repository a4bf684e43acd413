"""Vacuum and cooling water."""

import math
import random
from typing import Final

from drivers.plant.imperfections import AnalogInput

_ATMOSPHERE: Final = 760.0
_ROUGH_TORR: Final = 0.02
_BASE_TORR: Final = 2e-8
_LEAK_TORR: Final = 2e-3
_SWITCH_TORR: Final = 1e-4
_LOWEST_TORR: Final = 1e-9  # of a gauge, whose output is logarithmic
_DECADES: Final = 12

_CIRCUITS: Final = 4
_FLOW: Final = 60.0  # L/min
_LOW_FLOW: Final = 30.0
_HOT: Final = 50.0  # °C


def _relax(value: float, goal: float, seconds: float, time_constant: float) -> float:
    return goal + (value - goal) * math.exp(-seconds / time_constant)


class VacuumSector:
    """A chamber with a roughing pump and a turbo pump. A pressure switch is wired to its gate valve."""

    def __init__(self, rng: random.Random) -> None:
        self.leaking = self.pump_failed = False
        self.pressure = _BASE_TORR
        self.turbo_speed = 1.0
        self.valve_open = True
        self._foreline = _ROUGH_TORR
        self.adcs = [AnalogInput(rng, _DECADES, 0.001 / _DECADES, errors=0.2) for _ in range(2)]

    def healthy(self) -> bool:
        return self.pressure < _SWITCH_TORR

    def run(self, seconds: float, rough: bool, turbo: bool, valve: bool) -> None:
        self.turbo_speed = _relax(self.turbo_speed, turbo and not self.pump_failed, seconds, 5)
        goal = _ROUGH_TORR if rough else _ATMOSPHERE
        self._foreline = math.exp(
            _relax(math.log(self._foreline), math.log(goal), seconds, 4 if rough else 120)
        )
        goal = self._foreline * (_BASE_TORR / _ROUGH_TORR) ** self.turbo_speed + self.leaking * _LEAK_TORR
        self.pressure = math.exp(_relax(math.log(self.pressure), math.log(goal), seconds, 1.5))
        self.valve_open = valve and self.healthy()

    def gauges(self) -> tuple[float, float]:
        """Torr in the chamber and in the foreline."""
        chamber, foreline = (
            _LOWEST_TORR * 10 ** adc.convert(math.log10(torr / _LOWEST_TORR))
            for adc, torr in zip(self.adcs, (self.pressure, self._foreline), strict=True)
        )
        return chamber, foreline


class WaterLoop:
    """Four circuits, each with a flow switch and a thermostat. A blockage is in the first."""

    def __init__(self, rng: random.Random) -> None:
        self.blocked = self.chiller_failed = False
        self.switches = 0  # bits 0-3: flow low; 4-7: too hot
        self._flows = [_FLOW] * _CIRCUITS
        self._temperatures = [self._settled(circuit) for circuit in range(_CIRCUITS)]
        self.thermometers = [AnalogInput(rng, 80, 0.03 / 80) for _ in range(_CIRCUITS)]
        self.flow_meters = [AnalogInput(rng, 100, 0.08 / 100) for _ in range(_CIRCUITS)]

    def healthy(self) -> bool:
        return not self.switches

    def _settled(self, circuit: int) -> float:
        return (55 if self.chiller_failed else 22) + (4 + circuit) * _FLOW / self._flows[circuit]

    def run(self, seconds: float) -> None:
        self._flows[0] = _relax(self._flows[0], _FLOW / 4 if self.blocked else _FLOW, seconds, 0.5)
        self.switches = 0
        for circuit, flow in enumerate(self._flows):
            temperature = _relax(self._temperatures[circuit], self._settled(circuit), seconds, 8)
            self._temperatures[circuit] = temperature
            self.switches |= ((flow < _LOW_FLOW) | (temperature > _HOT) << _CIRCUITS) << circuit

    def meters(self) -> list[tuple[float, float]]:
        """°C and L/min of each circuit. Noise can take a flow below zero."""
        return [
            (self.thermometers[circuit].convert(t), self.flow_meters[circuit].convert(flow))
            for circuit, (t, flow) in enumerate(zip(self._temperatures, self._flows, strict=True))
        ]
