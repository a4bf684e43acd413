import numpy as np
import pytest

from drivers.cec.protocol import ErrorCode, Message, Trip, TypeCode, to_word
from drivers.cec.simulator.chassis import FACTORY_LIMITS, Chassis
from drivers.plant.clock import PlantClock
from drivers.plant.gauges import Gauges

RESET = Message(TypeCode.CONTROL, 0, 1, (1,))


class Steady:
    def __init__(self):
        self.volts = [1.0, 1.5, 2.0, 2.5, 3.0]

    def __call__(self, count, step):
        return np.repeat(np.array(self.volts)[:, None], count, axis=1)


@pytest.fixture
def inputs():
    return Steady()


@pytest.fixture
def chassis(inputs):
    return Chassis(inputs, 0.0)


def status(chassis, now):
    return chassis.handle(Message(TypeCode.STATUS, 0, 5), now).words


def test_first_element_and_count_select_readings(chassis):
    assert chassis.handle(Message(TypeCode.READINGS, 1, 2), 1).words == (9600, 12800)


def test_limits_are_upper_then_lower_and_can_be_set_singly_or_all_at_once(chassis):
    assert chassis.handle(Message(TypeCode.LIMITS, 0, 2), 1).words == (to_word(4), to_word(0.5))
    chassis.handle(Message(TypeCode.SET_LIMITS, 0, 10, tuple(range(10))), 2)
    chassis.handle(Message(TypeCode.SET_LIMITS, 3, 1, (77,)), 3)
    assert chassis.handle(Message(TypeCode.LIMITS, 0, 10), 4).words == (0, 1, 2, 77, 4, 5, 6, 7, 8, 9)


@pytest.mark.parametrize(
    ("request_", "error"),
    [
        (Message(5, 0, 1), ErrorCode.BAD_TYPE),
        (Message(TypeCode.READINGS, 3, 3), ErrorCode.BAD_RANGE),
        (Message(TypeCode.LIMITS, 0, 0), ErrorCode.BAD_RANGE),
        (Message(TypeCode.CONTROL, 1, 1, (1,)), ErrorCode.BAD_RANGE),
        (Message(TypeCode.SET_LIMITS, 0, 2, (1,)), ErrorCode.BAD_LENGTH),
    ],
)
def test_a_bad_request_gets_an_error_and_changes_nothing(chassis, request_, error):
    assert chassis.handle(request_, 1).error == error
    assert chassis.handle(Message(TypeCode.LIMITS, 0, 10), 1).words == FACTORY_LIMITS


def test_trips_latch_and_only_the_earliest_is_first(chassis, inputs):
    inputs.volts[3] = 0.1
    chassis.advance(1)
    inputs.volts[0] = 8
    chassis.advance(2)
    inputs.volts = [2.0] * 5
    assert status(chassis, 3) == (0b001, 0, 0, 0b110, 0)


def test_first_is_told_apart_to_one_sample():
    def inputs(count, step):
        volts = np.full((5, count), 2.0)
        volts[4, 100:] = volts[0, 101:] = 9
        return volts

    assert status(Chassis(inputs, 0.0), 1) == (Trip.HI, 0, 0, 0, Trip.HI | Trip.FIRST)


def test_reset_holds_only_for_channels_back_inside(chassis, inputs):
    inputs.volts[:2] = 8, 8
    chassis.advance(1)
    inputs.volts[0] = 2
    assert chassis.handle(RESET, 2) == RESET
    assert status(chassis, 2) == (0, Trip.HI | Trip.FIRST, 0, 0, 0)


def test_a_control_word_without_bit_0_does_nothing(chassis, inputs):
    inputs.volts[0] = 8
    chassis.advance(1)
    inputs.volts[0] = 2
    chassis.handle(Message(TypeCode.CONTROL, 0, 1, (0xFFFE,)), 2)
    assert status(chassis, 3)[0] == Trip.HI | Trip.FIRST


def test_a_setting_is_echoed_and_then_there_is_700_ms_of_silence(chassis):
    setting = Message(TypeCode.SET_LIMITS, 0, 1, (30_000,))
    assert chassis.handle(setting, 1) == setting
    assert chassis.handle(Message(TypeCode.READINGS, 0, 5), 1.69) is None
    assert chassis.handle(Message(TypeCode.READINGS, 0, 5), 1.71) is not None


def test_a_1_ms_spike_latches_during_the_silence():
    gauges = Gauges(5, PlantClock(lambda: 0.0), np.random.default_rng(1))
    chassis = Chassis(gauges.sample, 0.0)
    chassis.handle(Message(TypeCode.SET_LIMITS, 0, 1, (30_000,)), 1)
    chassis.advance(1.3)
    gauges.spike(2)
    assert status(chassis, 2) == (0, 0, Trip.HI | Trip.FIRST, 0, 0)
    assert chassis.handle(Message(TypeCode.READINGS, 2, 1), 2).words[0] < to_word(3)


def test_a_spike_is_five_samples_at_5_khz():
    gauges = Gauges(1, PlantClock(lambda: 0.0), np.random.default_rng(1))
    gauges.spike(0)
    samples = np.concatenate([gauges.sample(3, 1 / 5000)[0], gauges.sample(10, 1 / 5000)[0]])
    assert (samples > 5).tolist() == [True] * 5 + [False] * 8


def test_limits_outlast_the_power_and_latches_do_not(inputs):
    flash = []
    chassis = Chassis(inputs, 0.0, write_flash=flash.append)
    inputs.volts[0] = 9
    chassis.handle(Message(TypeCode.SET_LIMITS, 2, 1, (40_000,)), 1)
    inputs.volts[0] = 2
    chassis.set_power(False, 2)
    assert chassis.handle(Message(TypeCode.STATUS, 0, 5), 3) is None
    chassis.set_power(True, 4)
    assert status(chassis, 5) == (0,) * 5
    for restarted in (chassis, Chassis(inputs, 0.0, flash[-1])):
        assert restarted.handle(Message(TypeCode.LIMITS, 2, 1), 6).words == (40_000,)
