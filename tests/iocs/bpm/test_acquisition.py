import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.optvme.protocol import NO_LINK, shot_dtype
from drivers.plant.linac.beam import Beam
from drivers.plant.linac.detectors import Detectors
from iocs.bpm.acquisition import NODE_TIMEOUT, Acquisition
from iocs.bpm.config import BpmConfig
from iocs.bpm.events import EventGenerator
from iocs.bpm.project import project_of
from iocs.bpm.ring import Ring
from iocs.bpm.signals import READ, Calibration
from iocsuite.facility.file import Facility
from tests.support.linac import MemoryFile

CONFIG = BpmConfig(
    nodes={"a": {"bpms": ["A1", "A2"]}, "b": {"bpms": ["B1"]}},
    monitors={"A1": {"cx": 2, "cy": 8, "feedthrough": [0, 10, 0, 0]}},
)
PROJECT = project_of(CONFIG, None)
FAIL, OFF = np.float32(8.88e32), np.float32(-8.88e32)  # Table 2.4


class Rig:
    """Each word is the trigger's count, so a shot shows whose words it was given."""

    def __init__(self, size=500, period_ns=10**6, skew_ns=0):
        self.period_ns, self.skew_ns = period_ns, skew_ns
        self.ring = Ring(size, Calibration(CONFIG, PROJECT))
        self.daq = Acquisition(PROJECT, self.ring, EventGenerator(MemoryFile()))
        self.daq.generator.follow(1)
        for node in self.daq.nodes.values():
            node.online = True

    def report(self, name, counts, now=0.0, state=0):
        counts = np.array(counts)
        frames = np.zeros(len(counts), shot_dtype(len(PROJECT.nodes[name])))
        frames["time_ns"] = 10**18 + counts * self.period_ns + (name == "b") * self.skew_ns
        frames["count"], frames["state"] = counts if name == "a" else counts & 15, state
        frames["words"] = counts[:, None, None]
        self.daq.report(self.daq.nodes[name], frames, now)
        return self.daq.finish(now).tolist()

    def both(self, counts):
        self.report("b", counts)
        return self.report("a", counts)

    def seen_by_b(self):
        shots = self.ring.read(self.ring.after(0, 1000))
        volts = zip(shots["event"].tolist(), shots["signals"][:, 2, 0], strict=True)
        return {event: None if value == FAIL else round(value * 6553.5) for event, value in volts}


def test_the_table_4_2_nodes_give_376_signals():
    config = Facility.read(None).config("bpm")
    project = project_of(config, None)
    assert {name: len(bpms) for name, bpms in project.nodes.items()} == {
        "libpmh0": 4, "libpmh5": 10, "libpmm6": 6, "libpmm20": 12, "libpml3bt": 8, "libpml4bt": 7,
    }  # fmt: skip
    assert len(project.active) == 376


def test_equations_4_1_to_4_4_after_the_feed_through_correction():
    words = np.rint(np.array([[[8, 5, 4, 5]] * 3]) * 6553.5).astype(np.uint16)
    signals = Calibration(CONFIG, PROJECT).signals(words, np.full((1, 3), READ))[0, 0]
    assert signals == pytest.approx([8, 6, 4, 5, 2 * 3, 8 * 5, 4 * 1, 5.75], abs=0.003)


def test_the_built_in_calibration_recovers_the_true_beam():
    config = Facility.read(None).config("bpm")
    calibration = Calibration(config, project_of(config, None))
    beam = Beam(np.random.default_rng(1))
    beam.amps |= {"ST01X": 0.5, "ST02Y": -0.4}
    shots = beam.fire(np.zeros(200))
    losses = {name: each.feedthrough for name, each in config.monitors.items()}
    words = Detectors(losses, np.random.default_rng(2)).words(shots)
    signals = calibration.signals(words, np.full((200, 47), READ))
    errors = np.moveaxis(signals[..., 4:6], -1, 0) - shots.position
    assert np.abs(errors.mean(axis=1)).max() < 0.02
    assert 0.005 < errors.std(axis=1).max() < 0.1 / 6  # the thesis's 0.1 mm at ±3σ
    assert calibration.layout.charge(signals[..., 7]) == pytest.approx(shots.charge, abs=0.03)


