"""The TELV records, with the simulator's records, in one event loop."""

import pytest

from iocs.telv.config import Gauge
from iocsuite.facility.catalog import build_ioc
from iocsuite.facility.file import Facility
from iocsuite.facility.site import Site
from records import PutError, Severity, Status
from tests.support.waiting import until

GOOD, LOST = (Severity.NO_ALARM, Status.NO_ALARM), (Severity.INVALID, Status.COMM)


def alarm(record):
    return record.SEVR, record.STAT


@pytest.fixture
async def iocs(tmp_path, ca_port):
    node = {"channels": 4, "gauge": {"units": "mbar", "curve": [[0, 1e-10], [5, 1e-5], [10, 1e5]]}}
    site = Site(Facility({"telv": {"nodes": {"T": node}}}, "test", tmp_path), tmp_path, ("telv",))
    simulator, ioc = build_ioc("simulator", site), build_ioc("telv", site)
    async with simulator.serving(), ioc.serving():
        await until(lambda: ioc["T:PERMIT"].VAL)
        yield ioc, simulator


@pytest.mark.parametrize(("volts", "pressure"), [(0, 1e-10), (2.5, 10**-7.5), (6, 1e-3), (10.24, 10**5.48)])
def test_a_gauge_curve_is_straight_in_log_pressure(volts, pressure):
    gauge = Gauge(curve=((0, 1e-10), (5, 1e-5), (10, 1e5)))
    assert gauge.pressure(volts) == pytest.approx(pressure, rel=1e-9, abs=0)


async def test_pressure_follows_the_configured_curve(iocs):
    ioc, _ = iocs
    assert pytest.approx(10 ** (ioc["T:VAC1:VOLT"].VAL - 10), rel=1e-9, abs=0) == ioc["T:VAC1:PRES"].VAL
    assert ioc["T:VAC1:PRES"].EGU == "mbar"
    assert "T:VAC4:VOLT" in ioc and "T:VAC5:VOLT" not in ioc


async def test_a_spike_in_the_pause_trips_and_the_reset_clears_itself(iocs):
    ioc, simulator = iocs
    await ioc["T:VAC1:HI_SP"].put(6)
    assert pytest.approx(6, abs=1e-4) == ioc["T:VAC1:HI_RB"].VAL
    await simulator["SIM:T:VAC2:SPIKE"].put(1)
    await until(lambda: ioc["T:STATUS"].VAL == 0b101_000)
    assert (ioc["T:PERMIT"].VAL, ioc["T:VAC2:HI_TRIP"].SEVR) == (0, Severity.MAJOR)
    await ioc["T:RESET"].put(1)
    assert (ioc["T:PERMIT"].VAL, ioc["T:STATUS"].VAL) == (1, 0)
    await until(lambda: ioc["T:RESET"].VAL == 0)
    log = ioc["T:LOG"].VAL.tobytes().decode()
    assert log.index("reset sent") < log.index("VAC1 HI 6.000 V sent")


@pytest.mark.parametrize("fault", ["POWER_OFF", "LATE", "DROP"])
async def test_a_lost_chassis_makes_readings_invalid_and_withdraws_the_permit(iocs, fault):
    ioc, simulator = iocs
    await simulator["SIM:T:DROP_RATE"].put(100)
    await simulator[f"SIM:T:{fault}"].put(1)
    await until(lambda: not ioc["T:ONLINE"].VAL)
    readings = [ioc[f"T:{name}"] for name in ("VAC1:VOLT", "VAC4:PRES", "VAC2:LO_RB", "VAC3:FIRST", "PERMIT")]
    assert [alarm(record) for record in readings] == [LOST] * 5
    assert ioc["T:PERMIT"].VAL == 0
    with pytest.raises(PutError, match="no contact"):
        await ioc["T:VAC1:HI_SP"].put(7)
    assert (round(ioc["T:VAC1:HI_SP"].VAL, 3), alarm(ioc["T:VAC1:HI_SP"])) == (4, LOST)
    await simulator[f"SIM:T:{fault}"].put(0)
    await until(lambda: ioc["T:PERMIT"].VAL)
    assert [alarm(record) for record in (*readings, ioc["T:VAC1:HI_SP"])] == [GOOD] * 6


async def test_another_computers_limit_reaches_the_setpoint(iocs):
    ioc, simulator = iocs
    await simulator["SIM:T:VAC3:OTHER_LO"].put(3.5)
    await until(lambda: ioc["T:VAC3:LO_TRIP"].VAL and ioc["T:VAC3:LO_RB"].VAL > 3)
    assert ioc["T:VAC3:LO_SP"].VAL == ioc["T:VAC3:LO_RB"].VAL == pytest.approx(3.5, abs=1e-4)


async def test_disabling_withdraws_the_permit(iocs):
    ioc, _ = iocs
    await ioc["T:ENABLE"].put("Disabled")
    assert (ioc["T:PERMIT"].VAL, alarm(ioc["T:VAC1:VOLT"])) == (0, (Severity.INVALID, Status.DISABLE))
    await ioc["T:ENABLE"].put("Enabled")
    await until(lambda: ioc["T:PERMIT"].VAL and alarm(ioc["T:VAC1:VOLT"]) == GOOD)


async def test_a_limit_that_is_not_a_number_is_refused(iocs):
    ioc, _ = iocs
    with pytest.raises(PutError, match="outside"):
        await ioc["T:VAC1:LO_SP"].put(float("nan"))
    assert (round(ioc["T:VAC1:LO_SP"].VAL, 3), alarm(ioc["T:VAC1:LO_SP"])) == (0.5, GOOD)


async def test_the_simulator_lists_lasting_faults_and_ends_them_all(iocs):
    _, simulator = iocs
    for name in ("SIM:T:VAC1:LEAK", "SIM:T:LATE"):
        await simulator[name].put(1)
    assert simulator["SIM:FAULT_LIST"].VAL.tobytes() == b"T:VAC1:LEAK\nT:LATE\0"
    await simulator["SIM:END_FAULTS"].put(1)
    assert [simulator[name].VAL for name in ("SIM:FAULTS", "SIM:T:VAC1:LEAK", "SIM:T:LATE")] == [0, 0, 0]
