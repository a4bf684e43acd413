import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.camac.wiring import Switch
from iocs.rf.logic import Conditioner
from iocs.rf.parameters import Parameters
from iocs.rf.terms import Memory, Move, NotAllowed, Order, Reading, State
from tests.support.rf import Witness

ARC, VACUUM = 0x10, 0x01
AT_TARGET = 2829  # the first pulse at which 4 kW/MV² gives 800 kW


def reading(now=0.0, pressure=1e-8, reference=1000, **changes):
    power = 4 * (reference * 0.005) ** 2
    return Reading(now, pressure, True, power, reference, False, True, True, False, 0, 0, 0)._replace(
        **changes
    )


def off(now=0.0, latched=0, **changes):
    return reading(now, **{"rf_on": False, "power": 0.0, "latched": latched, "first": latched} | changes)


def step(logic, seen):
    return logic.step(seen, seen.time)


def conditioning(witness=None, **parameters):
    steps = {"up_large": 0.1, "up_small": 0.01, "down_small": 0.015, "down_large": 0.2}
    logic = Conditioner(Parameters(**steps | parameters), witness or Witness())
    logic.start(reading(), 0.0)
    step(logic, reading())
    assert logic.state is State.CONDITIONING
    return logic


def just_below(pressure):
    return math.nextafter(pressure, 0)


@pytest.mark.parametrize(
    ("pressures", "order"),
    [
        ((1e-9, just_below(1e-7)), Order(Move.LARGE_STEP_UP, 20)),
        ((1e-7, 1.5e-7, just_below(2e-7)), Order(Move.SMALL_STEP_UP, 2)),
        ((2e-7, 2.5e-7, just_below(3e-7)), Order(Move.KEEP, 0)),
        ((3e-7, 4e-7, just_below(5e-7)), Order(Move.SMALL_STEP_DOWN, -3)),
        ((5e-7, 7e-7, 1e-6, 1e-3), Order(Move.LARGE_STEP_DOWN, -40)),
    ],
)
def test_table_1(pressures, order):
    for pressure in pressures:
        assert step(conditioning(), reading(pressure=pressure)) == order


def test_parameters_act_in_a_run():
    logic = conditioning()
    logic.set_parameters(logic.parameters.changed(p1=1e-9, up_small=0.05))
    assert step(logic, reading()) == Order(Move.SMALL_STEP_UP, 10)


def test_a_step_down_ends_at_zero():
    assert step(conditioning(), reading(pressure=9e-7, reference=7)).pulses == -7


def test_a_run_begins_at_zero():
    logic = Conditioner(Parameters(), Witness())
    logic.start(off(), 0)
    assert step(logic, off(0)) == Order(Move.SETTING_REFERENCE, -1000)
    assert step(logic, off(1, reference=488, moving=True)).pulses == 0
    assert step(logic, off(2, reference=0)).switch is Switch.RF_ON


def test_trip_recovery():
    witness = Witness()
    logic = conditioning(witness)
    assert step(logic, off(1.0, ARC, present=ARC)) == Order(Move.SETTING_REFERENCE, -20)
    assert (logic.state, logic.trips) == (State.RECOVERING, 1)
    lowered = {"reference": 980}
    waiting = Order(Move.WAITING_FOR_FAULT)
    assert step(logic, off(1.2, ARC | VACUUM, present=VACUUM, **lowered)) == waiting
    assert step(logic, off(1.4, ARC | VACUUM, pressure=3e-7, **lowered)) == waiting
    assert step(logic, off(1.6, ARC | VACUUM, **lowered)).switch is Switch.RESET
    assert step(logic, off(1.8, **lowered)).switch is None
    assert step(logic, off(2.2, **lowered)).switch is Switch.RF_ON
    assert step(logic, reading(2.4, ramping=True, power=1.0, **lowered)) == Order(Move.RAMPING)
    assert step(logic, reading(5.4, **lowered)) == Order(Move.LARGE_STEP_UP, 20)
    assert (logic.state, logic.trips) == (State.CONDITIONING, 1)
    assert witness.interlocks == [(ARC, True), (VACUUM, False)]


