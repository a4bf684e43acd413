"""The firmware of the beam diagnostics: current multiplexers, profile monitors and the main probe."""

import random
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, Final

from drivers.plant.imperfections import AnalogInput
from drivers.udc.maps import ADC_FULL, CHANNELS, MULTIPLEXERS
from drivers.udc.protocol import SCAN_POINT, Result
from drivers.udc.registers import RegisterMap
from drivers.udc.simulator.board import TICK_MS, Board, StuckCheck
from drivers.udc.simulator.drive import SteppingAxis
from drivers.udc.simulator.kernel import Compute, Steps, Wait

_NOISE_NA: Final = 0.01
_CONVERSION_MS: Final = 2
_SCAN_LEVEL: Final = 3


class _CurrentInput(AnalogInput):
    """An ADC that resolves 1 nA at unit gain. The firmware reports one that sticks as saturated, never as safe."""

    def __init__(self, rng: random.Random) -> None:
        super().__init__(rng, ADC_FULL, errors=0.2)
        self._stuck_check = StuckCheck()

    def digitise(self, current: float, gain: int) -> int:
        counts = round(self.convert(self._rng.gauss(current, _NOISE_NA) * 10**gain))
        return ADC_FULL if self._stuck_check.is_stuck(counts) else max(-ADC_FULL, min(ADC_FULL, counts))


class Currents(Board):
    """DO 0-2 select a channel of all four multiplexers, and PIO 0-7 set their gains."""

    def __init__(
        self, address: int, layout: RegisterMap, inputs: Sequence[Callable[[], float]], rng: random.Random
    ) -> None:
        super().__init__(address, layout)
        self._sources = inputs
        self._adcs = [_CurrentInput(rng) for _ in inputs]
        self.inputs = [*self._adcs]
        self.ports.direction = 0xFF
        self.kernel.create(2, self._acquire, TICK_MS)

    def _acquire(self) -> Steps:
        gains = [self.crg[f"MUX{mux + 1}:GAIN_SP"] for mux in range(MULTIPLEXERS)]
        self.ports.pio_out = sum(gain << 2 * mux for mux, gain in enumerate(gains))
        readings = {f"MUX{mux + 1}:GAIN_RB": gain for mux, gain in enumerate(gains)}
        for channel in range(CHANNELS):
            self.ports.do = channel
            yield Compute(_CONVERSION_MS)
            for mux, gain in enumerate(gains):
                index = mux * CHANNELS + channel
                counts = self._adcs[index].digitise(self._sources[index](), gain)
                self.ports.di = counts & 0xFFFF
                readings[f"MUX{mux + 1}:CH{channel + 1}"] = counts
        for name, value in readings.items():  # together, so that no poll finds counts beside another gain
            self.crg[name] = value


class _State(IntEnum):
    IDLE = 0
    MOVING = 1
    SCANNING = 2
    RETURNING = 3


class Scanner(Board):
    """A profile monitor or, if its map has MODE, a probe. It parks at the low limit, out of the beam."""

    def __init__(
        self, address: int, layout: RegisterMap, axis: SteppingAxis, current_at: Callable[[float], float],
        rng: random.Random,
    ) -> None:  # fmt: skip
        travel = axis.carriage.travel
        super().__init__(address, layout, travel)
        self.axis = axis
        self._current_at = current_at
        self._adc = _CurrentInput(rng)
        self.inputs = [self._adc]
        self._is_probe = "MODE" in layout.by_name
        self._scan_wanted = False
        self._points: list[bytes] = []
        self._marks: list[float] = []  # the positions still to measure, the next one last
        self.crg["END_SP"], self.crg["SPEED_SP"] = travel, max(0.01, min(200, travel / 4))
        self.crg["POINTS_SP"] = 500 if self._is_probe else 200
        self.crg["GAIN_SP"] = 1
        self.kernel.create(2, self._drive, TICK_MS)
        self.kernel.create(_SCAN_LEVEL, lambda: self._scan() if self._scan_wanted else None, TICK_MS)
        self.kernel.create(4, self._acquire, TICK_MS)

    def check_write(self, name: str, value: Any) -> Result | None:
        manual = self._is_probe and self.crg["MODE"]
        refused = {"SCAN": manual or self._scan_wanted, "POS_SP": not manual, "MODE": self._scan_wanted}
        return Result.NOT_NOW if refused.get(name) else None

    def ordered(self, name: str) -> None:
        if name == "SCAN":
            self._scan_wanted, self.crg["STATE"] = True, _State.MOVING
        elif name == "POS_SP":
            self.axis.target, self.crg["STATE"] = self.crg[name], _State.MOVING
        elif name in ("STOP", "MODE"):
            self.restarted()

    def restarted(self) -> None:
        self.kernel.cancel(_SCAN_LEVEL)
        self._scan_wanted, self._marks, self.axis.target = False, [], None
        if self._is_probe:
            self.crg["POS_SP"] = self.axis.position

    def _measure(self, position: float) -> float:
        gain = self.crg["GAIN_SP"]
        return float(self._adc.digitise(self._current_at(position), gain) / 10**gain)

    def _drive(self) -> None:
        """A tick covers many points, so the motion is cut at each for its measurement."""
        axis, reach = self.axis, self.crg["SPEED_SP"] * self.elapsed
        while self._marks and (distance := abs(self._marks[-1] - axis.position)) <= reach:
            axis.target = self._marks.pop()
            axis.run(distance + 1)
            reach -= distance
            current = self._measure(axis.carriage.position)
            self._points.append(SCAN_POINT.pack(round(axis.position * 1000), round(current * 1000)))
        if self._marks:
            axis.target = self._marks[-1]
        axis.run(reach)

    def _go(self, position: float) -> Steps:
        self.axis.target = position
        return self.until(lambda: self.axis.target is None)

    def _scan(self) -> Steps:
        crg = self.crg
        start, end, count = crg["START_SP"], crg["END_SP"], crg["POINTS_SP"]
        yield from self._go(start)
        crg["STATE"] = _State.SCANNING
        self._points, self._marks = [], [end + (start - end) * index / (count - 1) for index in range(count)]
        while self._marks:
            yield Wait(TICK_MS)
        self.sram[: count * SCAN_POINT.size] = b"".join(self._points)
        crg["POINTS_RB"], crg["SCANS"] = count, crg["SCANS"] % 0xFFFF + 1
        crg["STATE"] = _State.RETURNING
        yield from self._go(0)
        self._scan_wanted = False

    def _acquire(self) -> None:
        crg, axis = self.crg, self.axis
        crg["POS_RB"] = axis.position
        crg["CURRENT"] = self._measure(axis.carriage.position)
        crg["LIMIT"] = self.ports.di = axis.limit
        self.ports.do = axis.direction
        if not self._scan_wanted and axis.target is None:
            crg["STATE"] = _State.IDLE
