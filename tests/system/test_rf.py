"""RF conditioning through real processes, CAMAC and Channel Access."""

import asyncio
import os
import signal

import pandas as pd
import pytest

from records import Severity, Status
from records.ca import ChannelError, Client
from tests.support.base import caget, caput
from tests.support.facility import iocsuite, running_facility
from tests.support.waiting import until

FACILITY = """
[rf.nodes.EAST]
units = [1, 2, 3, 4, 5]
[rf.nodes.WEST]
units = [6, 7]
[rf.conditioning]
target = 20
up_large = 0.1
hold = 0.5
[rf.logs]
fast_interval = 0.5
intl_interval = 0.5
"""
TIMEOUT = 90


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rf")
    (folder / "facility.toml").write_text(FACILITY)
    with running_facility(folder / "data", file=folder / "facility.toml") as running:
        yield running


@pytest.fixture
async def client(facility, monkeypatch):
    monkeypatch.setenv("EPICS_CA_SERVER_PORT", str(facility.ca_port))
    async with Client() as client:
        yield client


class Unit:
    def __init__(self, client, name):
        self.client, self.prefix = client, f"RF:{name}:"

    async def read(self, signal, **options):
        return await self.client.get(self.prefix + signal, timeout=TIMEOUT, **options)

    async def get(self, signal):
        return (await self.read(signal)).value

    async def text(self, signal):
        return bytes(await self.get(signal)).rstrip(b"\0").decode()

    async def put(self, signal, value=1):
        await self.client.put(self.prefix + signal, value, timeout=TIMEOUT)

    async def sim(self, signal, value=1):
        await self.client.put(f"SIM:{self.prefix}{signal}", value, timeout=TIMEOUT)

    async def refuses(self, signal, value, reason):
        with pytest.raises(ChannelError):
            await self.put(signal, value)
        assert reason in await self.text("LOG")

    async def wait(self, signal, wanted):
        seen = []
        with self.client.pv(self.prefix + signal) as pv:
            pv.subscribe(lambda reading: seen.append(reading.value), as_text=isinstance(wanted, str))
            await until(
                lambda: any(wanted(each) if callable(wanted) else each == wanted for each in seen), TIMEOUT
            )

    async def cycles(self, count):
        seen = []
        with self.client.pv(self.prefix + "COND:CYCLE") as pv:
            pv.subscribe(seen.append)
            await until(lambda: len(seen) > count, TIMEOUT)

    async def climb(self, kilowatts=1):
        await self.put("COND:START")
        await self.wait("COND:ACTION", "Large step up")
        await self.wait("PWR", lambda power: power > kilowatts)


async def an_arc_then_a_dead_crate_then_done(unit, data):
    await unit.climb()
    await unit.put("COND:PAUSE")
    await unit.cycles(3)
    before, trips = await unit.get("VREF_RB"), await unit.get("TRIPS")
    await unit.sim("CAVITY", 3)
    await unit.sim("ARC")
    await unit.wait("TRIPS", trips + 1)
    assert (await unit.read("INTL:FIRST")).value == "CAV3_REFLECTION"
    await unit.sim("LOSE_REPLY")
    references = []
    unit.client.pv(unit.prefix + "VREF_RB").subscribe(lambda reading: references.append(reading.value))
    await until(lambda: references, TIMEOUT)
    await unit.put("COND:START")
    await unit.wait("RF_RB", 1)

    await unit.sim("CRATE_DEAD")
    await unit.wait("ONLINE", 0)
    lost = await unit.read("PWR")
    assert (lost.severity, lost.status) == (Severity.INVALID, Status.COMM)
    await unit.sim("CRATE_DEAD", 0)
    await unit.wait("COND:STATE", "Done")
    assert await unit.get("PWR") == pytest.approx(20, abs=0.3) and await unit.get("PRES") < 6e-8
    # Lowered once, although the reply to that train was lost.
    assert 0.98 * before - 0.0051 < min(references) <= 0.98 * before + 1e-9
    assert "not confirmed: C1 N12: no reply" in await unit.text("LOG")

    interlocks = pd.concat(map(pd.read_csv, data.glob("intl_log/*.csv")))
    arc = interlocks.query("unit == 'U01' and state == 'Paused' and first == 'CAV3_REFLECTION'").iloc[0]
    assert arc.event == "trip" and arc.power_kw == pytest.approx(4 * before**2, rel=0.04)
    dumps = [pd.read_csv(path) for path in data.glob("fast_log/U01_*_trip.csv")]
    assert any(dump.intl_cav3_reflection.iloc[-1] == 1 and dump.power_kw.max() > 0.5 for dump in dumps)


async def endless_arcs_park_the_unit(unit):
    await unit.put("COND:TRIP_LIMIT_SP", 2)
    await unit.sim("ARCING")
    await unit.put("COND:START")
    await unit.wait("COND:STATE", "Parked")
    assert (await unit.read("COND:STATE")).severity == Severity.MAJOR
    assert (await unit.get("TRIPS"), await unit.get("RF_RB")) == (3, 0)
    assert "CAV1_REFLECTION" in await unit.text("INTL:NAMES")


