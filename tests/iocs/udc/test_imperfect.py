"""The message tree against hardware that misleads it, in virtual time. The truth is the simulator's."""

import json

import pytest

from iocsuite.subsystems.udc.rules import UdcRules
from iocsuite.testing import VirtualFacility
from records import Severity


@pytest.fixture
def facility():
    with VirtualFacility(UdcRules.tables) as facility:
        facility.until(lambda: facility.get("UDC:ILK:OK"))
        assert done(facility, "UDC:STOPPER:OPEN", 1)
        facility.until(lambda: is_open(facility))
        yield facility


def done(facility, name, value):
    put = facility.send(name, value)
    facility.until(lambda: put.has_ended)
    return put.succeeded


def is_open(facility):
    return facility.hardware["udc"].beam.shutter.is_open


def test_a_controller_that_answers_while_it_hangs_trips_the_interlock(facility):
    done(facility, "SIM:UDC:PS:APP_HANG", 1)
    facility.until(lambda: not is_open(facility), seconds=2)
    assert facility.get("UDC:ILK:FIRST") == "PS hangs"
    assert facility.get("UDC:PS:I_RB.SEVR") == Severity.INVALID
    assert not done(facility, "UDC:PS:I_SP", 5)


def test_a_stopper_that_hangs_closes_itself(facility):
    done(facility, "SIM:UDC:STOPPER:APP_HANG", 1)
    facility.until(lambda: not is_open(facility), seconds=3)
    facility.until(lambda: facility.get("UDC:ILK:FIRST") == "STOPPER hangs", seconds=2)


def test_a_saturated_probe_is_not_below_its_limit(facility):
    for name, value in (("PROBE:MODE", 1), ("PROBE:GAIN_SP", 3), ("PROBE:POS_SP", 30)):
        assert done(facility, f"UDC:{name}", value)
    done(facility, "SIM:UDC:BEAM", 10_000)
    facility.until(lambda: not is_open(facility), seconds=20)
    assert facility.get("UDC:ILK:FIRST").startswith("PROBE CURRENT")


def test_a_supply_whose_reading_sticks_is_unstable(facility):
    done(facility, "SIM:UDC:PS:STUCK", 1)
    facility.until(lambda: not is_open(facility), seconds=6)
    assert facility.get("UDC:ILK:FIRST") == "PS unstable"


def test_an_order_that_is_acknowledged_and_ignored_fails(facility):
    done(facility, "SIM:UDC:PS:IGNORE_ORDERS", 1)
    assert not done(facility, "UDC:PS:I_SP", 5)
    assert facility.get("UDC:PS:I_SP") == facility.hardware["udc"].boards["PS"].crg["I_SP"] == 10


def test_a_close_that_is_ignored_withdraws_the_permit(facility):
    done(facility, "SIM:UDC:STOPPER:IGNORE_ORDERS", 1)
    assert not done(facility, "UDC:STOPPER:OPEN", 0)
    facility.until(lambda: not is_open(facility), seconds=3)


def test_the_latch_outlives_the_ioc_while_the_stopper_is_out_of_reach(facility):
    done(facility, "SIM:UDC:STOPPER:CUT", 1)
    facility.until(lambda: facility.get("UDC:ILK:FIRST"))
    facility.kill("udc")
    done(facility, "SIM:UDC:STOPPER:CUT", 0)
    facility.wait(10)
    assert (facility.get("UDC:ILK:OK"), facility.get("UDC:ILK:FIRST")) == (0, "STOPPER silent")
    assert done(facility, "UDC:ILK:RESET", 1) and not is_open(facility)


@pytest.mark.parametrize("values", [[10 + n / 100 for n in range(100)], [11] * 500], ids=["rising", "equal"])
def test_the_last_put_of_a_burst_wins_and_off_gets_through(facility, values):
    facility.connect("UDC:PS:I_SP", "UDC:PS:ON")
    puts = [facility.send("UDC:PS:I_SP", value) for value in values]
    assert done(facility, "UDC:PS:ON", 0)
    facility.until(lambda: all(put.has_ended for put in puts))
    crg = facility.hardware["udc"].boards["PS"].crg
    assert (puts[-1].succeeded, crg["ON"], crg["I_SP"]) == (True, 0, values[-1])