def test_a_lost_train_is_made_up_for_and_a_delivered_one_is_not_repeated():
    logic = conditioning()
    references = (1000, 1000, 980)
    assert [step(logic, off(1, ARC, reference=each)).pulses for each in references] == [-20, -20, 0]


def test_a_trip_before_the_rf_is_seen_on_counts():
    logic = conditioning()
    step(logic, off(1, ARC))
    assert step(logic, off(2, reference=980)).switch is Switch.RF_ON
    assert step(logic, off(2.2, ARC, reference=980)).pulses == -20
    assert logic.trips == 2


@pytest.mark.parametrize(("spacing", "state"), [(29, State.PARKED), (30, State.RECOVERING)])
def test_the_trip_rate_limit(spacing, state):
    logic = conditioning(trip_limit=2, trip_window=60)
    for number in range(3):
        step(logic, reading(number * spacing))
        assert logic.state is State.CONDITIONING
        step(logic, off(number * spacing, ARC))
    assert logic.state is state
    assert (step(logic, off(100, ARC, reference=0)).switch is None) == (state is State.PARKED)


def test_a_unit_that_cannot_switch_on_is_parked():
    logic = conditioning()
    step(logic, off(1, 0x200, hv_on=False))
    assert logic.state is State.PARKED
    with pytest.raises(NotAllowed, match="HV is off"):
        logic.start(off(hv_on=False), 2)
    logic.start(off(), 3)
    assert sum(step(logic, off(now, reference=0)).switch is Switch.RF_ON for now in range(3, 30)) == 10
    assert logic.state is State.PARKED


def test_rf_that_someone_switched_off_stays_off():
    logic = conditioning()
    assert [step(logic, off(now)) for now in (1, 2)] == [Order(Move.NONE)] * 2
    assert (logic.state, logic.trips) == (State.PAUSED, 0)


def test_holding_until_the_vacuum_is_acceptable():
    logic = conditioning()
    assert step(logic, reading(reference=AT_TARGET - 4)).pulses == 4
    for now, pressure in ((1, 1.5e-7), (100, 5e-8), (101, 4e-8), (105, 6e-8), (106, 4e-8), (110.9, 4e-8)):
        assert step(logic, reading(now, pressure, AT_TARGET)) == Order(Move.KEEP)
        assert logic.state is State.HOLDING
    step(logic, reading(111, 4e-8, AT_TARGET))
    assert logic.state is State.DONE
    assert step(logic, reading(112, reference=AT_TARGET)) == Order(Move.NONE)


def test_holding_ends_for_gas_or_another_target():
    for target, pressure, pulses in ((800, 4e-7, -3), (500, 1e-8, -40), (802, 1e-8, 3)):
        logic = conditioning()
        step(logic, reading(reference=AT_TARGET))
        logic.set_parameters(logic.parameters.changed(target=target))
        assert step(logic, reading(1, pressure, AT_TARGET)).pulses == pulses
        assert logic.state is State.CONDITIONING


def test_time_without_readings_does_not_count_as_holding():
    logic = conditioning()
    step(logic, reading(1, reference=AT_TARGET))
    logic.readings_lost()
    step(logic, reading(100, reference=AT_TARGET))
    assert logic.state is State.HOLDING


@pytest.mark.parametrize(
    ("changes", "move"),
    [
        ({"time": -0.51}, Move.NO_VALID_READING),
        ({"valid": False}, Move.NO_VALID_READING),
        ({"valid": False, "pressure": math.nan}, Move.NO_VALID_READING),
        ({"power": math.nan}, Move.NO_VALID_READING),
        ({"power": 0.0}, Move.POWER_OFF_REFERENCE),
        ({"moving": True}, Move.SETTING_REFERENCE),
    ],
)
def test_doubt_keeps_the_power(changes, move):
    assert conditioning().step(reading(**changes), 0.0) == Order(move)


def test_the_gauges_that_work_still_lower_the_power():
    assert step(conditioning(), reading(pressure=6e-7, valid=False)).pulses == -40


