"""CA, CP and CPP links. One database runs on base and on us, and the two must agree."""

import asyncio
import contextlib
import os
from dataclasses import replace

import numpy as np
import pytest

from records import Ai, Ao, Ioc, ServerSettings
from records.ca import Client, ClientSettings
from tests.support.base import base_ioc
from tests.support.network import free_port, loopback_environment
from tests.support.waiting import until

TARGETS = """
record(ao, "$(T)real") { field(VAL, 1.5) field(PINI, YES) field(PREC, 2) field(EGU, mA) field(HOPR, 20)
    field(HIGH, 5) field(HSV, MINOR) field(HIHI, 9) field(HHSV, INVALID) }
record(mbbo, "$(T)mode") { field(ZRST, Off) field(ONST, On) field(TWST, Auto) field(PINI, YES) field(VAL, 0) }
record(stringout, "$(T)text") { field(VAL, "12") field(PINI, YES) }
record(waveform, "$(T)bytes") { field(FTVL, UCHAR) field(NELM, 4) }
record(ao, "$(T)sink") {}
record(stringout, "$(T)textSink") {}
record(mbbo, "$(T)modeSink") { field(ZRST, Off) field(ONST, On) }
record(waveform, "$(T)arraySink") { field(FTVL, SHORT) field(NELM, 2) }
record(calcout, "$(T)delay") { field(CALC, A) field(ODLY, 0.1) field(OUT, "$(T)delayed PP") }
record(ao, "$(T)delayed") {}
record(calc, "$(T)count") { field(CALC, "VAL+1") }
record(calc, "$(T)uncounted") { field(CALC, "VAL+1") }
"""
LINKS = """
record(ai, "$(P)nms") { field(INP, "$(T)real CP") field(TSE, -2) }
record(ai, "$(P)ms") { field(INP, "$(T)real CP MS") }
record(ai, "$(P)mss") { field(INP, "$(T)real CPP MSS") }
record(ai, "$(P)msi") { field(INP, "$(T)real CP MSI") }
record(ai, "$(P)scanned") { field(INP, "$(T)real CPP") field(SCAN, Event) }
record(ai, "$(P)onDemand") { field(INP, "$(T)real CA") field(TSEL, "$(T)real.TIME CA") }
record(calc, "$(P)events") { field(INPA, "$(T)real CP") field(CALC, "A*2") }
record(calcout, "$(P)slow") { field(INPA, "$(T)real CP") field(CALC, A) field(ODLY, 0.1) }
record(stringin, "$(P)asText") { field(INP, "$(T)real CP") }
record(stringin, "$(P)state") { field(INP, "$(T)mode CP") }
record(longin, "$(P)index") { field(INP, "$(T)mode CP") }
record(longin, "$(P)parsed") { field(INP, "$(T)text CP") }
record(waveform, "$(P)array") { field(INP, "$(T)bytes CP") field(FTVL, LONG) field(NELM, 3) }
record(longin, "$(P)first") { field(INP, "$(T)bytes CP") }
record(ao, "$(P)out") { field(OUT, "$(T)sink CA") field(FLNK, "$(T)count.PROC CA") }
record(ao, "$(P)textOut") { field(OUT, "$(T)textSink CA") field(FLNK, "$(T)uncounted CA") }
record(stringout, "$(P)modeOut") { field(OUT, "$(T)modeSink CA") }
record(stringout, "$(P)badOut") { field(OUT, "$(T)sink.HOPR CA") }
record(ao, "$(P)readOnlyOut") { field(OUT, "$(T)sink.STAT CA") }
record(ao, "$(P)patient") { field(DTYP, "Async Soft Channel") field(OUT, "$(T)delay.A CA") }
record(ai, "$(P)absent") { field(INP, "nowhere") field(PINI, YES) }
record(ao, "$(P)absentOut") { field(OUT, "nowhere") }
record(ao, "$(P)absentNext") { field(FLNK, "nowhere.PROC") }
record(ai, "$(P)atStart") { field(INP, "$(T)real.HOPR CA") field(PINI, YES) }
"""
STEPS = [
    [("{T}real", 6)],
    [("{P}onDemand.PROC", 1)],
    [("{T}real", 7), ("{T}real", 10)],
    [("{T}real", -3.75), ("{T}mode", "Auto"), ("{T}text", "twelve"), ("{T}bytes", [200, 2, 3, 4])],
    [("{P}out", 2.5), ("{P}textOut", 2.5), ("{P}modeOut", "On"), ("{P}readOnlyOut", 1)],
    [("{P}badOut", "many"), ("{P}absentOut", 1), ("{P}absentNext", 1), ("{T}text", "7")],
    [("{P}nms.INP", "{T}sink CP MS"), ("{T}bytes", [9])],
]


def names(text):
    return [
        line.split('"')[1].replace("$(", "{").replace(")", "}")
        for line in text.splitlines()
        if line[:6] == "record"
    ]


async def observe(client, spelling):
    found = {}
    for name in {*names(LINKS), *names(TARGETS)}:
        reading = await client.get(name.format(**spelling), timeout=20)
        found[name] = np.asarray(reading.value).tolist(), reading.severity, reading.status
    return found


async def links_connect(client, spelling):
    """A CP link is the last to connect when it is the last to be made."""
    seen = []
    with client.pv("{P}last".format(**spelling)) as pv:
        pv.subscribe(lambda reading: seen.append(reading.value))
        await until(lambda: 1.5 in seen)


