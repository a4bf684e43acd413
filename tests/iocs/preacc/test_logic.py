"""The ground station's logic against a simulated station, through real bytes and on a clock of our own."""

import contextlib
import itertools
import random
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.lightlink import memory
from drivers.lightlink.descriptors import CHANNELS, DOME
from drivers.lightlink.protocol import CYCLE_SECONDS, Poll, ReplyReader, Set, answers, encode
from drivers.lightlink.simulator.server import Fibre
from drivers.lightlink.simulator.station import Station
from drivers.link import LinkError
from iocs.preacc.logic import MAX_WAITING, StationControl

ARC, DELAY = 1, 17


class WatchedStation(Station):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.applied = []

    def apply(self, setting):
        self.applied.append((setting.address, setting.data))
        super().apply(setting)


class Rig:
    def __init__(self, seed=0):
        self.now, self.volts = 0.0, 0.0
        self.dome = WatchedStation(lambda: ([self.volts] * 16, 0), random.Random(seed))
        self.up, self.down = Fibre(random.Random(seed + 1)), Fibre(random.Random(seed + 2))
        self.rng, self.lateness, self.in_transit = random.Random(seed + 3), 0.0, b""
        self.before_command = lambda command: None
        self.tags, self.reader, self.kept = itertools.count(), ReplyReader(), b""
        self.start_ground()

    def start_ground(self):
        self.listener = Mock(record=lambda outputs: setattr(self, "kept", outputs), pool=id, settings=id)
        self.control = StationControl(CHANNELS[DOME], self.listener, lambda: self.now, self.kept)
        self.run(1)

    def exchange(self, command):
        self.before_command(command)
        tag = next(self.tags) & 0xFFFF
        self.in_transit += self.down.carry(self.dome.receive(self.up.carry(encode(tag, command)), self.now))
        if self.rng.random() >= self.lateness:
            arrived, self.in_transit = self.in_transit, b""
            for echo, reply in self.reader.read(arrived):
                if echo == tag and answers(reply, command):
                    return reply
        self.reader.restart()
        return "no reply"

    def run(self, cycles, seconds=CYCLE_SECONDS):
        for _ in range(cycles):
            self.now += seconds
            conversation, reply = self.control.cycle(), None
            with contextlib.suppress(StopIteration):
                while True:
                    reply = self.exchange(conversation.send(reply))

    def run_until(self, condition, seconds=CYCLE_SECONDS):
        for _ in range(5000):
            if condition():
                return
            self.run(1, seconds)
        pytest.fail("it never happened")

    def spoil(self, loss, noise, lateness):
        self.up.loss = self.down.loss = loss
        self.up.noise = self.down.noise = noise
        self.lateness = lateness

    def notes(self):
        return [call.args[0] for call in self.listener.note.call_args_list]


def write(order):
    told = []
    order.when_ended(told.append)
    return told


@pytest.fixture
def rig():
    rig = Rig()
    rig.control.set(ARC, 400)
    rig.control.set(DELAY, 50_000)
    rig.run(1)
    rig.dome.applied.clear()
    return rig


def held(rig):
    return rig.dome.outputs.counts(ARC), rig.dome.outputs.counts(DELAY)


channels = st.sampled_from([1, 2, 17])
orders = st.one_of(
    st.tuples(st.just("set"), channels, st.integers(0, 2047)),
    st.tuples(st.just("knob"), channels, st.integers(-700, 700)),
    st.sampled_from([("switch", 1, True), ("switch", 8, False)]),
    st.tuples(st.just("wait"), st.just(0), st.integers(1, 4)),
)
lines = st.tuples(
    st.sampled_from([0, 0.1, 0.4]), st.sampled_from([0, 0.005, 0.02]), st.sampled_from([0, 0.3])
)


def give(rig, script, between=lambda: None):
    """Returns the writes that the script means, worked out apart from the logic, and each order's write."""
    values, meant, writes = {1: 0, 2: 0, 17: 0}, [], []
    for kind, channel, value in script:
        if kind == "wait":
            between()
            rig.run(value, seconds=0)
        elif kind == "switch":
            writes.append(write(rig.control.switch(channel, value)))
            meant.append((0x8073 + channel, bytes([value])))
        else:
            top, scale = (0xFFFF, 1) if channel == 17 else (2047, 16)
            values[channel] = value if kind == "set" else max(0, min(top, values[channel] + value))
            writes.append(write((rig.control.set if kind == "set" else rig.control.adjust)(channel, value)))
            meant.append((0x803E + 2 * channel, (values[channel] * scale).to_bytes(2)))
    return meant, writes