readings = st.builds(
    Reading, st.sampled_from([0.0, 0.1, 0.6, 5.0]), st.floats(1e-9, 2e-6), st.booleans(), st.floats(0, 1200),
    st.integers(0, 4000), st.just(False), st.just(True), st.booleans(), st.booleans(), st.sampled_from([0, 0, ARC]),
    st.just(0), st.just(0), located=st.just(True),
)  # fmt: skip


@given(st.sampled_from(State), st.lists(readings, max_size=20))
def test_power_never_rises_on_a_stale_or_invalid_reading(state, series):
    logic = Conditioner(Parameters(), Witness(), Memory(state, restart_level=4000))
    for now, seen in enumerate(series):
        age = seen.time
        logic.manual_level = 3000 if logic.state is State.IDLE else None
        seen = seen._replace(time=now - age, power=4 * (seen.reference * 0.005) ** 2)
        order = logic.step(seen, now)
        assert 0 <= seen.reference + order.pulses <= 4000
        if age > 0.5 or not seen.valid:
            assert order.pulses <= 0 and order.switch is None


def test_a_pause_touches_nothing_and_a_trip_in_it_is_recovered_later():
    logic = conditioning()
    logic.pause()
    assert step(logic, reading(1, 9e-7)) == step(logic, off(2, ARC)) == Order(Move.NONE)
    logic.start(off(3, ARC), 3)
    assert step(logic, off(3, ARC)).pulses == -20
    assert (logic.started, logic.run_trips) == (0, 1)


def test_manual_control_is_for_a_unit_at_rest():
    logic = conditioning()
    with pytest.raises(NotAllowed, match="stop the run"):
        logic.set_level(5, reading(), 0)
    with pytest.raises(NotAllowed, match="stop the run"):
        logic.allow_switch(Switch.RESET, reading(), 0)
    logic.allow_switch(Switch.RF_OFF, None, 0)
    assert logic.state is State.IDLE
    with pytest.raises(NotAllowed, match="no run"):
        logic.pause()
    with pytest.raises(NotAllowed, match="reset CAV1_REFLECTION"):
        logic.allow_switch(Switch.RF_ON, off(0, ARC), 0)
    with pytest.raises(NotAllowed, match="no valid reading"):
        logic.set_level(1100, reading(), 1)
    logic.set_level(1100, reading(), 0)
    assert [step(logic, reading(reference=each)).pulses for each in (1000, 1090, 1100, 900)] == [90, 10, 0, 0]


def test_a_restart_in_a_recovery_takes_off_2_percent_once():
    logic = conditioning()
    step(logic, off(1, ARC))
    again = Conditioner(logic.parameters, Witness(), logic.memory())
    assert step(again, off(9, ARC, reference=980)) == Order(Move.SWITCHING_ON, 0, Switch.RESET)
    assert again.trips == 1


def test_a_trip_while_the_ioc_was_down_is_found():
    again = Conditioner(Parameters(), Witness(), conditioning().memory())
    assert step(again, off(9, VACUUM)).pulses == -20
    assert again.trips == 1


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"p1": 2e-7}, "p1 below p2"),
        ({"p3": 1.5e-7}, "p2 below p3"),
        ({"p4": 3e-7}, "p3 below p4"),
        ({"p4": 1e-6}, "less than 1e-06"),
        ({"p1": 0}, "more than 1e-10"),
        ({"accept": 4e-7}, "accept at or below p3"),
        ({"up_small": 0.1}, "up_small at or below up_large"),
        ({"down_small": 0.1}, "down_small at or below down_large"),
        ({"up_small": 0.012}, "multiple of 0.005"),
        ({"up_small": 0}, "0.005"),
        ({"up_large": 1}, "0.45"),
        ({"target": 1001}, "1000"),
        ({"target": math.nan}, "finite"),
        ({"trip_limit": -1}, "0"),
    ],
)
def test_inconsistent_parameters_are_refused(change, reason):
    with pytest.raises(ValueError, match=reason):
        Parameters().changed(**change)
