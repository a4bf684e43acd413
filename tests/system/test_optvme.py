import asyncio

import numpy as np
import pytest

from drivers.optvme.boards import Register
from drivers.optvme.client import connect
from drivers.optvme.protocol import Access, Place
from records import Status
from records.ca import ChannelError
from tests.support.base import caget, caput
from tests.support.facility import running_facility
from tests.support.linac import client_of, invalid, reads


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    with running_facility(tmp_path_factory.mktemp("optvme"), only="optvme") as running:
        yield running


@pytest.fixture
async def ca(facility):
    async with client_of(facility) as client:
        yield client


def crate(facility, name="LINAC"):
    return connect(("127.0.0.1", facility.device_port(f"optvme.{name}")), 30)


def near(value, tolerance=0.005):
    return lambda reading: reading.severity == 0 and abs(reading.value - value) < tolerance


async def test_amperes_reach_the_dac_and_come_back(facility):
    caput("LI:ST01X:I_SP", 1.25, env=facility.env)
    values = caget("LI:ST01X:I_OUT", "LI:ST01X:I_RB", "OPT:MG01:AO1_RB", "LI:Q01:I_SP", env=facility.env)
    assert [*map(float, values.split())] == pytest.approx([1.25, 1.25, 2.5, 10], abs=0.004)
    async with crate(facility) as bus:
        assert await bus.demand([Access(Place(2, 1), Register.AO_ACTUAL, 1)]) == [(0xA000,)]


async def test_outputs_outlive_the_ioc_and_are_adopted(facility, ca):
    settings = {
        "LI:ST02Y:I_SP": -0.321, "LI:Q03:I_SP": 10.5, "SR:ST01V:I_SP": 2.2, "OPT:RIOG:DO4_SP": 0xA5A5,
        "OPT:DIO1:DO2_SP": 77, "LI:DEST_SP": 3, "LI:ST03X:ON": 0, "OPT:PAT1:CH2:RATE_SP": 100_000,
    }  # fmt: skip
    for name, value in settings.items():
        await ca.put(name, value)
    await ca.put("OPT:PAT1:CH2:WAVE3", [1.25, -2.5])
    outputs = [Access(Place(2 + n // 4, 1 + n % 4), Register.AO_ACTUAL, 32) for n in range(21)]
    async with crate(facility) as bus:
        before = await bus.demand(outputs)
        await asyncio.to_thread(facility.kill, "optvme")
        for name, value in settings.items():
            await reads(ca, name, value)
        await reads(ca, "SR:ST01V:I_RB", near(2.2))
        await reads(ca, "OPT:PAT1:CH2:WAVE3", lambda reading: reading.value.tolist() == [1.25, -2.5])
        assert await bus.demand(outputs) == before


async def test_a_rio_supply_is_adopted_from_its_adc_when_memory_is_wrong(facility, ca):
    await ca.put("SIM:OPT:RIOA:FIBRE_CUT", 0)
    async with crate(facility, "RING") as bus:
        await bus.demand([Access.write(Place(2, 1), Register.AO, 0x4000)])
    await ca.put("SIM:OPT:RIOA:FIBRE_CUT", 1)
    await reads(ca, "SR:ST01V:I_SP", invalid)
    await ca.put("SIM:OPT:RIOA:FIBRE_CUT", 0)
    await reads(ca, "SR:ST01V:I_SP", near(-2.5))


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("MG04:FIBRE_CUT", "no link"), ("MG04:DEBUG", "debug mode"), ("LINAC:POWER_OFF", "crate")],
)
async def test_an_outage_refuses_writes_and_moves_nothing(ca, fault, reason):
    await reads(ca, "OPT:MG04:LINK", "read-write")
    await ca.put("LI:ST04X:I_SP", 0.7)
    await ca.put(f"SIM:OPT:{fault}", 1)
    assert (await reads(ca, "LI:ST04X:I_RB", invalid)).status == Status.COMM
    await reads(ca, "OPT:MG04:LINK", lambda reading: reading.value.startswith(reason))
    with pytest.raises(ChannelError):
        await ca.put("LI:ST04X:I_SP", 3.0)
    setpoint = await ca.get("LI:ST04X:I_SP")
    assert (setpoint.value, setpoint.severity) == (0.7, 3)
    await ca.put(f"SIM:OPT:{fault}", 0)
    await reads(ca, "LI:ST04X:I_RB", near(0.7))
    await reads(ca, "LI:ST04X:I_SP", 0.7)
    await ca.put("LI:ST04X:I_SP", 0.0)  # the link is in read-write mode again


async def test_limits_bad_values_and_a_trip(ca):
    with pytest.raises(ChannelError):
        await ca.put("LI:Q09:I_SP", -3)
    assert (await ca.get("LI:Q09:I_OUT")).value == 10
    await ca.put("LI:Q09:I_SP", 9)
    for name, value in (("LI:Q09:I_SP", float("nan")), ("LI:DEST_SP", 9), ("OPT:RIOE:DO1_SP", 256)):
        with pytest.raises(ChannelError):
            await ca.put(name, value)
    await reads(ca, "LI:Q09:I_SP", 9)
    await ca.put("SIM:LI:Q09:TRIP", 1)
    await reads(ca, "LI:Q09:STATUS", "Tripped", as_text=True)
    await reads(ca, "LI:Q09:I_RB", near(0, 0.01))


async def test_held_outputs_go_out_together(ca):
    await ca.put("OPT:BENCH:HOLD", 1)
    await ca.put("OPT:BENCH:AO1_SP", 2.5)
    await ca.put("OPT:BENCH:DO2_SP", 6)
    assert [(await ca.get(f"OPT:BENCH:{name}_RB")).value for name in ("AO1", "DO2")] == [0, 0]
    await ca.put("OPT:BENCH:STROBE", 1)
    assert [(await ca.get(f"OPT:BENCH:{name}_RB")).value for name in ("AO1", "DO2")] == [2.5, 6]


async def test_a_full_pattern_is_loaded_read_back_and_played(ca):
    ramp = np.linspace(1, 4, 128 * 1024)
    await ca.put("OPT:PAT1:CH1:WAVE2", ramp, timeout=60)
    assert np.abs((await ca.get("OPT:PAT1:CH1:WAVE2", timeout=60)).value - ramp).max() < 1e-4
    with pytest.raises(ChannelError):
        await ca.put("OPT:PAT1:CH1:WAVE2", [0, 5.1])
    await reads(
        ca, "OPT:PAT1:CH1:WAVE2", lambda reading: reading.severity == 0 and len(reading.value) == len(ramp)
    )
    await ca.put("OPT:PAT1:CH1:BANK_SP", 2)
    await ca.put("OPT:PAT1:CH1:RUN", 1)
    await reads(ca, "OPT:PAT1:CH1:OUT_RB", lambda reading: reading.value > 1.001)