@given(st.lists(orders, min_size=5, max_size=40), lines, st.integers(0, 2**32))
def test_over_a_bad_line_every_order_is_applied_once_and_in_order(script, line, seed):
    rig = Rig(seed)
    rig.spoil(*line)
    meant, writes = give(rig, script)
    rig.run_until(lambda: all(writes), seconds=0)  # time stands still, so contact is never given up
    rig.run(10, seconds=0)
    assert rig.dome.applied == meant
    assert writes == [[None]] * len(meant)


@given(st.lists(st.integers(-20, 20), min_size=1, max_size=20), lines, st.integers(0, 2**32))
def test_over_a_bad_line_each_press_in_the_dome_counts_once_and_in_order(steps, line, seed):
    rig = Rig(seed)
    rig.spoil(*line)
    rig.control.set(DELAY, 1000)
    for step in steps:
        assert rig.dome.press(DELAY, step, rig.now)
    rig.run_until(lambda: len(rig.dome.applied) > len(steps), seconds=0)
    rig.run(30, seconds=0)
    assert [int.from_bytes(data) for _, data in rig.dome.applied] == list(
        itertools.accumulate([1000, *steps])
    )


@given(st.lists(orders, min_size=5, max_size=30), lines, st.integers(0, 2**32))
def test_arc_downs_among_the_orders_leave_the_settings_as_they_were_meant(script, line, seed):
    rig = Rig(seed)
    rig.spoil(*line)
    meant, writes = give(rig, script, between=lambda: rig.dome.reset(rig.now - 1))
    rig.run_until(lambda: all(writes), seconds=0)
    rig.spoil(0, 0, 0)
    rig.run(25)
    expected = memory.Outputs(bytes(52) + b"\1" * 8)
    for address, data in meant:
        expected.store(address, data)
    assert bytes(rig.dome.outputs) == bytes(expected)
    assert writes == [[None]] * len(meant)


@given(st.integers(0, 2**32))
def test_no_damaged_pool_reaches_the_records(seed):
    rig = Rig(seed)
    rig.volts, pools = 2.5, []
    rig.listener.pool = pools.append
    rig.spoil(0, 0.02, 0)
    rig.run(60, seconds=0)
    assert rig.reader.framing_errors
    assert {(pool.readings, pool.status, pool.request) for pool in pools} == {((0x2000,) * 16, 0, None)}
    assert rig.dome.applied == []


def test_readings_are_the_last_8_pulses_every_12():
    rig = Rig()
    for pulse in range(1, 25):
        rig.volts = pulse * 10 / 2048
        rig.run(1)
    assert [call.args[0][0] for call in rig.listener.averages.call_args_list] == [0, 8.5, 20.5]


def test_a_reset_dome_asks_for_each_setting_by_a_zero_increment(rig):
    rig.dome.reset(rig.now - 1)
    assert held(rig) == (0, 0)
    request = rig.exchange(Poll()).request
    assert (request.channel, request.increment) == (26, 0)
    rig.run(25)
    assert held(rig) == (400, 50_000)
    assert len(rig.dome.applied) == 20
    assert rig.notes()[-2:] == ["was reset", "settings restored"]


@pytest.mark.parametrize("kept", [True, False])
def test_a_ground_restart_sends_nothing(rig, kept):
    rig.kept = rig.kept if kept else b""
    rig.start_ground()
    rig.run(30)
    assert rig.dome.applied == []
    assert rig.control.wanted.counts(ARC) == 400


@pytest.mark.parametrize("cycles", [0, 15])
def test_a_ground_restart_before_or_during_a_restore_still_restores(rig, cycles):
    rig.dome.reset(rig.now - 1)
    rig.run(cycles)
    rig.start_ground()
    rig.run(25)
    assert held(rig) == (400, 50_000)


