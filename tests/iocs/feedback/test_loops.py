"""Feedback with the real OPT-VME, BPM and MCU IOCs, in virtual time, judged by the true beam."""

import contextlib
import json

import numpy as np
import pytest

from iocs.feedback.logic import State
from iocsuite.subsystems.feedback.rules import FeedbackRules
from iocsuite.testing import VirtualFacility
from records.ca import ChannelError

LOOP = "LI:FB:INJ:"
STEERERS = ("ST01X", "ST02X", "ST01Y", "ST02Y")
TABLES = FeedbackRules.tables.replace("max_rate = 2", "max_rate = 10")
OPTICS = np.kron(np.eye(2), [[0.75, 0.25], [1.5, 1.0]])
RELEASED = {
    "version": 1,
    "INJ": {
        "wiring": "[[('LI:BPM:H0_3', 'X'), ('LI:BPM:H0_4', 'X'), ('LI:BPM:H0_3', 'Y'), ('LI:BPM:H0_4', 'Y')], "
        "['LI:ST01X:I_SP', 'LI:ST02X:I_SP', 'LI:ST01Y:I_SP', 'LI:ST02Y:I_SP']]",
        "matrix": OPTICS.tolist(),
    },
}
ENERGY = (
    TABLES.replace('"H0_4"]\n', '"H0_4", "LSBT_3"]\nmonitors.LSBT_3 = { cx = 6.309, cy = 3.053 }\n')
    + "[mcu.units.MCU01]\naxis_count = 1\n[mcu.units.MCU01.axes.M01]\n"
    + "simulated = { soft_limits = [-20.0, 20.0], end_switches = [-21.0, 21.0] }\n"
    + '[feedback.energy]\nmotor = "LI:MCU01:M01"\nbpm = "LI:BPM:LSBT_3"\nsettled = "INJ"\n'
)


@contextlib.contextmanager
def running(tables=TABLES):
    with VirtualFacility(tables) as facility:
        facility.wait(2)
        yield facility
        assert not facility.bugs


@pytest.fixture
def facility():
    with running() as each:
        yield each


@pytest.fixture
def holding(facility):
    """With a response as the first release saved it."""
    facility.kill("feedback")
    (facility.data / "feedback/responses.json").write_text(json.dumps(RELEASED))
    facility.wait(1)
    facility.put("LI:FB:ON", 1)
    reaches(facility, State.HOLDING, 5)
    assert facility.get(LOOP + "RESPONSE").tolist() == OPTICS.ravel().tolist()
    return facility


def state(facility, loop=LOOP):
    shown = facility.get(loop + "STATE")
    return None if shown is None else list(State)[shown]


def reaches(facility, wanted, seconds=60, loop=LOOP):
    facility.until(lambda: state(facility, loop) is wanted, seconds, 0.1)


def amps(facility):
    return np.array([facility.hardware["beam"].amps[name] for name in STEERERS])


def orbit(facility):
    """The true beam, from the electrical centres that the errors of the BPMs' ADCs give at 6 V."""
    errors = [
        [adc.offset + 6 * (adc.gain - 1) for adc in facility.hardware[f"bpm.{name}"]]
        for name in ("H0_3", "H0_4")
    ]
    centres = -3.256 * np.array([[1, -1, -1, 1], [1, 1, -1, -1]]) @ np.transpose(errors)
    shots = facility.hardware["beam"].fire(np.full(50, facility.simulation.clock.now()))
    return (shots.position[:, :, 2:4].mean(axis=1) - centres).ravel()


def log(facility):
    return facility.get("LI:FB:LOG").tobytes().decode()


@pytest.mark.parametrize("rate", [10, 0.5, 1 / 60])
def test_it_measures_corrects_and_misses_the_beam_at_any_rate(facility, rate):
    facility.put("LI:GUN:RATE_SP", rate)
    facility.put("LI:ST01X:I_SP", 0.25)
    assert np.abs(orbit(facility)).max() > 0.3
    facility.put("LI:FB:ON", 1)
    seen = set()
    facility.until(lambda: seen.add(state(facility)) or State.HOLDING in seen, 10 + 60 / rate, 0.25)
    assert seen <= {State.OFF, State.COLLECTING, State.MEASURING, State.CORRECTING, State.HOLDING}
    assert facility.get(LOOP + "RESPONSE") == pytest.approx(OPTICS.ravel(), abs=0.1)
    assert np.abs(orbit(facility)).max() < 0.03
    facility.put("SIM:LI:BPM:A:MISS", 1000)
    reaches(facility, State.NO_BEAM, 3 + 2.5 / rate)
    facility.put("SIM:LI:BPM:A:MISS", 0)
    reaches(facility, State.COLLECTING, 1 + 1 / rate)
    facility.put("LI:GUN:ON", 0)
    reaches(facility, State.NO_BEAM, 3)


def test_a_probe_is_taken_back_and_reported_after_a_kill(facility):
    facility.send(LOOP + "MEASURE", 1)
    facility.until(lambda: amps(facility).any())
    assert facility.get(LOOP + "ACTIVE")
    facility.kill("feedback")
    facility.wait(3)
    assert not amps(facility).any() and not facility.get(LOOP + "ACTIVE")
    assert "cut short" in log(facility) and "LI:ST01X:I_SP is back from its probe, at 0" in log(facility)


