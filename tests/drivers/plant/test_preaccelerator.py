import random

import pytest

from drivers.lightlink.descriptors import PARAMETERS
from drivers.plant.clock import PlantClock
from drivers.plant.preaccelerator import Preaccelerator

NOMINAL = {each.key: each.nominal for each in PARAMETERS.values() if each.settable}


@pytest.fixture
def seconds():
    return [0.0]


@pytest.fixture
def machine(seconds):
    return Preaccelerator(PlantClock(lambda: seconds[0]), random.Random(1))


def test_nominal_settings_give_beam_and_readings_within_range(machine):
    signals = machine.pulse(NOMINAL)
    assert signals["GND:TOR2"] > 150
    assert all(each.counts(signals[each.key]) in each.span for each in PARAMETERS.values())


@pytest.mark.parametrize(
    "change",
    [{"DOME:FIL": 10}, {"DOME:ARC_STOP": 2000}, {"GND:CHOP_START": 2050}, {"GND:HV": 0}, {"GND:Q2": 0}],
)
def test_one_wrong_setting_loses_the_beam(machine, change):
    assert not machine.pulse(NOMINAL | change)["GND:BEAM"]


def test_the_terminal_and_the_vacuum_recover_from_an_arc_down(machine, seconds):
    machine.arc_down()
    assert [machine.pulse(NOMINAL)[name] for name in ("GND:HV", "GND:VACUUM")] == [0, False]
    seconds[0] = 30
    assert [machine.pulse(NOMINAL)[name] for name in ("GND:HV", "GND:VACUUM")] == [pytest.approx(750), True]


def test_without_coolant_the_arc_trips_and_the_source_overheats(machine, seconds):
    machine.cooling, seconds[0] = False, 600
    assert [machine.pulse(NOMINAL)[name] for name in ("DOME:ARC", "DOME:COOL")] == [0, False]
