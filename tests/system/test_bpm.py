import asyncio
import json
import urllib.error
import urllib.request

import numpy as np
import psutil
import pytest

from archiver.shots import ShotArchive, Span
from records import Status
from tests.support.base import caget, caput
from tests.support.facility import iocsuite, running_facility
from tests.support.linac import client_of, invalid, reads
from tests.support.waiting import until


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    with running_facility(tmp_path_factory.mktemp("bpm"), only="bpm,archiver") as running:
        assert caget("LI:GUN:RATE_SP", env=running.env) == "10"
        caput("LI:GUN:RATE_SP", 60, env=running.env)
        caput("SIM:SPEED", 0, env=running.env)
        yield running


@pytest.fixture
async def ca(facility):
    async with client_of(facility) as client:
        yield client


@pytest.fixture
def archive(facility):
    with ShotArchive(facility.data) as opened:
        yield opened


async def after(ca, shots):
    """The event number, once so many more shots have been shown."""
    first = (await reads(ca, "LI:BPM:EVENT", lambda reading: not invalid(reading))).value
    return int((await reads(ca, "LI:BPM:EVENT", lambda reading: reading.value >= first + shots)).value)


async def stored(archive, first, last):
    await until(lambda: archive.summary().last_event >= last, 60)
    return Span(first_event=first, last_event=last)


async def fresh(ca, name, put, value):
    """The first reading from a shot that was fired after a put."""
    await ca.put(put, value)
    done = (await ca.get(put)).time_ns
    return await reads(ca, name, lambda reading: reading.time_ns > done)


def http(facility, call):
    with urllib.request.urlopen(f"http://127.0.0.1:{facility.http_port}/shots/{call}", timeout=60) as reply:
        return json.load(reply)


async def test_a_steerer_moves_only_the_orbit_downstream(ca):
    names = (await ca.get("LI:BPM:NAMES")).value.tolist()
    await after(ca, 1)
    await ca.put("LI:BPM:REF_TAKE", 1)
    x = (await fresh(ca, "LI:BPM:X_DIFF", "LI:ST05X:I_SP", 1.5)).value
    y = (await ca.get("LI:BPM:Y_DIFF")).value
    await ca.put("LI:ST05X:I_SP", 0)
    steerer = names.index("M2_1") + 1
    assert len(x) == 47
    assert max(np.abs(x[:steerer]).max(), np.abs(y).max()) < 0.1
    assert x[steerer] > 0.5


async def test_all_pvs_of_a_shot_carry_its_timestamp(ca, archive, facility):
    await ca.put("LI:GUN:ON", 0)
    await reads(ca, "LI:GUN:RATE_RB", 0)
    names = ("EVENT", "X", "Y", "Q", "LOST", "LIBPMM6:LOST", "H0_1:V1", "LSBT_3:X", "L4BT_9:AVG")
    readings = {name: await ca.get(f"LI:BPM:{name}") for name in names}
    await ca.put("LI:GUN:ON", 1)
    event = int(readings["EVENT"].value)
    await stored(archive, event, event)
    shot = archive.shot(event)
    assert {reading.time_ns for reading in readings.values()} == {shot.time_ns}
    assert np.array_equal(readings["X"].value, shot.signals["X"])
    assert http(facility, f"shot?event={event}")["signals"]["Y"] == pytest.approx(readings["Y"].value)
    with pytest.raises(urllib.error.HTTPError, match="404"):
        http(facility, f"shot?event={event + 10**6}")


async def test_a_node_that_misses_shots_fails_in_just_those(ca, archive):
    await ca.put("LI:BPM:CLEAR", 1)
    first = await after(ca, 1)
    await ca.put("SIM:LI:BPM:LIBPMM6:MISS", 20)
    await reads(ca, "LI:BPM:LIBPMM6:LOST", 20)
    span = await stored(archive, first, await after(ca, 3))
    failures = np.isnan(archive.series("*:X", span).values).sum(axis=0)
    assert failures.tolist() == [0] * 14 + [20] * 6 + [0] * 27
    assert [(await ca.get(f"LI:BPM:{name}")).value for name in ("LOST", "LIBPMM6:CORRECTIONS")] == [20, 1]