def test_stop_ends_a_burst_of_moves(facility):
    assert done(facility, "UDC:PROBE:MODE", 1)
    facility.connect("UDC:PROBE:POS_SP", "UDC:PROBE:STOP")
    for position in range(100, 200):
        facility.send("UDC:PROBE:POS_SP", position)
    assert done(facility, "UDC:PROBE:STOP", 1)
    assert facility.hardware["udc"].boards["PROBE"].axis.target is None


def test_a_close_is_taken_when_memory_reads_fill_the_queue(facility):
    assert done(facility, "UDC:MEM:STATION", "STOPPER")
    facility.connect("UDC:MEM:READ", "SIM:UDC:STOPPER:BUSY")
    assert done(facility, "SIM:UDC:STOPPER:BUSY", 1)
    reads = [facility.send("UDC:MEM:READ", 1) for _ in range(70)]
    facility.until(lambda: "waiting already" in reads[-1].error, seconds=1)
    close = facility.send("UDC:STOPPER:OPEN", 0)
    facility.send("SIM:UDC:STOPPER:BUSY", 0)
    facility.until(lambda: close.has_ended)
    assert close.succeeded


SERVICES = """
    [udc.stations]
    VAC = { number = 1, type = "vacuum" }
    COOL = { number = 2, type = "cooling" }
    STOPPER = { number = 3, type = "stopper" }
    [udc.interlocks]
    SERVICES = { check = "healthy", stations = ["VAC", "COOL"] }
"""


@pytest.mark.parametrize("fault", ["STUCK", "ZERO", "SATURATE"])
@pytest.mark.parametrize("readings", [("VAC:PRES", "VAC:FORE_PRES"), ("COOL:C1:TEMP", "COOL:C4:FLOW")])
def test_a_doubtful_vacuum_or_cooling_reading_alarms_and_trips(readings, fault):
    station, _, first = readings[0].partition(":")
    with VirtualFacility(SERVICES) as facility:
        facility.until(lambda: facility.get("UDC:ILK:OK"))
        assert done(facility, "UDC:VAC:VALVE", 0)
        done(facility, f"SIM:UDC:{station}:{fault}", 1)
        facility.until(lambda: not facility.get("UDC:ILK:OK"), seconds=5)
        assert facility.get("UDC:ILK:FIRST") == f"{station} {first} doubtful"
        assert {facility.get(f"UDC:{name}.SEVR") for name in readings} == {Severity.INVALID}
        assert done(facility, "UDC:VAC:VALVE", 1) == (station != "VAC")
        done(facility, f"SIM:UDC:{station}:{fault}", 0)
        facility.until(lambda: not any(facility.get(f"UDC:{name}.SEVR") for name in readings), seconds=1)
        assert done(facility, "UDC:ILK:RESET", 1) and done(facility, "UDC:VAC:VALVE", 1)


def test_a_lock_out_of_the_position_holds_against_a_scan(facility):
    assert done(facility, "UDC:PROBE:POS_SP.DISP", 1)
    assert not done(facility, "UDC:PROBE:SCAN", 1)
    assert facility.hardware["udc"].boards["PROBE"].axis.target is None
    assert done(facility, "UDC:PROBE:POS_SP.DISP", 0) and done(facility, "UDC:PROBE:SCAN", 1)


@pytest.mark.parametrize(
    "latch", [{"first": "\ud800"}, {"first": "x", "causes": {"LOSS": "\ud800"}}, {"causes": {"LOSS": "x"}}]
)
def test_a_latch_that_cannot_be_shown_is_set_aside(facility, latch):
    facility.kill("udc")
    (facility.data / "udc").mkdir(exist_ok=True)
    (facility.data / "udc/latch.json").write_text(json.dumps({"version": 1, **latch}))
    facility.wait(5)
    assert facility.get("IOC:UDC:STATE_FAULT") and not facility.bugs
    assert (facility.data / "udc/latch.json.damaged-1").exists()