@pytest.mark.parametrize("killed", [False, True])
def test_taking_a_probe_back_spares_a_later_order(facility, killed):
    measurement = facility.send(LOOP + "MEASURE", 1)
    facility.until(lambda: amps(facility).any())
    if killed:
        facility.kill("feedback")
    facility.put("LI:ST01X:I_SP", 1.25)
    facility.wait(3)
    assert measurement.error and amps(facility).tolist() == [1.25, 0, 0, 0]
    assert "stays at 1.25" in log(facility)


def test_a_probe_that_cannot_be_taken_back_yet_is_later(facility):
    facility.send(LOOP + "MEASURE", 1)
    facility.until(lambda: amps(facility).any())
    facility.put("SIM:OPT:A:IGNORE_ORDERS", 1)
    facility.wait(5)
    assert (state(facility), facility.get(LOOP + "ACTIVE")) == (State.BAD_ACTUATOR, 1)
    facility.put("SIM:OPT:A:IGNORE_ORDERS", 0)
    facility.wait(3)
    assert not amps(facility).any()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("LI:ST02X:I_SP.DISP", State.LOCKED),
        ("SIM:OPT:B:IGNORE_ORDERS", State.BAD_ACTUATOR),
        ("SIM:LI:ST02X:SATURATE", State.BAD_ACTUATOR),
    ],
)
def test_it_holds_still_and_says_so_for_one_bad_actuator(holding, name, shown):
    holding.put(name, 1)
    holding.put(LOOP + "X2_SP", 0.2)
    holding.wait(2)
    before = amps(holding)
    holding.wait(10)
    assert state(holding) is shown and (amps(holding) == before).all()
    assert "holds still" in log(holding) and "LI:ST02X" in log(holding)
    holding.put(name, 0)
    reaches(holding, State.HOLDING, 10)


def test_a_beam_that_does_not_follow_bounds_the_travel_even_over_a_restart(holding):
    holding.hardware["beam"].amps = _Deaf(holding.hardware["beam"].amps)  # the coils are off their supplies
    holding.put(LOOP + "X1_SP", 0.5)
    for _ in range(3):
        holding.wait(8)
        assert state(holding) is State.NO_EFFECT
        assert abs(holding.hardware["optvme.A"].volts(0) / 2) < 1.8
        holding.kill("feedback")


class _Deaf(dict):
    def __setitem__(self, name, value):
        pass


def test_a_large_kick_is_taken_out_all_the_same(holding):
    holding.put("LI:ST01X:I_SP", 3)
    holding.wait(15)
    assert np.abs(orbit(holding)).max() < 0.03


def test_other_hardware_gets_no_old_response_and_starts_off(holding):
    holding.edit(TABLES.replace("channel = 1, amps_per_volt = 0.5", "channel = 1, amps_per_volt = -0.5"))
    holding.wait(2)
    assert [holding.get(name) for name in ("LI:FB:ON", "IOC:FEEDBACK:STATE_FAULT")] == [0, 1]
    assert not len(holding.get(LOOP + "RESPONSE"))


def test_holding_here_is_saved_and_respects_a_lock_out(facility):
    facility.put("LI:ST01X:I_SP", 1)
    facility.wait(2)
    facility.put(LOOP + "X1_SP.DISP", 1)
    with pytest.raises(ChannelError):
        facility.put(LOOP + "HOLD_HERE", 1)
    facility.put(LOOP + "X1_SP.DISP", 0)
    facility.put(LOOP + "HOLD_HERE", 1)
    facility.kill("feedback")
    facility.wait(1)
    assert facility.get(LOOP + "X2_SP") == pytest.approx(1.5, abs=0.1)


def test_the_energy_loop_does_not_recalibrate_a_motor_in_set_mode():
    with running(ENERGY) as facility:
        facility.put("LI:FB:ON", 1)
        reaches(facility, State.HOLDING, loop="LI:FB:ENERGY:")
        facility.put("LI:MCU01:M01.SET", 1)
        facility.put("LI:FB:ENERGY:X1_SP", 1)
        facility.wait(5)
        assert (state(facility, "LI:FB:ENERGY:"), facility.get("LI:MCU01:M01.OFF")) == (State.LOCKED, 0)
        facility.put("LI:MCU01:M01.SET", 0)
        facility.until(lambda: facility.hardware["beam"].ecs_phase() > 1)


@pytest.mark.parametrize("fault", ["LI:ST02Y:I_SP.DISP", "SIM:OPT:B:FIBRE_CUT"])
def test_a_probe_is_taken_back_whatever_holds_up_the_other_actuators(facility, fault):
    facility.send(LOOP + "MEASURE", 1)
    facility.until(lambda: amps(facility)[0] > 0.2, step=0.01)
    facility.put(fault, 1)
    facility.wait(5)
    assert np.abs(amps(facility)).max() < 1e-3
    assert "LI:ST01X:I_SP is back from its probe" in log(facility)


def test_holding_here_takes_the_latest_shots_even_with_a_long_period(facility):
    facility.put(LOOP + "PERIOD_SP", 300)
    facility.put("LI:ST01X:I_SP", 1)
    facility.wait(2)
    facility.put(LOOP + "HOLD_HERE", 1)
    assert facility.get(LOOP + "X1_SP") == pytest.approx(orbit(facility)[0], abs=0.05)
