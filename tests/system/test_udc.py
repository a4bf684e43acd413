"""The built-in tree as real processes."""

import asyncio

import psutil
import pytest

from iocsuite.facility import registry
from records import Severity
from records.ca import ChannelError, Client, ClientSettings
from tests.support.base import caget, caput
from tests.support.facility import running_facility
from tests.support.waiting import until


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    folder = tmp_path_factory.mktemp("udc")
    table = registry.builtin_table("udc")
    (folder / "facility.toml").write_text(table.replace("stale_after = 1.0", "stale_after = 1.5"))
    with running_facility(folder / "data", "udc", folder / "facility.toml") as running:
        running.at_start = caget("UDC:ILK:OK", "UDC:TREE:STATIONS", "UDC:STOPPER:OPEN_RB", env=running.env)
        yield running


class Operator:
    def __init__(self, client):
        self.client = client

    async def get(self, name, **options):
        return (await self.client.get(name, timeout=30, **options)).value

    async def put(self, name, value):
        await self.client.put(name, value, timeout=30)

    async def refused(self, name, value):
        with pytest.raises(ChannelError):
            await self.put(name, value)

    async def sees(self, name, expected, part="value"):
        await until(
            lambda: self.client.get(name, as_text=isinstance(expected, str), timeout=30),
            40,
            check=lambda reading: getattr(reading, part) == expected,
            pause=0.02,
        )

    async def admit_beam(self):
        await self.sees("UDC:ILK:FAULT", "")
        await self.put("UDC:ILK:RESET", 1)
        await self.put("UDC:STOPPER:OPEN", 1)
        await self.sees("UDC:STOPPER:OPEN_RB", 1)


@pytest.fixture
async def operator(facility):
    async with Client(ClientSettings.from_environment(facility.env)) as client:
        yield Operator(client)


async def test_it_starts_healthy_and_obeys_caput(facility, operator):
    assert facility.at_start.split() == ["OK", "50", "Closed"]
    caput("UDC:PS01:I_SP", 110, env=facility.env)
    await operator.sees("UDC:PS01:I_RB", pytest.approx(110, abs=0.05))
    await operator.refused("UDC:PS01:I_SP", float("nan"))
    await operator.refused("UDC:STOPPER:PERMIT", 60_000)
    assert await operator.get("UDC:PS01:I_SP") == 110


async def test_an_unstable_supply_closes_the_stopper(operator):
    await operator.admit_beam()
    await operator.put("SIM:UDC:PS01:UNSTABLE", 1)
    await operator.sees("UDC:STOPPER:OPEN_RB", 0)
    assert (
        await operator.get("UDC:ILK:FIRST") == await operator.get("UDC:ILK:MAGNETS:CAUSE") == "PS01 unstable"
    )
    assert await operator.get("UDC:STOPPER:CLOSED_BY", as_text=True) == "Interlock"
    await operator.refused("UDC:ILK:RESET", 1)
    await operator.put("SIM:UDC:PS01:UNSTABLE", 0)
    await operator.sees("UDC:ILK:FAULT", "")
    await operator.refused("UDC:STOPPER:OPEN", 1)
    assert [await operator.get(f"UDC:{name}") for name in ("ILK:OK", "STOPPER:OPEN")] == [0, 0]
    await operator.put("UDC:ILK:RESET", 1)
    assert [await operator.get(f"UDC:{name}") for name in ("ILK:OK", "ILK:FIRST", "STOPPER:OPEN_RB")] == [
        1,
        "",
        0,
    ]


@pytest.mark.parametrize(("fault", "first"), [("PS09:CUT", "PS09 silent"), ("CUT", "No station answers")])
async def test_a_cut_fibre_closes_the_stopper(operator, fault, first):
    await operator.admit_beam()
    await operator.put(f"SIM:UDC:{fault}", 1)
    await operator.sees("SIM:UDC:BEAM_ON", 0)
    await operator.sees("UDC:ILK:FIRST", first)
    await operator.sees("UDC:PS09:I_RB", Severity.INVALID, "severity")
    await operator.refused("UDC:PS09:I_SP", 1)
    await operator.put(f"SIM:UDC:{fault}", 0)
    await operator.sees("UDC:PS09:I_SP", Severity.NO_ALARM, "severity")
    await operator.sees("UDC:STOPPER:OPEN_RB", 0)
    assert [await operator.get(f"UDC:{name}") for name in ("PS09:I_SP", "ILK:OK")] == [110, 0]


