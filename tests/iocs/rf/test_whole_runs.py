"""The real logic, at its real 0.2 s cycle, against the times in the paper."""

import pytest

from drivers.plant.rf.cavity import GOOD, NEW
from iocs.rf.terms import Move, State
from tests.support.rf import condition

HOUR = 3600


def test_good_cavities_take_6_to_8_hours():
    logic, unit, seconds, moves = condition([GOOD] * 4, seed=1)
    assert logic.state is State.DONE and 6 * HOUR < seconds < 8 * HOUR
    assert unit.power == pytest.approx(800, abs=0.6)
    assert max(cavity.pressure for cavity in unit.cavities) < 5e-8
    assert logic.trips > 10
    assert moves >= {
        Move.LARGE_STEP_UP,
        Move.SMALL_STEP_UP,
        Move.KEEP,
        Move.SMALL_STEP_DOWN,
        Move.LARGE_STEP_DOWN,
    }


def test_a_new_cavity_takes_over_24_hours():
    logic, unit, seconds, _ = condition([NEW, GOOD, GOOD, GOOD], seed=1)
    assert logic.state is State.DONE and 24 * HOUR < seconds < 36 * HOUR
    assert unit.power == pytest.approx(800, abs=0.6)


@pytest.mark.parametrize(("speed", "minutes", "trips"), [(200, 5, 10), (1000, 2, 1)])
def test_a_visitor_sees_a_whole_run_in_minutes(speed, minutes, trips):
    runs = [condition([GOOD] * 4, seed, speed) for seed in range(10)]
    assert all(logic.state is State.DONE and seconds < 60 * minutes for logic, _, seconds, _ in runs)
    assert sum(logic.trips for logic, *_ in runs) >= trips
