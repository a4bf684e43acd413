"""The OPT-VME IOC against its simulator, in virtual time."""

import json

import pytest

from iocsuite import snapshots
from iocsuite.subsystems.optvme.rules import OptVmeRules
from iocsuite.testing import VirtualFacility, replay
from records import Severity
from records.ca import ChannelError


@pytest.fixture
def facility():
    with VirtualFacility(OptVmeRules.tables) as running:
        running.until(lambda: running.get("OPT:D:ONLINE"))
        yield running
        assert not running.bugs


def restart(facility):
    facility.kill("optvme")
    facility.wait(1.5)


@pytest.mark.parametrize(
    ("board", "name", "value"),
    [
        ("A", "M:I_SP", 2), ("A", "M:ON", 0), ("A", "OPT:A:DO2_SP", 3), ("R", "S:I_SP", 2), ("B", "SEL_SP", 1),
        ("P", "OPT:P:CH1:RUN", 1), ("P", "OPT:P:CH1:WAVE1", [1.0, 2.0]),
    ],
)  # fmt: skip
def test_only_a_reading_confirms_an_order(facility, board, name, value):
    facility.put(f"SIM:OPT:{board}:IGNORE_ORDERS", 1)
    with pytest.raises(ChannelError):
        facility.put(name, value)
    assert name in facility.get("OPT:LOG").tobytes().decode()
    facility.put(f"SIM:OPT:{board}:IGNORE_ORDERS", 0)
    facility.put(f"SIM:OPT:{board}:LOSE_REPLIES", 1)
    facility.put(name, value)
    assert facility.get(name) == pytest.approx(value, abs=1e-3)


def test_an_on_during_a_trip_does_not_act_when_the_trip_ends(facility):
    facility.put("M:ON", 0)
    facility.put("SIM:M:TRIP", 1)
    for _ in range(2):  # before and after the IOC has seen the trip
        with pytest.raises(ChannelError):
            facility.put("M:ON", 1)
    facility.put("SIM:M:TRIP", 0)
    facility.wait(1)
    assert facility.hardware["optvme.A"].do[0] == 0


def test_a_hung_board_is_lost(facility):
    facility.put("SIM:OPT:A:APP_HANG", 1)
    facility.wait(0.5)
    assert (facility.get("M:STATUS"), facility.get("OPT:A:LINK")) == (None, "its life counter stands still")


@pytest.mark.parametrize(
    ("fault", "severity"),
    [("STUCK", Severity.MAJOR), ("ZERO", Severity.MAJOR), ("SATURATE", Severity.INVALID)],
)
def test_a_faulty_readback_alarms_and_does_not_prevent_lowering(facility, fault, severity):
    facility.put("M:I_SP", 3)
    facility.put(f"SIM:M:{fault}", 1)
    facility.put("M:I_SP", 1.25)
    facility.wait(6)
    assert (facility.record("M:I_RB").SEVR, facility.hardware["optvme.A"].volts(0)) == (severity, 2.5)


def test_a_rio_output_in_doubt_is_invalid_even_after_a_restart(facility):
    facility.put("SIM:OPT:B:LOSE_REPLIES", 1)
    with pytest.raises(ChannelError):
        facility.put("OPT:B:DO2_SP", 5)
    facility.put("SIM:OPT:B:LOSE_REPLIES", 0)
    restart(facility)
    assert facility.get("OPT:B:DO2_SP") is None
    facility.put("OPT:B:DO2_SP", 0)
    assert facility.get("OPT:B:DO2_SP") == 0


def test_the_first_releases_file_loads_and_is_then_tied_to_its_wiring(facility):
    facility.kill("optvme")
    (facility.data / "optvme").mkdir(exist_ok=True)
    content = {"version": 1, "words": {"B.0x49": 77, "D.0x48": 3}}
    (facility.data / "optvme/rio-outputs.json").write_text(json.dumps(content))
    facility.wait(1.5)
    names = ("OPT:B:DO2_SP", "OPT:D:DO1_SP", "IOC:OPTVME:STATE_FAULT")
    assert [*map(facility.get, names)] == [77, 3, 0]
    facility.edit(OptVmeRules.edits[0])
    facility.wait(1.5)
    assert [*map(facility.get, names)] == [0, 0, 1]


