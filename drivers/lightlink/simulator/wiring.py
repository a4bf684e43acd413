"""The cables between the two stations' cards and the machine."""

import random
from collections.abc import Sequence
from functools import partial

from drivers.lightlink.descriptors import CHANNELS, FIRST_FLAG, FLAGS, PARAMETERS, STATIONS
from drivers.lightlink.memory import ADCS, FULL_SCALE_COUNTS, FULL_SCALE_VOLTS, RELAYS
from drivers.lightlink.simulator.station import Station
from drivers.plant.imperfections import AnalogInput
from drivers.plant.preaccelerator import Preaccelerator

_NOISE_COUNTS = 0.6  # rms


class Wiring:
    """Connects the inputs and outputs of the simulated stations to the model of the machine."""

    def __init__(self, machine: Preaccelerator, rng: random.Random) -> None:
        self._machine = machine
        noise = _NOISE_COUNTS / FULL_SCALE_COUNTS
        self.inputs = {name: [AnalogInput(rng, FULL_SCALE_COUNTS, noise) for _ in ADCS] for name in STATIONS}
        self.stations = {name: Station(partial(self._sample, name), rng) for name in STATIONS}
        self._settable = [(each.key, each) for each in PARAMETERS.values() if each.settable]

    def _settings(self) -> dict[str, float]:
        settings = {}
        for key, each in self._settable:
            outputs = self.stations[each.station].outputs
            settings[key] = outputs.counts(each.channel) * each.step if outputs.is_on(each.channel) else 0.0
        return settings

    def _sample(self, station: str) -> tuple[Sequence[float], int]:
        signals = self._machine.pulse(self._settings())
        channels, outputs = CHANNELS[station], self.stations[station].outputs
        counts = [
            adc.convert(signals[channels[n].key] / channels[n].step)
            for n, adc in zip(ADCS, self.inputs[station], strict=True)
        ]
        supplies = [outputs.is_on(n) and channels[n].key not in self._machine.tripped for n in RELAYS]
        status = sum(on << bit for bit, on in enumerate(supplies))
        for bit, (name, _, _) in enumerate(FLAGS[station], FIRST_FLAG):
            status |= bool(signals[f"{station}:{name}"]) << bit
        return [each * FULL_SCALE_VOLTS / FULL_SCALE_COUNTS for each in counts], status