def test_power_on_zeroes_the_dacs_and_a_knob_turn_under_way_cannot_bring_the_old_value_back(rig):
    def cycle_power(command):
        if isinstance(command, Set):
            rig.dome.set_power(False, rig.now - 1)
            rig.dome.set_power(True, rig.now - 1)

    rig.before_command = cycle_power
    told = write(rig.control.adjust(ARC, 1))
    rig.run(30)
    assert told == ["the station started from power-on"]
    assert held(rig) == (0, 0)
    assert rig.control.wanted.counts(ARC) == 0


def test_a_reset_without_the_word_in_memory_is_a_power_on(rig):
    rig.control.load(memory.WARM_WORD, b"\0\0")
    rig.run(1)
    rig.dome.reset(rig.now)
    rig.run(40)
    assert held(rig) == (0, 0)
    assert "has started from power-on" in rig.notes()


@pytest.mark.parametrize(("fibre", "outcome"), [("up", 400), ("down", 405)])
def test_after_an_outage_nothing_is_replayed_and_the_truth_is_adopted(rig, fibre, outcome):
    getattr(rig, fibre).cut = True
    writes = [write(rig.control.adjust(ARC, 5)) for _ in range(2)]
    rig.run(40)
    assert writes == [["no reply"]] * 2
    with pytest.raises(LinkError, match="no contact"):
        rig.control.set(ARC, 1)
    getattr(rig, fibre).cut = False
    rig.run(20)
    assert rig.dome.outputs.counts(ARC) == rig.control.wanted.counts(ARC) == outcome


def test_a_press_that_the_ground_station_missed_does_not_act_later(rig):
    assert rig.dome.press(ARC, 5, rig.now)
    rig.now += 60
    assert not rig.dome.press(ARC, 5, rig.now)
    rig.start_ground()
    rig.run(5)
    assert rig.dome.applied == []


@pytest.mark.parametrize("fibre", ["up", "down"])
def test_off_takes_the_place_of_an_on_that_is_being_repeated(rig, fibre):
    rig.control.switch(ARC, False)
    rig.run(1)
    getattr(rig, fibre).cut = True
    on = write(rig.control.switch(ARC, True))
    rig.run(3)
    off = write(rig.control.switch(ARC, False))
    rig.dome.applied.clear()
    getattr(rig, fibre).cut = False
    rig.run(3)
    assert (on, off) == (["a later order came: ARC off"], [None])
    assert set(rig.dome.applied) == {(0x8074, b"\0")}


@pytest.mark.parametrize(("address", "data"), [(0x8040, b"\x10\0"), (0x8074, b"\0"), (0x0200, b"hi")])
def test_an_order_that_is_acknowledged_and_ignored_fails(rig, address, data):
    rig.dome.faults.ignores_orders = True
    told = write(rig.control.load(address, data))
    rig.run(2)
    assert told == ["the station did not act on it"]
    assert bytes(rig.control.wanted) == rig.kept == bytes(rig.dome.outputs)


def test_an_order_whose_reply_is_lost_acts_once(rig):
    rig.dome.faults.loses_replies = True
    told = write(rig.control.adjust(ARC, 5))
    rig.run(3)
    assert (told, held(rig), len(rig.dome.applied)) == ([None], (405, 50_000), 1)


def test_a_station_that_answers_while_it_hangs_is_lost_until_it_runs(rig):
    rig.dome.faults.hung = True
    rig.run(25)
    rig.listener.lost.assert_called_with("its program hangs")
    assert not rig.control.online
    rig.dome.faults.hung = False
    rig.run(1)
    assert rig.control.online


def test_pools_do_not_count_for_long_while_the_life_counter_cannot_be_read(rig):
    rig.before_command = lambda command: setattr(rig.up, "cut", not isinstance(command, Poll))
    rig.run(50)
    rig.listener.lost.assert_called_with("no sign of life")


def test_the_queue_has_a_limit(rig):
    for _ in range(MAX_WAITING):
        rig.control.adjust(DELAY, 1)
    with pytest.raises(LinkError, match="1000 orders"):
        rig.control.adjust(DELAY, 1)
    rig.run(40)
    assert held(rig) == (400, 51_000)