async def test_a_stopper_that_takes_no_orders_closes_itself(operator):
    await operator.admit_beam()
    await operator.put("SIM:UDC:STOPPER:BUSY", 1)
    await operator.sees("UDC:STOPPER:LINK", "Busy")
    await operator.sees("UDC:STOPPER:OPEN_RB", 0)
    assert await operator.get("UDC:ILK:FIRST") == "STOPPER takes no orders"
    await operator.put("SIM:UDC:STOPPER:BUSY", 0)


async def test_a_short_pause_of_either_process_trips_nothing(facility, operator):
    await operator.admit_beam()
    for name in ("udc", "simulator"):
        process = psutil.Process(facility.status()[name]["pid"])
        process.suspend()
        try:
            await asyncio.sleep(0.3)
        finally:
            process.resume()
        await operator.put("UDC:PS02:TOL_SP", 600)
    assert [await operator.get(f"UDC:{name}") for name in ("ILK:FIRST", "STOPPER:OPEN_RB")] == ["", 1]


async def test_after_a_long_pause_ok_is_withdrawn_ahead_of_the_next_sweep(facility, operator):
    await operator.admit_beam()
    process = psutil.Process(facility.status()["udc"]["pid"])
    async with facility.client() as client:
        ok = client.pv("UDC:ILK:OK")
        assert (await ok.get(timeout=60)).value == 1
        process.suspend()
        try:
            await operator.sees("SIM:UDC:BEAM_ON", 0)
        finally:
            process.resume()
        await ok.get(timeout=60)  # this one may be answered before the IOC has had a turn
        assert (await ok.get(timeout=60)).value == 0


async def test_a_scan_reaches_the_waveforms_over_a_noisy_line(operator):
    await operator.admit_beam()
    for name, value in (("SIM:UDC:BIT_ERRORS", 1), ("UDC:PROF1:SPEED_SP", 200), ("UDC:PROF1:SCAN", 1)):
        await operator.put(name, value)
    await operator.sees("UDC:PROF1:CURRENTS.NORD", 200)
    await operator.put("SIM:UDC:BIT_ERRORS", 0)
    positions, currents = [await operator.get(f"UDC:PROF1:{name}") for name in ("POSITIONS", "CURRENTS")]
    assert positions[currents.argmax()] == pytest.approx(20, abs=0.3)
    assert await operator.get("UDC:PROF1:WIDTH") == pytest.approx(2, abs=0.05)
    await operator.sees("UDC:PROF1:SCAN", 0)


async def test_local_switch_and_memory(operator):
    await operator.put("SIM:UDC:PS03:LOCAL", 1)
    await operator.refused("UDC:PS03:I_SP", 1)
    await operator.put("SIM:UDC:PANEL", "PS03 I_SP 51")
    await operator.sees("UDC:PS03:I_SP", 51)
    await operator.put("SIM:UDC:PS03:LOCAL", 0)
    for name, value in (("STATION", "PS03"), ("BYTES", "48 69"), ("ADDR", 0x10)):
        await operator.put(f"UDC:MEM:{name}", value)
    await operator.refused("UDC:MEM:WRITE", 1)
    for name, value in (("ADDR", 0x2010), ("WRITE", 1), ("ADDR", 0x2000), ("COUNT", 200), ("READ", 1)):
        await operator.put(f"UDC:MEM:{name}", value)
    assert bytes(await operator.get("UDC:MEM:DATA")) == bytes(16) + b"Hi" + bytes(182)
    assert b"\n2010  48 69 00" in bytes(await operator.get("UDC:MEM:TEXT"))


async def test_the_latch_and_the_settings_outlive_the_ioc(facility, operator):
    await operator.admit_beam()
    await operator.put("UDC:PS04:I_SP", -61)
    await operator.put("SIM:UDC:SPILL", 1)
    await operator.sees("UDC:STOPPER:OPEN_RB", 0)
    await operator.put("SIM:UDC:SPILL", 0)
    await asyncio.to_thread(facility.kill, "udc")
    await operator.sees("UDC:ILK:FIRST", "BCM1 MUX2:CH5 over 200 nA")
    assert [await operator.get(f"UDC:{name}") for name in ("PS04:I_SP", "PS04:ON", "ILK:OK")] == [-61, 1, 0]
    await operator.admit_beam()
