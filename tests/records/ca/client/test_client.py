"""The client against a real base IOC."""

import asyncio
import math
import os
import signal
import time
from dataclasses import replace

import numpy as np
import pytest

from records.ca import (
    ChannelError,
    ChannelTimeout,
    Client,
    ClientSettings,
    Disconnected,
    Feed,
    Metadata,
    ValueType,
)
from tests.support.base import base_ioc
from tests.support.network import free_port, loopback_environment
from tests.support.waiting import until

# A scalar of each type, and a value for it.
SCALARS = {
    "text": (ValueType.STRING, "25 °C"),
    "ao.PHAS": (ValueType.SHORT, -7),
    "float": (ValueType.FLOAT, 1.5),
    "mode": (ValueType.ENUM, 2),
    "ao.DISP": (ValueType.CHAR, 0),
    "long": (ValueType.LONG, -70_000),
    "ao": (ValueType.DOUBLE, 2.25),
}
ARRAYS = {
    "STRING": ["a", "", "ccc"],
    "SHORT": [-1, 2],
    "FLOAT": [0.5],
    "UCHAR": [0, 255],
    "LONG": [1, 2, 3, 4],
}
COUNTERS = 3000
DATABASE = (
    """
record(ao, "ao") { field(EGU, "kV") field(PREC, 2) field(HOPR, 9) field(LOPR, -1) field(DRVH, 8)
    field(DRVL, -2) field(HIGH, 5) field(HSV, MINOR) }
record(stringout, "text") {}
record(waveform, "float") { field(FTVL, FLOAT) }
record(mbbo, "mode") { field(ZRST, Off) field(ONST, Standby) field(TWST, On) }
record(longout, "long") {}
record(int64out, "wide") {}
record(waveform, "big") { field(FTVL, DOUBLE) field(NELM, 2097152) }
record(calcout, "slow") { field(ODLY, 0.2) field(CALC, A) field(OUT, "after PP") }
record(ao, "after") {}
record(calcout, "never") { field(ODLY, 1000) }
record(ao, "disabled") { field(DISP, 1) }
"""
    + "".join(f'record(waveform, "{kind}") {{ field(FTVL, {kind}) field(NELM, 8) }}\n' for kind in ARRAYS)
    + "".join(
        f'record(calc, "n{i}") {{ field(SCAN, Event) field(EVNT, 1) field(CALC, "VAL+1") '
        f"field(FLNK, m{i}) }}\n"
        f'record({("longin", "stringin", "ai")[i % 3]}, "m{i}") {{ field(INP, n{i}) }}\n'
        for i in range(COUNTERS)
    )
    + 'record(event, "tick") { field(VAL, 1) }\n'
)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    path = tmp_path_factory.mktemp("client") / "base.db"
    path.write_text(DATABASE)
    environment = loopback_environment(free_port())
    with base_ioc(path, env=os.environ | environment):
        yield ClientSettings.from_environment(environment)


@pytest.fixture
async def client(settings):
    async with Client(settings) as client:
        yield client


@pytest.mark.parametrize("name", SCALARS)
async def test_scalars_of_every_type(client, name):
    kind, value = SCALARS[name]
    pv, readings, bursts = client.pv(name), [], []
    await pv.put(value, timeout=20)
    pv.subscribe(readings.append)
    pv.stream(Feed(bursts.append), 2**40)
    reading = await pv.get()
    assert (pv.type, pv.count, reading.value, type(reading.value)) == (kind, 1, value, type(value))
    await until(lambda: readings and bursts)
    assert readings[0] == reading
    burst = bursts[0]
    assert (burst.type, burst.tags.tolist(), burst.time_ns.tolist()) == (kind, [2**40], [reading.time_ns])
    assert burst.values.tolist() == [value.encode() if kind is ValueType.STRING else value]


@pytest.mark.parametrize("name", ARRAYS)
async def test_arrays_have_their_present_length(client, name):
    pv, bursts = client.pv(name), []
    await pv.put(ARRAYS[name], timeout=20)
    assert (await pv.get()).value.tolist() == ARRAYS[name]
    pv.stream(Feed(bursts.append), 1)
    await until(lambda: bursts)
    await pv.put([])
    await until(lambda: len(bursts) == 2)
    assert [burst.values.shape for burst in bursts] == [(1, len(ARRAYS[name])), (1, 0)]


async def test_alarm_time_and_text(client):
    await client.put("ao", 6)
    reading = await client.get("ao", as_text=True)
    assert reading[:3] == ("6.00", 1, 4)
    assert abs(reading.time_ns / 1e9 - time.time()) < 60
    await client.put("mode", "Standby")
    assert (await client.get("mode")).value == 1
    await client.put("ao.DESC$", "x" * 40)
    assert (await client.get("ao.DESC$")).value.tobytes() == b"x" * 40 + b"\0"
    await client.put("wide", 2**62 + 1)
    assert (await client.get("wide", as_text=True)).value == str(2**62 + 1)


