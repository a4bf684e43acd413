"""The gun and the BPM IOC against their simulator, in virtual time."""

import json

import numpy as np
import pytest

from drivers.optvme.simulator.timing import TimingModule
from iocs.bpm.config import Detector
from iocs.bpm.detectors import FAULTS, STUCK_SHOTS, DetectorCheck
from iocsuite.subsystems.bpm.rules import BpmRules
from iocsuite.testing import VirtualFacility, replay
from records.ca import ChannelError


def start():
    rules = BpmRules()
    return VirtualFacility(rules.tables, rules.iocs())


@pytest.fixture
def facility():
    with start() as running:
        running.until(lambda: running.get("LI:BPM:EVENT") and running.get("LI:GUN:PERMIT"))
        yield running
        assert not running.bugs


def text(facility, name):
    return facility.get(name).tobytes().decode()


def test_a_lost_permit_stops_the_gun_and_nothing_restarts_it(facility):
    gun = facility.hardware["gun"]
    facility.put("DOOR:SHUT", 0)
    facility.wait(0.02)
    assert not gun.is_on
    with pytest.raises(ChannelError):
        facility.put("LI:GUN:ON", 1)
    assert "ON 1 refused: the permit DOOR:SHUT is 0" in text(facility, "LI:GUN:LOG")
    facility.put("DOOR:SHUT", 1)
    facility.wait(5)
    assert not gun.is_on
    facility.put("LI:GUN:ON", 1)
    assert gun.is_on


@pytest.mark.parametrize(
    "fault", ["SIM:LI:GUN:IGNORE_ORDERS", "SIM:LI:GUN:APP_HANG", "SIM:LI:BPM:A:POWER_OFF"]
)
def test_a_stop_that_could_not_be_given_outlasts_the_permits_return_and_a_restart(facility, fault):
    for name, value in ((fault, 1), ("DOOR:SHUT", 0), ("DOOR:SHUT", 1)):
        facility.put(name, value)
    facility.wait(1)
    facility.kill("bpm")
    facility.put(fault, 0)
    assert facility.hardware["gun"].is_on
    facility.wait(2)
    assert not facility.hardware["gun"].is_on


def test_a_restart_leaves_a_permitted_gun_firing(facility):
    facility.kill("bpm")
    facility.wait(6)
    assert facility.hardware["gun"].is_on


def test_only_a_reading_confirms_an_order(facility):
    facility.put("SIM:LI:GUN:IGNORE_ORDERS", 1)
    with pytest.raises(ChannelError):
        facility.put("LI:GUN:ON", 0)
    assert facility.get("LI:GUN:ON") == 1
    facility.put("SIM:LI:GUN:IGNORE_ORDERS", 0)
    facility.put("SIM:LI:GUN:LOSE_REPLIES", 1)
    facility.put("LI:GUN:ON", 0)
    assert not facility.hardware["gun"].is_on


@pytest.mark.parametrize("firing", [0, 1])
def test_a_restart_turns_back_no_timestamp_and_undoes_no_clear(facility, firing):
    facility.put("SIM:LI:BPM:B:MISS", 2)
    facility.until(lambda: facility.get("LI:BPM:LOST") == 2)
    facility.put("LI:GUN:ON", firing)
    facility.wait(2)
    facility.put("LI:BPM:CLEAR", 1)
    stamps = {record.NAME: record.stamp for record in facility.iocs["bpm"]}
    facility.kill("bpm")
    for _ in range(40):
        facility.wait(0.1)
        for record in facility.iocs["bpm"] if facility.is_running("bpm") else ():
            assert record.stamp >= stamps[record.NAME], record.NAME
            stamps[record.NAME] = record.stamp
    assert facility.get("LI:BPM:LOST") == 0


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("H0_3:ZERO", "reads nothing"),
        ("H0_3:SATURATE", "is saturated"),
        ("H0_3:STUCK", "is stuck"),
        ("B:APP_HANG", "is stuck"),
    ],
)
def test_an_unsound_detector_gives_no_position(facility, fault, said):
    facility.put(f"SIM:LI:BPM:{fault}", 1)
    facility.wait(STUCK_SHOTS / 2 + 0.1)
    assert facility.get("LI:BPM:H0_3:X") is None and facility.get("LI:BPM:H0_1:X") is not None
    assert text(facility, "LI:BPM:LOG").count(f"H0_3: a detector {said}") == 1
    facility.put(f"SIM:LI:BPM:{fault}", 0)
    facility.wait(0.6)
    assert facility.get("LI:BPM:H0_3:X") is not None