def test_hold_outlives_a_restart_and_a_strobe_respects_a_lock_out(facility):
    facility.put("OPT:A:HOLD", 1)
    restart(facility)
    facility.put("OPT:A:DO2_SP", 6)
    facility.put("OPT:A:DO2_SP.DISP", 1)
    with pytest.raises(ChannelError):
        facility.put("OPT:A:STROBE", 1)
    assert facility.hardware["optvme.A"].do[1] == 0


def test_the_later_of_two_waveforms_stays(facility):
    for wave in ([1.25, 2.5], [5.0]):
        facility.send("OPT:P:CH1:WAVE1", wave, callback=False)
    facility.wait(1)
    assert facility.get("OPT:P:CH1:WAVE1").tolist() == [5.0]


def test_machine_states_hold_the_currents(facility):
    assert {"M:I_SP", "S:I_SP", "OPT:A:AO2_SP"} <= {each.pv for each in snapshots.settings(facility.site)}


@pytest.mark.parametrize(
    "script",
    [
        "put SEL_SP 1\nput OPT:A:DO2_SP 6\nwait 1\nsave\nput SEL_SP 0\nput OPT:A:DO2_SP 0\nrestore",
        "put S:I_SP -2\nwait 1\nput SIM:S:ZERO 1\nwait 0.1\ndamage optvme wrong\nwait 2",
        "put SIM:S:ZERO 1\nput S:I_SP 2.5\nwait 6\nput SIM:OPT:R:IGNORE_ORDERS 1\nput S:I_SP -2\nwait 0.01\n"
        "crash optvme\nput S:I_SP -2\nwait 0.5",
        "put SIM:OPT:C:POWER_OFF 1\nwait 0.05\nput OPT:P:CH1:WAVE1 [5.0, 0.0, -5.0]",
    ],
)
def test_scripts_that_once_broke_a_rule(script):
    assert replay(OptVmeRules, script)


def cut_fibre(facility, board="A"):
    facility.put(f"SIM:OPT:{board}:FIBRE_CUT", 1)
    facility.wait(1)
    facility.put(f"SIM:OPT:{board}:FIBRE_CUT", 0)
    facility.wait(1)


@pytest.mark.parametrize(("magnet", "board"), [("M", "A"), ("S", "R")])
@pytest.mark.parametrize("is_killed", [True, False])
def test_an_on_that_was_cut_short_does_not_act_when_the_trip_ends(facility, magnet, board, is_killed):
    facility.put(f"{magnet}:ON", 0)
    facility.put(f"SIM:{magnet}:TRIP", 1)
    put = facility.send(f"{magnet}:ON", 1)
    facility.until(lambda: facility.hardware[f"optvme.{board}"].do[0], 1)
    restart(facility) if is_killed else cut_fibre(facility, board)
    assert put.error
    assert facility.hardware[f"optvme.{board}"].do[0] == 0
    assert f"{magnet}:ON 1 is taken back" in facility.get("OPT:LOG").tobytes().decode()


def test_a_supply_that_came_on_is_not_switched_off_by_a_restart_during_a_trip(facility):
    facility.put("M:ON", 0)
    facility.put("M:ON", 1)
    facility.put("SIM:M:TRIP", 1)
    restart(facility)
    assert facility.hardware["optvme.A"].do[0] == 1


@pytest.mark.parametrize("upset", [restart, cut_fibre])
def test_a_dead_readback_does_not_start_afresh_as_good(facility, upset):
    facility.put("M:I_SP", 3)
    facility.put("SIM:M:ZERO", 1)
    facility.wait(6)
    upset(facility)
    assert facility.record("M:I_RB").SEVR == Severity.MAJOR


def test_a_rio_current_does_not_take_the_value_of_a_dead_adc_after_a_failed_put(facility):
    facility.put("S:I_SP", 1)
    facility.put("SIM:S:ZERO", 1)
    with pytest.raises(ChannelError):
        facility.put("S:I_SP", 3)
    restart(facility)
    assert facility.get("S:I_SP") is None
    facility.put("SIM:S:ZERO", 0)
    facility.wait(1)
    assert facility.get("S:I_SP") == 3
