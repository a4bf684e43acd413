import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.camac import wiring
from drivers.camac.modules import BIPOLAR, UNIPOLAR, adc_volts, adc_word
from drivers.camac.protocol import Action, Fault, Register, decode_reply, encode_command
from drivers.camac.simulator.crate import Crate
from drivers.camac.simulator.modules import Adc, PulseTrainGenerator, StatusOutput
from drivers.camac.simulator.serial_driver import SerialDriver

READ = encode_command(Action(0, Register(1, 1, 0)))


@pytest.fixture
def driver():
    return SerialDriver({1: Crate({1: Adc([lambda: 5.0])}, random.Random(1))})


def test_the_papers_timing(driver):
    assert driver.run(READ, 0)[1] == pytest.approx(0.0019)
    assert driver.run(READ * 170, 0)[1] == pytest.approx(0.027)


def test_each_action_to_a_dead_crate_costs_10_ms(driver):
    alive = driver.run(READ * 3, 0)[1]
    driver.crates[1].dead = True
    assert driver.run(READ * 3, 0)[1] - alive == pytest.approx(0.030)


@pytest.mark.parametrize(
    "words",
    [(READ[0], READ[1] ^ 2, READ[2]), (READ[0], READ[0], READ[2]), READ[:2], READ[:1]],
    ids=["parity", "sequence", "two words", "one word"],
)
def test_the_causes_of_t2(driver, words):
    assert decode_reply(READ, tuple(driver.run(words, 0)[0])).fault is Fault.T2


def test_no_acc_answers_words_without_a_command_sync(driver):
    assert decode_reply(READ, tuple(driver.run(READ[::-1], 0)[0])).fault is Fault.TIMEOUT


@given(st.lists(st.integers(0, 2**32 - 1) | st.sampled_from(READ), min_size=1, max_size=12))
def test_any_words_get_three_words_for_each_action(words):
    driver = SerialDriver({1: Crate({1: Adc([lambda: 5.0])}, random.Random(1))})
    assert len(driver.run(tuple(words), 0)[0]) == 3 * math.ceil(len(words) / 3)


@pytest.mark.parametrize(
    ("volts", "word"), [(0, 0), (5.12, 0x4000), (-5.12, 0xC000), (99, 0x7FFF), (-99, 0x8000)]
)
def test_adc_codes(volts, word):
    assert adc_word(volts) == word
    assert adc_volts(word) == pytest.approx(max(-10.24, min(volts, 10.24)), abs=0.0004)


def test_the_output_register_pulses_for_300_ms():
    edges = []
    register = StatusOutput(edges.append)
    register.act(16, 0, 0b01, 10.0)
    register.act(16, 0, 0b11, 10.2)
    assert [register.act(0, 0, 0, now).data for now in (10.29, 10.31, 10.51)] == [0b11, 0b10, 0]
    assert edges == [0b01, 0b10]


@pytest.mark.parametrize(("kind", "step"), [(UNIPOLAR, 0.0025), (BIPOLAR, 0.005)])
def test_the_reference_moves_at_512_steps_a_second(kind, step):
    generator = PulseTrainGenerator(kind)
    assert generator.act(16, 0, 1024, 0.0).q
    assert [generator.position(pulse / 512) for pulse in range(1100)] == [*range(1024), *[1024] * 76]
    assert generator.volts(1.0) == pytest.approx(512 * step)
    assert generator.act(0, 0, 0, 1.0).data == 512


def test_a_running_train_refuses_another():
    generator = PulseTrainGenerator(UNIPOLAR)
    generator.act(16, 0, 100, 0.0)
    assert not generator.act(16, 1, 50, 0.1).q
    assert generator.position(9) == 100


@pytest.mark.parametrize(("kind", "lowest"), [(UNIPOLAR, 0), (BIPOLAR, -10)])
def test_the_reference_stops_at_its_ends(kind, lowest):
    generator = PulseTrainGenerator(kind)
    generator.act(16, 0, 9000, 0)
    assert generator.volts(100) == pytest.approx(10)
    generator.act(16, 1, 9000, 100)
    assert generator.volts(200) == pytest.approx(lowest)


def test_the_paper_s_counts_of_analog_values():
    assert len(wiring.FAST_SIGNALS) == 30
    assert len({signal.name for signal in wiring.SIGNALS}) == 130


@given(st.sampled_from(wiring.SIGNALS), st.floats(1.01, 9.99))
def test_signals_convert_both_ways(signal, volts):
    assert signal.volts(signal.value(volts)) == pytest.approx(volts)


def test_a_gauge_out_of_range_has_no_value():
    gauge = wiring.signal_named("cav1_pressure_torr")
    assert gauge.value(4.0) == pytest.approx(1e-7)
    assert math.isnan(gauge.value(0.0)) and math.isnan(gauge.value(10.2))