@pytest.mark.parametrize(
    ("switch", "value", "status"),
    [
        ("SIM:LI:BPM:H1_3:FIBRE_CUT", 1, Status.COMM),
        ("SIM:LI:BPM:LIBPMH5:POWER_OFF", 1, Status.COMM),
        ("LI:BPM:H1_3:ENABLE", 0, Status.DISABLE),
    ],
)
async def test_fail_and_off_are_nan_and_invalid(ca, switch, value, status):
    reading = await fresh(ca, "LI:BPM:H1_3:X", switch, value)
    orbit = await ca.get("LI:BPM:X")
    await ca.put(switch, 1 - value)
    assert np.isnan(reading.value) and (reading.severity, reading.status) == (3, status)
    assert np.isnan(orbit.value[3:5]).tolist() == [False, True]
    await reads(ca, "LI:BPM:H1_3:X", lambda reading: reading.severity == 0)


async def test_without_the_master_there_are_no_shots(ca):
    await ca.put("LI:BPM:CLEAR", 1)
    await ca.put("SIM:LI:BPM:LIBPMH0:POWER_OFF", 1)
    await reads(ca, "LI:BPM:X", invalid)
    await ca.put("SIM:LI:BPM:LIBPMH0:POWER_OFF", 0)
    await reads(ca, "LI:BPM:X", lambda reading: reading.severity == 0)
    assert (await ca.get("LI:BPM:LOST")).value > 0


async def test_shots_from_before_an_outage_do_not_turn_the_timestamps_back(ca, facility):
    await after(ca, 1)
    readings = []
    simulator = psutil.Process(facility.status()["simulator"]["pid"])
    with ca.pv("LI:BPM:EVENT") as event:
        event.subscribe(readings.append)
        await until(lambda: readings, 60)
        simulator.suspend()
        try:
            await until(lambda: invalid(readings[-1]), 60)
        finally:
            simulator.resume()
        await until(lambda: not invalid(readings[-1]), 60)
    times = [reading.time_ns for reading in readings]
    assert times == sorted(times)


async def test_every_burst_is_found_and_nothing_else(ca, archive, facility):
    for destination, bursts in (("Booster", 2), ("NewSUBARU", 1), ("Dump", 1)):
        await fresh(ca, "LI:BPM:EVENT", "LI:DEST_SP", destination)
        for _ in range(bursts):
            await fresh(ca, "LI:BPM:EVENT", "SIM:LI:BURST", 1)
        await after(ca, 5)
    await ca.put("LI:DEST_SP", "Booster")
    await stored(archive, 0, await after(ca, 1))
    found = json.loads(iocsuite("shots", "bursts", "--json", "--data", facility.data).stdout)
    assert [each["destination"] for each in found] == ["Booster", "Booster", "NewSUBARU", "Dump"]
    assert [each["delivered"] for each in found] == pytest.approx([7.6, 7.6, 0.45, 7.6], rel=0.1)
    assert http(facility, "bursts") == found


@pytest.mark.parametrize("process", ["archiver", "optvme", "bpm"])
async def test_killing_a_process_loses_no_shot_and_moves_no_beam(ca, archive, facility, process):
    await fresh(ca, "LI:BPM:X", "LI:ST01X:I_SP", 0.5)
    first = await after(ca, 1)
    await asyncio.to_thread(facility.kill, process)
    span = await stored(archive, first, await after(ca, 30))
    series = archive.series("*", span)
    assert series.events.tolist() == list(range(span.first_event, span.last_event + 1))
    assert np.isfinite(series.values).all()
    assert np.abs(series.values[:, series.names.index("H0_4:X")] - 0.75).max() < 0.1
    assert archive.intervals(span).intervals_ns == [17 * 10**6]


async def test_event_numbers_stay_unique_when_the_trigger_count_restarts(ca, archive, facility):
    before = await after(ca, 1)
    await stored(archive, before, before)
    await asyncio.to_thread(facility.kill, "simulator")
    await reads(ca, "LI:GUN:RATE_SP", 10)
    span = await stored(archive, before, await after(ca, 3))
    series = archive.series("H0_1:X", span)
    assert (np.diff(series.events) > 0).all() and (np.diff(series.times_ns) > 0).all()
    assert len(series.events) + sum(last + 1 - first for first, last, *_ in archive.gaps(span)) == (
        span.last_event + 1 - before
    )
    assert len(archive.gaps(span)) == 1
