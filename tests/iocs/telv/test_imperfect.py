"""The vacuum interlock against gauges that mislead it, in virtual time."""

import pytest

from iocsuite.subsystems.telv.rules import TelvRules
from iocsuite.testing import VirtualFacility, replay


@pytest.fixture
def facility():
    with VirtualFacility(TelvRules.tables) as facility:
        facility.wait(4)
        assert facility.get("T:PERMIT")
        yield facility


def log(facility):
    return facility.record("T:LOG").VAL.tobytes().decode()


@pytest.mark.parametrize("stuck", [(1,), (4,), (1, 2, 3, 4, 5)])
def test_stuck_gauges_give_no_permit_after_a_restart(facility, stuck):
    for number in stuck:
        facility.put(f"SIM:T:VAC{number}:STUCK", 1)
    facility.until(lambda: not facility.get("T:PERMIT"), seconds=6)
    facility.kill("telv")
    for _ in range(100):
        facility.wait(0.1)
        assert not facility.get("T:PERMIT")
    assert f"VAC{stuck[0]} is stuck" in log(facility)
    facility.put("SIM:END_FAULTS", 1)
    facility.until(lambda: facility.get("T:PERMIT"), seconds=1)


def test_a_channel_without_pvs_whose_window_is_wide_open_needs_no_evidence(facility):
    for name, value in (("OTHER_LO", 0), ("OTHER_HI", 10.24), ("STUCK", 1)):
        facility.put(f"SIM:T:VAC4:{name}", value)
        facility.wait(1)
    facility.wait(8)
    assert facility.get("T:PERMIT")


def test_a_reset_during_a_leak_is_logged_as_not_cleared(facility):
    facility.put("SIM:T:VAC1:LEAK", 1)
    facility.wait(3)
    facility.put("T:RESET", 1)
    facility.wait(1)
    assert "reset did not clear VAC1 HI: the fault is still there" in log(facility)


def test_a_reset_from_before_a_power_cut_does_not_clear_the_trip_after_it():
    script = (
        "put SIM:T:VAC1:LEAK 1\nwrite T:VAC1:HI_SP 6\nwait 3\nput T:VAC1:LO_SP 0.6\nwait 1\nput T:RESET 1\n"
    )
    assert replay(TelvRules, script + "put SIM:T:POWER_OFF 1\nwait 0.15", 424)


def test_limits_that_are_sent_one_after_another_do_not_hide_a_hang():
    script = "put T:VAC1:HI_SP 6\nput T:VAC2:HI_SP 5\nwait 0.4\nput SIM:T:APP_HANG 1\nwait 7"
    assert replay(TelvRules, script)
