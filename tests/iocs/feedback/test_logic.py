from dataclasses import replace

import numpy as np
import pytest

from drivers.plant.linac.beam import Beam
from drivers.plant.linac.detectors import Detectors
from drivers.plant.linac.lattice import MONITORS, Destination
from iocs.bpm.project import project_of
from iocs.bpm.signals import READ, Calibration
from iocs.feedback import logic
from iocs.feedback.logic import Actuators, MeasurementError, Sample, Settings, State
from iocsuite.facility.file import Facility

SETTINGS = Settings(np.array([0.0, 1.0]), tolerance=0.03, gain=0.5, step=10)
RESPONSE = np.array([[2.0, 0.0], [2.0, 1.0]])
FREE = Actuators(np.array([1.0, 1.0]), np.full(2, -5), np.full(2, 5))


def sample(x, has_beam=True):
    return Sample(np.array([x]), has_beam)


def test_a_wild_shot_does_not_count():
    assert logic.observe([sample(1), sample(9), sample(1.2), sample(0, False), sample(1.1)]) == [1.15]


@pytest.mark.parametrize(
    ("last", "state"), [([sample(0, False)], State.NO_BEAM), ([sample(np.nan), sample(1)], State.BAD_BPM)]
)
def test_reasons_to_hold_still(last, state):
    assert logic.observe([sample(1)] * 5 + last) is state
    assert logic.observe([]) is State.NO_BEAM


def test_gain_step_limit_deadband_and_actuator_limit():
    beam = np.array([2.0, 1.0])
    assert logic.correct(beam, SETTINGS, RESPONSE, FREE).tolist() == [0.5, 2]
    assert logic.correct(beam, replace(SETTINGS, step=0.5), RESPONSE, FREE).tolist() == [0.75, 1.5]
    assert logic.correct(np.array([0.014, 0.986]), SETTINGS, RESPONSE, FREE) is State.HOLDING
    assert logic.correct(beam, SETTINGS, RESPONSE, replace(FREE, high=np.full(2, 1.9))) is State.AT_LIMIT


def test_an_orbit_is_settled_within_twice_its_tolerance():
    assert [logic.is_settled(np.array([x, 1]), SETTINGS) for x in (0.059, -0.061)] == [True, False]


def test_measuring_the_response():
    seen = [RESPONSE @ values + 7 for values in logic.probes(FREE, 0.5)]
    assert logic.response_from(seen, 0.5) == pytest.approx(RESPONSE)
    with pytest.raises(MeasurementError, match="does not respond"):
        logic.response_from([np.ones(2) * values.sum() for values in logic.probes(FREE, 0.5)], 0.5)
    with pytest.raises(MeasurementError, match="limit"):
        logic.probes(FREE, 4.5)


class Machine:
    """The built-in loops on the beam model, through the detectors and the IOC's calibration."""

    def __init__(self, destination):
        facility = Facility.read(None)
        bpm, self.loops = facility.config("bpm"), facility.config("feedback").loops
        self.beam, self.phase, self.now = Beam(np.random.default_rng(3)), 0.0, 0.0
        self.beam.destination, self.beam.ecs_phase = destination, lambda: self.phase
        losses = {name: monitor.feedthrough for name, monitor in bpm.monitors.items()}
        self.detectors = Detectors(losses, np.random.default_rng(4))
        self.calibration = Calibration(bpm, project_of(bpm, None))
        self.responses = {}

    def look(self, *names):
        shots = self.beam.fire(np.full(5, self.now))
        signals = self.calibration.signals(self.detectors.words(shots), np.full((5, 47), READ))
        planes, bpms = columns(self.loops[name] for name in names)
        has_beam = (self.calibration.layout.charge(signals[:, bpms, 7]) > 0.1).all(axis=1)
        return logic.observe([*map(Sample, signals[:, bpms, 4 + planes], has_beam)])

    def actuators(self, name):
        values = [self.phase] if name == "ENERGY" else [self.beam.amps[each] for each in self.supplies(name)]
        return Actuators(np.array(values), -5, 5)

    def supplies(self, name):
        return [drive.setpoint.split(":")[1] for drive in self.loops[name].drives]

    def move(self, name, values):
        if name == "ENERGY":
            self.phase = values[0]
        else:
            self.beam.amps |= zip(self.supplies(name), values, strict=True)

    def measure(self, name):
        start, size = self.actuators(name), self.loops[name].probe
        seen = [self.move(name, values) or self.look(name) for values in logic.probes(start, size)]
        self.move(name, start.values)
        self.responses[name] = logic.response_from(seen, size)

    def settings(self, name):
        loop = self.loops[name]
        return Settings(np.zeros(len(loop.readings)), loop.tolerance, loop.gain, loop.step)

    def cycle(self, name):
        seen = self.look(name, "MATCH") if name == "ENERGY" else self.look(name)
        if name != "ENERGY" or logic.is_settled(seen[1:], self.settings("MATCH")):
            count = len(self.responses[name])
            values = logic.correct(
                seen[:count], self.settings(name), self.responses[name], self.actuators(name)
            )
            if not isinstance(values, State):
                self.move(name, values)


def columns(loops):
    readings = [reading for loop in loops for reading in loop.readings]
    return np.array(
        [("XY".index(plane), list(MONITORS).index(bpm.split(":")[2])) for bpm, plane in readings]
    ).T


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize(
    ("destination", "last"), [(Destination.BOOSTER, "ENERGY"), (Destination.NEWSUBARU, "BT")]
)
def test_a_day_of_drift(destination, last, feedback):
    """With the thesis's cycle of five minutes. The true beam is judged just before each correction."""
    machine, names, day = Machine(destination), ("INJ", "MATCH", last), []
    for name in names:
        machine.measure(name)
    for machine.now in np.arange(0, 86_400, 300):
        day.append(machine.beam.fire(np.full(5, machine.now)))
        for name in names if feedback else ():
            machine.cycle(name)
    positions = np.concatenate([shots.position for shots in day], axis=1)
    for section in set(names) - {"ENERGY"}:
        planes, bpms = columns([machine.loops[section]])
        worst = np.sqrt(np.mean(positions[planes, :, bpms] ** 2, axis=1)).max()
        assert worst < 0.030 if feedback else worst > 0.060
    if last == "ENERGY":
        energy = np.sqrt(np.mean([shots.energy**2 for shots in day]))
        assert energy < 0.0002 if feedback else energy > 0.0004