async def agree(client, ours, theirs):
    """Links are asynchronous: the two must come to agree, and stay so."""
    streak, found = 0, None

    async def have_agreed():
        nonlocal streak, found
        found = await observe(client, ours), await observe(client, theirs)
        busy = [(await client.get("{P}slow.PACT".format(**each))).value for each in (ours, theirs)]
        streak = streak + 1 if found[0] == found[1] and not any(busy) else 0
        return streak == 3

    await until(have_agreed, 60, explain=lambda _: f"ours and theirs are {found}", pause=0.02)
    assert found[0] == found[1]
    return found[0]


@pytest.mark.parametrize("remote", [False, True], ids=["local", "remote"])
async def test_links_agree_with_base(tmp_path, monkeypatch, remote):
    ports = [free_port() for _ in range(3)]
    search = {"EPICS_CA_ADDR_LIST": " ".join(f"127.0.0.1:{port}" for port in ports)}
    for name, value in (loopback_environment(ports[0]) | search).items():
        monkeypatch.setenv(name, value)
    ours, theirs = {"P": "us:", "T": "us:t:"}, {"P": "base:", "T": "base:t:"}
    last = 'record(ai, "$(P)last") { field(INP, "$(T)real CP") }'
    (tmp_path / "links.db").write_text(LINKS + last + ("" if remote else TARGETS))
    (tmp_path / "far.db").write_text("".join(TARGETS.replace("$(T)", each["T"]) for each in (ours, theirs)))
    ioc = Ioc()
    ioc.load(tmp_path / "links.db", ours)
    async with contextlib.AsyncExitStack() as stack:
        if remote:
            far = stack.enter_context(
                base_ioc(tmp_path / "far.db", env=os.environ | loopback_environment(ports[2]))
            )
        environment = os.environ | loopback_environment(ports[1]) | search
        stack.enter_context(base_ioc(tmp_path / "links.db", macros="P=base:,T=base:t:", env=environment))
        await stack.enter_async_context(ioc.serving())
        client = await stack.enter_async_context(Client())
        for spelling in (ours, theirs):
            await links_connect(client, spelling)
        assert (await agree(client, ours, theirs))["{P}state"] == ("Off", 0, 0)
        for number, step in enumerate(STEPS):
            for spelling in (ours, theirs):
                for name, value in step:
                    await client.put(
                        name.format(**spelling), value.format(**spelling) if type(value) is str else value
                    )
            found = await agree(client, ours, theirs)
            if number == 1:
                assert found["{P}mss"] == (6, 1, 4)
                times = [(await client.get(name)).time_ns for name in ("us:t:real", "us:nms", "us:onDemand")]
                assert len(set(times)) == 1
        assert (found["{T}count"][0], found["{T}textSink"][0], found["{P}slow"][0]) == (1, "2.500000", -3.75)
        for prefix in ("us:", "base:"):
            await client.put(f"{prefix}patient", 4)
            assert (await client.get(f"{prefix}t:delayed")).value == 4
        borrowed = [
            replace(await client.metadata(f"{prefix}events.A"), alarm=()) for prefix in ("us:", "base:")
        ]
        assert borrowed[0] == borrowed[1]
        assert borrowed[0].units == "mA"
        if remote:
            await client.put("us:t:delay.ODLY", 1000)
            unfinished = asyncio.create_task(ioc["us:patient"].put(5))
            await until(lambda: ioc["us:patient"].PACT)
            far.kill()
            await unfinished
            assert ioc["us:patient"].STAT == 14
            # Base 7.0.10 shows the alarm only when something else processes the record.
            await until(
                lambda: (
                    [(ioc[name].SEVR, ioc[name].STAT) for name in ("us:mss", "us:events")] == [(3, 14)] * 2
                )
            )
            assert ioc["us:scanned"].STAT == 17


async def test_links_reconnect_and_follow_access_rights(ca_port):
    def far_ioc(value):
        far = Ioc()
        far.group().add(Ao, "far", VAL=value)
        return far

    near = Ioc()
    follower = near.group().add(Ai, "follower", INP="far CP")
    driver = near.group().add(Ao, "driver", OUT="far")
    async with near.serving(ServerSettings(free_port(), beacon_addresses=())):
        for value in (1, 2):
            async with far_ioc(value).serving() as server:
                await until(lambda: (value, 0) == (follower.VAL, follower.SEVR))  # noqa: B023
                for rights, severity in ((0, 3), (3, 0)):
                    server.access = lambda channel, client: rights  # noqa: B023
                    server.refresh_rights()
                    await until(lambda: severity == follower.SEVR)  # noqa: B023
                await until(lambda: driver.OUT.shape())
                await driver.put(5)
                await until(lambda: follower.VAL == 5)
            await until(lambda: (follower.SEVR, follower.STAT, follower.AMSG) == (3, 14, "field INP"))
            await driver.put(6)
            assert (driver.SEVR, driver.STAT) == (3, 14)


async def test_bad_client_settings_cost_only_the_links(ca_port, monkeypatch, caplog):
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", "127.0.0.1:nowhere")
    ioc = Ioc()
    record = ioc.group().add(Ai, "x", INP="far", PINI="YES")
    async with ioc.serving(), Client(ClientSettings((("127.0.0.1", ca_port),), (), free_port())) as client:
        assert (await client.get("x")).status == record.STAT == 14
    assert "links to other IOCs cannot connect: EPICS_CA_ADDR_LIST" in caplog.text