async def test_metadata_and_its_changes(client):
    assert await client.metadata("mode") == Metadata(states=("Off", "Standby", "On"))
    seen = []
    client.pv("ao").subscribe_metadata(seen.append)
    await until(lambda: seen)
    assert replace(seen[0], alarm=()) == Metadata("kV", 2, (-1, 9), (-2, 8), ())
    assert [None if math.isnan(limit) else limit for limit in seen[0].alarm] == [None, None, 5, None]
    await client.put("ao.EGU", "MV")
    await until(lambda: seen[-1].units == "MV")


async def test_put_waits_for_completion(client):
    await client.put("slow.A", 4)
    assert (await client.get("after")).value == 4


async def test_a_last_plain_put_is_not_lost_at_closing(client, settings):
    async with Client(settings) as brief:
        await brief.put("long", 41, wait=False)
    assert (await client.get("long")).value == 41


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("mode", "Sideways", "mode: the server refused the value"),
        ("disabled", 1, "disabled: the server refused the value"),
        ("ao.STAT", 1, "ao.STAT: no write access"),
        ("text", "x" * 40, "longer than 39 bytes"),
        ("LONG", range(9), "9 elements do not fit in 8"),
        ("ao", None, "expected numbers or text"),
        ("", 1, "a PV name is 1 to 1000 bytes"),
    ],
)
async def test_failed_puts_say_why(client, name, value, message):
    with pytest.raises(ChannelError, match=message):
        await client.put(name, value)


async def test_timeouts_say_what_was_missing(client):
    with pytest.raises(ChannelTimeout, match=r"absent: not found after 0\.05 s"):
        await client.get("absent", timeout=0.05)
    await client.get("never.A")
    with pytest.raises(ChannelTimeout, match=r"never\.A: no answer"):
        await client.put("never.A", 1, timeout=0.05)


async def test_16_megabytes(client):
    values, readings = np.arange(2**21) / 3, []
    await client.put("big", values, timeout=60)
    client.pv("big").subscribe(readings.append)
    assert np.array_equal((await client.get("big", timeout=60)).value, values)
    assert np.array_equal((await until(lambda: readings))[0].value, values)


async def test_interleaved_bursts_lose_and_reorder_nothing(client):
    history, sizes = [[] for _ in range(2 * COUNTERS)], []

    def take(burst):
        sizes.append(len(burst))
        for tag, value in zip(burst.tags.tolist(), burst.values.tolist(), strict=True):
            history[tag].append(float(value or 0))

    feed = Feed(take)
    for tag in range(2 * COUNTERS):
        client.pv(f"{'nm'[tag % 2]}{tag // 2}").stream(feed, tag)
    for events in range(1, 4):
        await until(lambda: sum(sizes) == events * len(history))  # noqa: B023
        assert history == [list(range(events))] * len(history)
        await client.put("tick.PROC", 1)
    assert max(sizes) > 20


async def test_closed_subscriptions_and_failing_callbacks(client, caplog):
    pv, first, second = client.pv("long"), [], []
    pv.subscribe(lambda reading: 1 / 0)
    closed = pv.subscribe(first.append)
    await until(lambda: first)
    closed.close()
    await pv.get()
    pv.subscribe(second.append)  # takes the freed id
    await pv.put(first[0].value + 1)
    await until(lambda: len(second) == 2)
    assert len(first) == 1
    assert "ZeroDivisionError" in caplog.text
    pv.close()
    with pytest.raises(Disconnected):
        await pv.get()


async def test_name_servers(settings):
    async with Client(ClientSettings((), settings.search_addresses, settings.repeater_port)) as client:
        assert (await client.get("ao.NAME", timeout=20)).value == "ao"


async def test_restart_with_another_type_and_a_hung_server(tmp_path, ca_port, monkeypatch):
    (tmp_path / "a.db").write_text('record(ao, "x") { field(VAL, 1.5) }')
    (tmp_path / "b.db").write_text('record(stringout, "x") { field(VAL, "two") }')
    monkeypatch.setenv("EPICS_CA_CONN_TMO", "0.5")
    states, values, bursts = [], [], []
    async with Client() as client:
        pv = client.pv("x", lambda pv: states.append((pv.connected, pv.writable, pv.type)))
        pv.subscribe(lambda reading: values.append(reading.value))
        pv.stream(Feed(bursts.append), 5)
        with base_ioc(tmp_path / "a.db"):
            await until(lambda: values and bursts)
        await until(lambda: not pv.connected)
        with base_ioc(tmp_path / "b.db") as ioc:
            await until(lambda: values[-1] == "two" and bursts[-1].values[0] == b"two")
            ioc.send_signal(signal.SIGSTOP)
            os.waitpid(ioc.pid, os.WUNTRACED)
            with pytest.raises(Disconnected, match="stopped answering"):
                await asyncio.wait_for(pv.get(timeout=None), 20)
            ioc.send_signal(signal.SIGCONT)
            await pv.wait_connected(20)
    assert states[:2] == [(True, True, ValueType.DOUBLE), (False, False, ValueType.DOUBLE)]
    assert states[-2:] == [(False, False, ValueType.STRING), (True, True, ValueType.STRING)]