@pytest.mark.parametrize("missed", [1, 15, 16, 17, 32, 100])
@pytest.mark.parametrize("skew_ns", [0, -5 * 10**6, 5 * 10**6])
def test_a_node_that_missed_shots_finds_its_number_again(missed, skew_ns):
    rig = Rig(skew_ns=skew_ns)
    gap = range(21, 21 + missed)
    for count in range(1, 150):
        if count not in gap:
            rig.report("b", [count])
        rig.report("a", [count])
    rig.daq.finish(9)
    seen = rig.seen_by_b()
    assert all(seen[count] == (None if count in gap else count) for count in range(1, 140))
    assert rig.daq.nodes["b"].counter.corrections == 1


@given(st.lists(st.tuples(st.integers(1, 40), st.booleans(), st.booleans()), min_size=1, max_size=10))
def test_words_never_land_in_another_shot(batches):
    rig, count, expected = Rig(period_ns=10**8), 0, {}
    for size, b_sees, b_first in batches:
        counts = range(count + 1, (count := count + size) + 1)
        for name in "ba" if b_first else "ab":
            if name == "a" or b_sees:
                rig.report(name, counts)
        expected |= {each: each if b_sees else None for each in counts}
    rig.daq.finish(9)
    assert rig.seen_by_b() == expected
    assert rig.daq.lost == rig.daq.nodes["b"].lost == list(expected.values()).count(None)


def test_a_shot_waits_for_a_slow_node_but_not_for_ever():
    rig = Rig(period_ns=10**9)
    assert rig.report("a", [1]) == []
    assert rig.report("b", [1], NODE_TIMEOUT / 2) == [1]
    assert rig.report("a", [2], 1.0) == []
    assert rig.daq.finish(1.01 + NODE_TIMEOUT).tolist() == [2]
    rig.report("b", [2], 2.0)
    assert rig.seen_by_b() == {1: 1, 2: None}


def test_shots_that_the_master_missed_are_counted():
    rig = Rig(period_ns=10**8)
    rig.report("b", range(1, 10))
    rig.report("a", [1, 2])
    rig.report("a", [8, 9])
    assert (rig.seen_by_b(), rig.daq.lost) == ({1: 1, 2: 2, 8: 8, 9: 9}, 5)


@pytest.mark.parametrize("state", [NO_LINK, 0b0100])
def test_fail_and_off_flags(state):
    rig = Rig(period_ns=10**8)
    rig.daq.enable(1, False)
    rig.both([1])
    rig.report("b", [2], state=state)
    rig.report("a", [2])
    signals = rig.ring.read(np.array([1, 2]))["signals"]
    assert (signals[:, 1] == OFF).all()
    assert (signals[1, 2] == FAIL).all()
    assert (rig.daq.lost, rig.daq.nodes["a"].lost) == (1, 0)


def test_stopping_acquires_nothing_and_loses_nothing():
    rig = Rig(period_ns=10**8)
    for rig.daq.running, counts in ((True, [1]), (False, [2, 3]), (True, [4])):
        rig.both(counts)
    assert (list(rig.seen_by_b()), rig.daq.lost, rig.daq.acquired) == ([1, 4], 0, 2)


def test_the_ring_keeps_its_newest_shots():
    rig = Rig(size=8, period_ns=10**8)
    for count in range(1, 21):
        rig.both([count])
    assert (rig.ring.after(0, 5).tolist(), rig.ring.overwritten) == ([13, 14, 15, 16, 17], 12)
    assert (rig.ring.after(19, 5).tolist(), rig.ring.after(99, 5).tolist()) == ([20], [])
    rig.both([1001])
    assert rig.ring.after(17, 5).tolist() == [18, 19, 20, 1001]


@given(st.lists(st.sampled_from(["shots", "kill", "stop", "power", "lose file"]), max_size=20))
def test_event_numbers_only_rise(happenings):
    file, epoch, count, newest = MemoryFile(), 1, 0, 0
    generator = EventGenerator(file)
    for what in [*happenings, "shots"]:
        if what == "shots":
            generator.follow(epoch)
            offset, _ = generator.number(count + 1, count + 7001)
            assert offset % 16 == 0 and count + 1 + offset > newest
            count += 7001
            newest = count + offset
        elif what == "power":
            epoch, count = epoch + 1, 0
        else:
            if what == "stop":
                generator.close()
            file = MemoryFile() if what == "lose file" else file
            generator = EventGenerator(file)
            if what == "lose file" or not file.content:
                generator.skip_past(newest)