@pytest.mark.parametrize("batch", [1, 4, 20])
def test_detectors_are_judged_alike_however_shots_are_batched(batch):
    words = 40_000 + np.arange(20 * 4, dtype=np.uint16).reshape(20, 1, 4)
    words[2:14, 0, 1] = 40_000
    words[17, 0, 3] = 6_200  # the noise floor, as without its cable
    check = DetectorCheck(1, Detector())
    found = np.concatenate([check.faults(words[at : at + batch]) for at in range(0, 20, batch)])
    expected = dict.fromkeys(range(10, 14), "is stuck") | {17: "is far from the other three"}
    assert {shot: FAULTS[fault] for shot, [fault] in enumerate(found) if fault} == expected


def test_the_first_releases_files_load_and_the_reference_is_then_tied_to_its_wiring(facility):
    facility.kill("bpm")
    orbit = {"H0_1": [0.5, 0.25], "H0_3": [1.0, 2.0], "H0_4": [0.0, 0.0]}
    (facility.data / "bpm/reference.json").write_text(json.dumps({"version": 1, "event": 9, "orbit": orbit}))
    (facility.data / "bpm/events.json").write_text(
        '{"version": 1, "epoch": 7, "offset": 16, "reserved": 50000}'
    )
    facility.wait(3)
    assert (facility.get("LI:BPM:X_REF").tolist(), facility.get("LI:BPM:REF_EVENT")) == ([0.5, 1, 0], 9)
    assert facility.get("LI:BPM:EVENT") > 50_000 and not facility.get("IOC:BPM:STATE_FAULT")
    facility.edit(BpmRules.edits[0])
    facility.wait(3)
    assert (facility.get("LI:BPM:X_REF").tolist(), facility.get("IOC:BPM:STATE_FAULT")) == ([0.5, 0, 0], 1)


def test_a_restore_does_not_start_the_gun():
    assert replay(BpmRules, "save\nput LI:GUN:RATE_SP 0\nrestore")


def test_virtual_runs_repeat_and_real_ones_share_no_epoch():
    def run():
        with start() as facility:
            facility.wait(3)
            return (facility.data / "bpm/events.json").read_text(), facility.get("LI:BPM:X").tolist()

    assert run() == run()
    assert TimingModule(1, 10**18).read(1, 3) != TimingModule(1, 10**18 + 1000).read(1, 3)


@pytest.mark.parametrize(("fault", "seconds"), [("APP_HANG", 0), ("APP_HANG", 2), ("IGNORE_ORDERS", 0)])
def test_an_off_that_failed_is_repeated_until_the_gun_stops(facility, fault, seconds):
    facility.put(f"SIM:LI:GUN:{fault}", 1)
    facility.wait(seconds)
    with pytest.raises(ChannelError):
        facility.put("LI:GUN:ON", 0)
    facility.kill("bpm")
    facility.put(f"SIM:LI:GUN:{fault}", 0)
    facility.wait(3)
    assert not facility.hardware["gun"].is_on
    facility.put("LI:GUN:ON", 1)
    facility.wait(1)
    assert facility.hardware["gun"].is_on


def test_a_stuck_detector_stays_stuck_over_a_restart_and_an_outage(facility):
    def is_valid_after_a_shot():
        facility.wait(20)
        return facility.get("LI:BPM:H0_3:X") is not None

    facility.put("LI:GUN:RATE_SP", 0.05)
    facility.put("SIM:LI:BPM:H0_3:STUCK", 1)
    facility.wait(20 * (STUCK_SHOTS + 1))
    facility.kill("bpm")
    assert not any(is_valid_after_a_shot() for _ in range(2))
    facility.put("SIM:LI:BPM:H0_3:FIBRE_CUT", 1)
    facility.wait(20)
    facility.put("SIM:LI:BPM:H0_3:FIBRE_CUT", 0)
    assert not any(is_valid_after_a_shot() for _ in range(2))
    facility.put("SIM:LI:BPM:H0_3:STUCK", 0)
    assert any(is_valid_after_a_shot() for _ in range(2))
