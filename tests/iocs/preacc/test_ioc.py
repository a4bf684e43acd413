"""The preaccelerator's PVs in virtual time. The truth is what the simulated cards hold."""

import pytest

from iocsuite.subsystems.preacc.rules import PreaccRules
from iocsuite.testing import VirtualFacility
from records.ca import ChannelError


@pytest.fixture
def facility():
    with VirtualFacility(PreaccRules.tables) as facility:
        facility.until(lambda: facility.get("PRE:LINK:ONLINE") and facility.get("PRE:GND:ONLINE"))
        facility.put("PRE:DOME:ARC_SP", 40)
        yield facility


def cards(facility):
    return facility.hardware["preacc"]["DOME"].outputs


def test_the_warm_start_word_cannot_be_loaded(facility):
    with pytest.raises(ChannelError):
        facility.put("PRE:DOME:PANEL_LOAD", 1)
    facility.put("PRE:DOME:RESET", 1)
    assert cards(facility).counts(1) == 0
    facility.until(lambda: cards(facility).counts(1) == 400, seconds=3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("NOMINAL", 1),
        ("COLD_START", 1),
        ("DOME:ARC_KNOB", 5),
        ("P1:L1:KNOB", 5),
        ("P1:L1:SETTING", "9"),
        ("MEM:LOAD", 1),
    ],
)
def test_a_lock_out_holds_by_every_way(facility, name, value):
    facility.put("PRE:MEM:LOAD_ADDR", 0x8040)
    facility.put("PRE:DOME:ARC_SP.DISP", 1)
    with pytest.raises(ChannelError):
        facility.put(f"PRE:{name}", value)
    facility.put("SIM:PRE:RAISE", 1)
    facility.wait(1)
    assert cards(facility).counts(1) == 400
    assert (cards(facility).counts(2) != 0) == (name == "NOMINAL")


def test_a_locked_switch_can_only_be_switched_off(facility):
    facility.put("PRE:DOME:ARC_ON.DISP", 1)
    facility.put("PRE:P1:L1:ON", 0)
    with pytest.raises(ChannelError):
        facility.put("PRE:P1:L1:ON", 1)
    assert not cards(facility).is_on(1)


def test_narrowed_limits_hold_for_the_knob_and_for_memory(facility):
    facility.put("PRE:DOME:ARC_SP.DRVH", 50)
    facility.put("PRE:DOME:ARC_KNOB", 1000)
    facility.put("PRE:MEM:LOAD_ADDR", 0x8040)
    facility.put("PRE:MEM:LOAD_WORD", 0x4000)
    with pytest.raises(ChannelError):
        facility.put("PRE:MEM:LOAD", 1)
    assert cards(facility).counts(1) == 500


def test_a_reset_over_a_cut_fibre_fails(facility):
    facility.put("SIM:PRE:CUT", 1)
    with pytest.raises(ChannelError):
        facility.put("PRE:DOME:RESET", 1)


def test_a_confirmed_setting_comes_back_after_a_kill_and_an_arc_down(facility):
    facility.kill("preacc")
    facility.put("SIM:PRE:ARCDOWN", 1)
    assert cards(facility).counts(1) == 0
    facility.until(lambda: cards(facility).counts(1) == 400, seconds=10)


def test_a_supply_that_its_interlock_holds_off_alarms(facility):
    facility.put("SIM:PRE:NO_COOLING", 1)
    facility.until(lambda: facility.get("PRE:DOME:ARC_ON_RB.SEVR") == 2, seconds=1)
    facility.put("SIM:PRE:NO_COOLING", 0)
    facility.until(lambda: facility.get("PRE:DOME:ARC_ON_RB.SEVR") == 0, seconds=1)
    assert b"ARC has come back on" in bytes(facility.get("PRE:LOG"))


def test_off_does_not_wait_behind_a_burst(facility):
    for _ in range(900):
        facility.send("PRE:DOME:SCOPE_KNOB", 1, callback=False)
    facility.send("PRE:DOME:ARC_ON", 0)
    facility.until(lambda: not cards(facility).is_on(1), seconds=0.2)
