import asyncio

import numpy as np
import pytest

from records.ca import ChannelError
from tests.support.base import caput
from tests.support.facility import running_facility
from tests.support.linac import client_of, reads

STEERERS = [f"LI:ST{number:02}{plane}:I_SP" for number in (1, 2) for plane in "XY"]


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    with running_facility(tmp_path_factory.mktemp("feedback"), only="feedback") as running:
        caput("LI:GUN:RATE_SP", 40, env=running.env)
        yield running


@pytest.fixture
async def ca(facility):
    """Feedback is on, and has measured its responses."""
    async with client_of(facility) as client:
        for loop in ("INJ", "MATCH", "ENERGY"):
            await client.put(f"LI:FB:{loop}:PERIOD_SP", 0.15)
        await client.put("LI:FB:ON", 1)
        for loop in ("INJ", "MATCH", "ENERGY"):
            await reads(client, f"LI:FB:{loop}:RESPONSE", lambda reading: np.any(reading.value), timeout=90)
        yield client


async def state(ca, loop, text):
    await reads(ca, f"LI:FB:{loop}:STATE", text, as_text=True)


async def values(ca, names):
    return [(await ca.get(name)).value for name in names]


async def shots_pass(ca, count):
    first = (await ca.get("LI:BPM:EVENT")).value
    await reads(ca, "LI:BPM:EVENT", lambda reading: reading.value > first + count)


async def test_the_measured_responses_are_the_optics(ca):
    drift = np.array([[3.0, 1.0], [6.0, 4.0]])  # m from each steerer to each BPM
    response = (await ca.get("LI:FB:INJ:RESPONSE")).value.reshape(4, 4)
    assert response == pytest.approx(np.kron(np.eye(2), 0.25 * drift), abs=0.1)
    assert (await ca.get("LI:FB:ENERGY:RESPONSE")).value[0] == pytest.approx(0.35, abs=0.07)
    await state(ca, "BT", "No beam")


async def test_a_kick_and_a_warm_room_are_taken_out(ca):
    await ca.put("LI:FB:ON", 0)
    await ca.put("LI:ST06Y:I_SP", 0.4)
    await ca.put("SIM:LI:TEMP_STEP", 1.5)
    await reads(ca, "LI:FB:ENERGY:X1_ERR", lambda reading: abs(reading.value) > 0.8)
    await reads(ca, "LI:FB:MATCH:Y1_ERR", lambda reading: abs(reading.value) > 0.1)
    await ca.put("LI:FB:MATCH:ENABLE", 0)
    await ca.put("LI:FB:ON", 1)
    await state(ca, "ENERGY", "Orbit not settled")
    await ca.put("LI:FB:MATCH:ENABLE", 1)
    for loop in ("INJ", "MATCH", "ENERGY"):
        await state(ca, loop, "In tolerance")
    assert np.abs(await values(ca, ["LI:BPM:H0_4:X", "LI:BPM:LSBT_1:Y", "LI:BPM:LSBT_2:X"])).max() < 0.1
    assert (await ca.get("LI:MCU01:M01.RBV")).value > 2


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        ("LI:NO_BEAM", "No beam"),
        ("LI:BPM:H0_3:FIBRE_CUT", "BPM invalid"),
        ("OPT:MG02:FIBRE_CUT", "Actuator fault"),
    ],
)
async def test_it_holds_still_when_it_cannot_see_or_act(ca, fault, text):
    await ca.put(f"SIM:{fault}", 1)
    await state(ca, "INJ", text)
    await ca.put("LI:FB:INJ:X2_SP", 0.2)
    before = await values(ca, STEERERS)
    with pytest.raises(ChannelError):
        await ca.put("LI:FB:INJ:MEASURE", 1, timeout=60)
    await shots_pass(ca, 15)
    assert await values(ca, STEERERS) == before
    await ca.put("LI:FB:INJ:X2_SP", 0)
    await ca.put(f"SIM:{fault}", 0)
    await state(ca, "INJ", "In tolerance")


async def test_it_stops_at_an_actuator_limit(ca):
    start = (await ca.get("LI:ST02Y:I_SP")).value
    await ca.put("LI:ST02Y:I_SP.DRVH", start + 0.5)
    await ca.put("LI:FB:INJ:Y2_SP", 1.0)
    await state(ca, "INJ", "Actuator at limit")
    before = await values(ca, STEERERS)
    await shots_pass(ca, 15)
    assert await values(ca, STEERERS) == before
    assert start + 0.1 < before[3] <= start + 0.5
    await ca.put("LI:FB:INJ:Y2_SP", 0)


async def test_responses_outlive_the_process(ca, facility):
    before = (await ca.get("LI:FB:MATCH:RESPONSE")).value
    await asyncio.to_thread(facility.kill, "feedback")
    await reads(ca, "LI:FB:MATCH:RESPONSE", lambda reading: np.array_equal(reading.value, before))
