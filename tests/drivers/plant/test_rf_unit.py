import random

import pytest

from drivers.camac.wiring import SIGNALS, Interlock, Switch
from drivers.plant.rf.cavity import GOOD, Cavity
from drivers.plant.rf.sensors import sensors
from drivers.plant.rf.unit import RfUnit

CONDITIONED = GOOD._replace(level=25)


def running(reference, surface=CONDITIONED):
    unit = RfUnit([surface] * 4, random.Random(1))
    unit.press(Switch.RF_ON)
    wait(unit, 4, reference)
    return unit


def wait(unit, seconds, reference=0.0, speed=1.0):
    for _ in range(round(seconds / 0.1)):
        unit.advance(0.1, speed, reference)


@pytest.mark.parametrize(("kilowatts", "megavolts", "step"), [(1, 0.5, 0.02), (1000, 15.811, 0.6)])
def test_the_papers_power_steps(kilowatts, megavolts, step):
    before, after = running(megavolts).power, running(megavolts + 0.005).power
    assert before == pytest.approx(kilowatts, rel=0.001)
    assert after - before == pytest.approx(step, rel=0.06)


@pytest.mark.parametrize("speed", [0, 1, 1000])
def test_the_alc_ramps_in_three_real_seconds(speed):
    unit = RfUnit([CONDITIONED] * 4, random.Random(1))
    unit.press(Switch.RF_ON)
    wait(unit, 1.5, 10, speed)
    assert unit.ramping and unit.voltage == pytest.approx(5)
    wait(unit, 1.6, 10, speed)
    assert not unit.ramping and unit.voltage == 10


def test_a_cavity_outgasses_and_arcs_more_above_its_level():
    def exposed(excess):
        cavity = Cavity(GOOD, random.Random(1))
        arcs = sum(cavity.advance(cavity.level + excess, 1, 0, 60) for _ in range(1000))
        cavity.advance(cavity.level + excess, 1, 0, 0)
        return cavity.load, arcs

    below, at, above = exposed(-1), exposed(0), exposed(0.5)
    assert below[0] < at[0] < above[0] and below[1] < at[1] < above[1]


def test_dose_keeps_plant_time():
    pressures = {}
    for speed in (0, 1000):
        unit = running(1.6, GOOD._replace(discharges=0))
        wait(unit, 10, 1.6, speed)
        pressures[speed] = max(cavity.pressure for cavity in unit.cavities)
    assert pressures[1000] < pressures[0] / 3


@pytest.mark.parametrize(("leak", "trips"), [(0.98e-6, False), (1.0e-6, True)])
def test_the_vacuum_interlock_needs_no_computer(leak, trips):
    unit = running(1)
    unit.cavities[2].leak = leak
    wait(unit, 20, 1)
    assert unit.rf_on != trips
    assert unit.latched == (Interlock.CAV3_VACUUM if trips else 0)


def test_an_interlock_latches_and_cannot_be_reset_while_its_fault_lasts():
    unit = running(10)
    unit.arc(1)
    unit.burst(1, 2e-6)
    assert unit.power == 0 and unit.first == Interlock.CAV2_REFLECTION
    unit.press(Switch.RESET | Switch.RF_ON)
    assert not unit.rf_on and unit.latched == Interlock.CAV2_REFLECTION | Interlock.CAV2_VACUUM
    wait(unit, 5)
    unit.press(Switch.RF_ON)
    assert not unit.rf_on and not unit.present and unit.latched
    unit.press(Switch.RESET)
    assert not unit.rf_on and not unit.latched and not unit.first
    unit.press(Switch.RF_ON)
    assert unit.rf_on


def test_the_supply_ignores_commands_out_of_sequence():
    unit = running(1)
    unit.press(Switch.HEATER_OFF)
    assert unit.supply.heater_on
    unit.press(Switch.HV_OFF)
    assert not unit.rf_on
    for switch in (Switch.HEATER_OFF, Switch.HV_ON, Switch.HEATER_ON, Switch.HV_ON, Switch.RF_ON):
        unit.press(switch)
        assert not unit.supply.hv_on and not unit.rf_on
    wait(unit, 3.1, speed=100)
    unit.press(Switch.HV_ON)
    unit.press(Switch.RF_ON)
    assert unit.rf_on


@pytest.mark.parametrize("bit", [Interlock.KLY_WATER, Interlock.KLY_CROWBAR])
def test_supply_faults_drop_the_high_voltage(bit):
    unit = running(1)
    unit.water_lost = bit is Interlock.KLY_WATER
    if bit is Interlock.KLY_CROWBAR:
        unit.fire_crowbar()
    wait(unit, 1)
    unit.press(Switch.HV_ON)
    assert unit.latched == bit and not unit.supply.hv_on and not unit.rf_on


def test_every_sensor_is_in_its_range_at_a_megawatt():
    unit = running(15.8)
    wait(unit, 5, 15.8, 1000)
    values = {name: sensor() for name, sensor in sensors(unit).items()}
    assert len(values) == 128
    assert all(0 <= each.volts(values[each.name]) < 10 for each in SIGNALS if each.name in values)