async def no_rise_without_a_gauge(unit):
    await unit.climb(0.5)
    await unit.sim("GAUGE_OFF")
    await unit.wait("CAV1:PRES.SEVR", "INVALID")
    await unit.cycles(2)
    before = await unit.get("VREF_RB")
    await unit.cycles(5)
    assert await unit.get("VREF_RB") <= before
    assert (await unit.read("PRES")).severity == Severity.INVALID
    await unit.refuses("VREF_SP", 1, "stop the run first")
    await unit.put("RF_OFF")
    assert (await unit.get("RF_RB"), await unit.get("COND:STATE")) == (0, 0)


async def highway_faults_are_counted(unit, highway):
    for fault, counter, reason in (("CRATE_BUSY", "T1", "dataway busy"), ("EMPTY", "NO_X", "N1: empty")):
        await unit.sim(fault)
        await unit.wait("ONLINE", 0)
        await unit.refuses("COND:START", 1, reason)
        await highway.wait(counter, lambda count: count > 0)
        await unit.sim(fault, 0)
        await unit.wait("ONLINE", 1)
    await unit.sim("PARITY")
    for counter in ("T2", "PARITY"):
        await highway.wait(counter, lambda count: count > 0)
    await unit.sim("PARITY", 0)


async def by_hand(unit):
    await unit.put("VREF_SP", 0.5)
    await unit.put("PHASE_SP", -9)
    assert await unit.get("PHASE_RB") == pytest.approx(-9)
    await unit.put("RF_ON")
    await unit.wait("PWR", lambda power: abs(power - 1) < 0.05)
    await unit.refuses("HEATER_OFF", 1, "the protection ignored it")
    await unit.refuses("VREF_SP", 20, "20 is outside 0 to 15.81")
    await unit.put("FAST_LOG:DUMP")
    assert pd.read_csv(await unit.text("FAST_LOG:FILE")).phase_deg.iloc[-1] == pytest.approx(-9, abs=0.15)
    await unit.sim("CROWBAR")
    await unit.wait("HV_RB", 0)
    await unit.refuses("COND:START", 1, "HV is off")
    await unit.wait("INTL:PRESENT", 0)
    await unit.put("RESET")
    await unit.put("HV_ON")
    assert await unit.get("HV_RB") == 1


async def test_five_units_side_by_side_on_one_highway(facility, client):
    """The drills run at once, which saves time and shows that the units are independent."""
    await client.put("SIM:SPEED", 1000, timeout=TIMEOUT)
    one, two, three, four, five = (Unit(client, f"U0{number}") for number in range(1, 6))
    async with asyncio.TaskGroup() as drills:
        drills.create_task(an_arc_then_a_dead_crate_then_done(one, facility.data / "rf"))
        drills.create_task(endless_arcs_park_the_unit(two))
        drills.create_task(no_rise_without_a_gauge(three))
        drills.create_task(highway_faults_are_counted(four, Unit(client, "EAST:HWY")))
        drills.create_task(by_hand(five))
    assert caget("RF:U01:COND:STATE", "RF:EAST:PARKED", env=facility.env).split() == ["Done", "1"]
    assert await Unit(client, "EAST:HWY").get("TIMEOUTS") > 0
    assert "CAV3_REFLECTION" in iocsuite("rf", "trips", "U01", "--data", facility.data).stdout
    (run,) = facility.data.glob("rf/run_log/U01_*.csv")
    assert {"Starting", "Conditioning", "Paused", "Holding"} <= set(pd.read_csv(run).state)


async def test_a_restart_takes_up_the_runs(facility, client):
    await client.put("SIM:SPEED", 0, timeout=TIMEOUT)  # no arcs but ours
    node, steady, leaking = Unit(client, "WEST"), Unit(client, "U06"), Unit(client, "U07")
    caput("RF:U06:COND:TARGET_SP", 2, env=facility.env)
    await steady.put("COND:HOLD_SP", 3600)
    await steady.refuses("COND:P1_SP", 4e-7, "expected p1 below p2")
    await steady.put("COND:UP_LARGE_SP", 0.2)
    await node.put("COND:START")
    await steady.wait("COND:STATE", "Holding")
    await leaking.wait("PWR", lambda power: power > 1)
    await until(
        lambda: (
            "U06:COND:HOLD_SP 3600" in (facility.data / "autosave" / "rf.sav").read_text().replace(".VAL", "")
        )
    )
    reference = await steady.get("VREF_RB")

    await leaking.sim("BURST", 0)  # connect now: a frozen IOC may swallow the search
    os.kill(facility.status()["rf"]["pid"], signal.SIGSTOP)
    try:
        await leaking.sim("BURST")
    finally:
        await asyncio.to_thread(facility.kill, "rf")

    await leaking.wait("TRIPS", 1)
    assert await leaking.text("INTL:NAMES") == "CAV1_VACUUM"
    await leaking.wait("RF_RB", 1)
    assert (await steady.read("COND:STATE", as_text=True)).value == "Holding"
    values = [
        await steady.get(name) for name in ("VREF_RB", "RF_RB", "TRIPS", "COND:TARGET_SP", "COND:P1_SP")
    ]
    assert values == [reference, 1, 0, 2, 1e-7]
    await node.put("COND:PAUSE")
    assert (await leaking.read("COND:STATE", as_text=True)).value == "Paused"
    await node.put("COND:STOP")
    assert (await steady.get("COND:STATE"), await steady.get("RF_RB")) == (0, 1)
