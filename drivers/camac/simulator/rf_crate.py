"""The crate of one RF unit, wired to the plant."""

import math
import random
from collections.abc import Callable
from typing import Final

from drivers.camac import wiring
from drivers.camac.modules import ADC_CHANNELS, BIPOLAR, UNIPOLAR
from drivers.camac.simulator.crate import Crate
from drivers.camac.simulator.modules import Adc, Module, PulseTrainGenerator, StatusInput, StatusOutput
from drivers.plant.clock import PlantClock
from drivers.plant.imperfections import AnalogInput
from drivers.plant.rf.sensors import sensors
from drivers.plant.rf.unit import RfUnit

_FULL_SCALE_VOLTS: Final = 10.0
_LONGEST_STEP: Final = 0.25
_LONGEST_GAP: Final = 10.0  # what is made up for after the process was held up
_NOISE_VOLTS: Final = {
    wiring.SignalScale.DECADES: 0.004,
    wiring.SignalScale.SQUARE: 0.0005,
    wiring.SignalScale.LINEAR: 0.002,
}


class RfCrate(Crate):
    """A simulated crate whose modules read and drive a model of an RF unit."""

    def __init__(
        self,
        unit: RfUnit,
        clock: PlantClock,
        rng: random.Random,
        now: float,
        adc_rng: random.Random | None = None,
    ) -> None:
        """The errors of the ADCs are drawn from `adc_rng`, or else from `rng`."""
        self.unit = unit
        self.inputs = {
            signal.name: AnalogInput(adc_rng or rng, _FULL_SCALE_VOLTS) for signal in wiring.SIGNALS
        }
        self.level = PulseTrainGenerator(UNIPOLAR)
        self.phase = PulseTrainGenerator(BIPOLAR)
        self._clock = clock
        self._now = now
        words = (lambda: unit.status, lambda: unit.latched, lambda: unit.present, lambda: unit.first)
        modules: dict[int, Module] = {
            wiring.STATUS_INPUT: StatusInput(words),
            wiring.STATUS_OUTPUT: StatusOutput(unit.press),
            wiring.LEVEL_PTG: self.level,
            wiring.PHASE_PTG: self.phase,
        }
        inputs = self._inputs(rng)
        for station, start in enumerate(range(0, len(inputs), ADC_CHANNELS), wiring.FIRST_ADC):
            modules[station] = Adc(inputs[start : start + ADC_CHANNELS])
        super().__init__(modules, rng)

    def _inputs(self, rng: random.Random) -> list[Callable[[], float]]:
        values = sensors(self.unit)
        references: dict[str, Callable[[], float]] = {
            "reference_mv": lambda: self.level.volts(self._now),
            "phase_reference_deg": lambda: self.phase.volts(self._now),
        }

        def transducer(signal: wiring.Signal) -> Callable[[], float]:
            value, noise = values[signal.name], 2 * _NOISE_VOLTS[signal.scale]
            return lambda: signal.volts(value()) + noise * (rng.random() - 0.5)

        def converted(signal: wiring.Signal) -> Callable[[], float]:
            convert, volts = (
                self.inputs[signal.name].convert,
                references.get(signal.name) or transducer(signal),
            )
            return lambda: convert(volts())

        return [converted(signal) for signal in wiring.SIGNALS]

    def advance(self, now: float) -> None:
        gap = min(now - self._now, _LONGEST_GAP)
        if gap <= 0:
            return
        steps = math.ceil(gap / _LONGEST_STEP)
        for left in reversed(range(steps)):
            reference = self.level.volts(now - gap * left / steps) * wiring.MV_PER_VOLT
            self.unit.advance(gap / steps, self._clock.speed, reference)
        self.unit.phase = self.phase.volts(now) * wiring.DEGREES_PER_VOLT
        self._now = now
