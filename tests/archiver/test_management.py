"""/mgmt/bpl, with the archiver and an IOC in the test's event loop."""

import asyncio
import contextlib
import socket
import time

import pytest
from aiohttp import web as server
from aiohttp.test_utils import make_mocked_request

from archiver import core, health, service
from archiver.config import ArchiverConfig
from archiver.engine import channels
from archiver.errors import ArchiverError
from archiver.http import guard
from archiver.store import open_store
from archiver.times import SECOND
from records import Ai, Ioc, Stringin
from tests.archiver.helpers import T0, new_pv, ramp, serve
from tests.support.network import free_port
from tests.support.waiting import until


async def history_ends_with(web, name, *values):
    await until(lambda: web.values(name), check=lambda found: found[-len(values) :] == list(values))


async def connected(web, *names):
    for name in names:
        await until(
            lambda n=name: web.manage("getPVStatus", pv=n),
            check=lambda s: s[0].get("connectionState") == "true",
        )
        await until(lambda n=name: web.values(n))


@contextlib.asynccontextmanager
async def running_ioc(kind=Ai, value=1):
    ioc = Ioc()
    fields = {"EGU": "µA", "PREC": 3, "HIHI": 50, "HHSV": "MAJOR"} if kind is Ai else {}
    signals = [ioc.group("T:").add(kind, name, "A signal", VAL=value, **fields) for name in "ABG"]
    async with ioc.serving():
        yield signals


@pytest.fixture
async def signals(ca_port):
    async with running_ioc() as records:
        yield records


async def test_a_crowd_of_connections_is_committed_without_waiting_for_the_second(
    tmp_path, signals, monkeypatch
):
    monkeypatch.setattr(core, "COMMIT_PERIOD", 3600)
    monkeypatch.setattr(channels, "_MANY_CHANGES", 4)
    async with serve(tmp_path, ["T:A"]) as web:
        await connected(web, "T:A")
        signals[0].set(2)
        await history_ends_with(web, "T:A", 1, 2)
        await web.manage("archivePV", pv="T:B")
        await until(lambda: web.archiver.buffer.written >= 2)


def all_strings(reply):
    members = reply.values() if isinstance(reply, dict) else reply
    return isinstance(reply, str) or (isinstance(reply, dict | list) and all(map(all_strings, members)))


async def test_the_life_of_a_pv(tmp_path, signals, caplog):
    async with serve(tmp_path) as web:
        assert await web.manage("getPVStatus", pv="T:A") == [
            {"pvName": "T:A", "status": "Not being archived"}
        ]
        submitted = await web.manage("archivePV", pv="ca://T:A.VAL,T:ABSENT", samplingperiod=0.01)
        assert submitted == [
            {"pvName": name, "status": "Archive request submitted"} for name in ("T:A", "T:ABSENT")
        ]
        assert (await web.manage("archivePV", pv="T:A"))[0]["status"] == "Already submitted"
        await connected(web, "T:A")
        signals[0].set(60)
        await history_ends_with(web, "T:A", 1, 60)
        assert [(each["severity"], each["status"]) for each in await web.data("T:A")] == [(0, 0), (2, 3)]
        archived, absent = await web.manage("getPVStatus", pv="T:A*")
        assert (archived["status"], archived["samplingPeriod"], absent["status"]) == (
            "Being archived",
            "0.1",
            "Initial sampling",
        )
        info = await until(
            lambda: web.manage("getPVTypeInfo", pv="T:A"), check=lambda each: each["extraFields"]
        )
        expected = {
            "DBRType": "DBR_SCALAR_DOUBLE",
            "units": "µA",
            "precision": "3.0",
            "upperAlarmLimit": "50.0",
        }
        assert (
            info.items()
            >= (expected | {"extraFields": {"DESC": "A signal"}, "hostName": "127.0.0.1"}).items()
        )

        assert [each["pvName"] for each in await web.manage("getNeverConnectedPVs")] == ["T:ABSENT"]
        service.name_unfound(web.archiver)
        assert "never connected: T:ABSENT (1 in all" in caplog.text
        assert [
            (await web.manage("abortArchivingPV", pv=name))["status"] for name in ("T:A", "T:ABSENT")
        ] == ["no", "ok"]
        for call in ("deletePV", "renamePV"):
            refusal = await web.manage(call, pv="T:A", newname="T:NEW")
            assert "status" not in refusal and "paused first" in refusal["validation"]
            assert (await web.request(f"/mgmt/bpl/{call}", pv="NO", newname="T:NEW"))[0] == 400

        assert (await web.manage("pauseArchivingPV", pv="T:A"))["status"] == "ok"
        signals[0].set(2)
        signals[0].set(3)
        assert [each["pvName"] for each in await web.manage("getPausedPVsReport")] == ["T:A"]
        assert await web.get("/mgmt/bpl/changeArchivalParameters", pv="T:A", samplingperiod=2) == b""
        assert (await web.manage("renamePV", pv="T:A", newname="T:NEW"))["status"] == "ok"
        assert await web.data("T:NEW") == await web.data("T:A")
        resumed = await web.manage("resumeArchivingPV", method="POST", data=b"T:A,NO")
        assert [each.get("status") for each in resumed] == ["ok", None]
        await history_ends_with(web, "T:A", 1, 60, 3)
        assert [each["reason"] for each in await web.manage("getOutages", pv="T:A")] == ["paused"]

        await web.manage("addAlias", pv="T:NEW", aliasname="NICK")
        assert await web.manage("getAllAliases") == [{"aliasName": "NICK", "srcPVName": "T:NEW"}]
        assert (await web.request("/mgmt/bpl/addAlias", pv="T:A", aliasname="NICK"))[0] == 400
        assert await web.manage("getAllPVs") == ["NICK", "T:A", "T:NEW"]
        for options, remaining in (({}, [1, 60]), ({"deleteData": "true"}, [])):
            assert (await web.manage("deletePV", pv="T:NEW", **options))["status"] == "ok"
            assert await web.manage("unarchivedPVs", method="POST", json=["NICK", "T:A", "T:NEW"]) == [
                "NICK",
                "T:NEW",
            ]
            await web.manage("archivePV", pv="T:NEW")
            assert await web.values("T:NEW") == remaining
            await web.manage("pauseArchivingPV", pv="T:NEW")


async def test_a_restart_keeps_settings_and_marks_the_downtime(tmp_path, signals):
    async with serve(tmp_path, ["T:A"]) as web:
        entry = {"pv": "T:B", "samplingperiod": 5, "samplingmethod": "SCAN", "alias": "BEE", "policy": "slow"}
        await web.manage("archivePV", method="POST", json=[entry])
        await connected(web, "T:A", "T:B")
        await web.manage("pauseArchivingPV", pv="BEE")
        before = time.time_ns() // SECOND
    signals[0].set(2)
    async with serve(tmp_path, ["T:B"]) as web:
        info = await web.manage("getPVTypeInfo", pv="BEE")
        assert [info[key] for key in ("paused", "samplingMethod", "samplingPeriod", "policyName")] == [
            "true",
            "SCAN",
            "5.0",
            "slow",
        ]
        await history_ends_with(web, "T:A", 1, 2)
        mark = (await web.data("T:A"))[-1]["fields"]
        assert mark["startup"] == "true" and before <= int(mark["cnxlostepsecs"]) <= int(
            mark["cnxregainedepsecs"]
        )
        outages = [
            (each["pvName"], each["reason"], bool(each["to"])) for each in await web.manage("getOutages")
        ]
        assert outages == [("*", "archiver stopped", True), ("T:B", "paused", False)]
        await web.manage("removeAlias", pv="T:B", aliasname="BEE")
        assert await web.manage("archivedPVs", method="POST", data="BEE\nT:B") == ["T:B"]


async def test_a_lost_ioc_is_reported_and_may_return_with_another_type(tmp_path, ca_port):
    async with serve(tmp_path, ["T:A"]) as web:
        async with running_ioc():
            await connected(web, "T:A")
        (row,) = await until(lambda: web.manage("getCurrentlyDisconnectedPVs"))
        (reply,) = await web.json("/retrieval/data/getData.json", pv="T:A", fetchLatestMetadata="true")
        assert reply["meta"]["cnxlostepsecs"] == row["noConnectionAsOfEpochSecs"]
        assert await until(
            lambda: web.archiver.client.get("ARCH:DISCONN_CNT"), check=lambda r: r[:2] == (1, 1)
        )
        await until(lambda: time.time() >= int(row["noConnectionAsOfEpochSecs"]) + 1)
        async with running_ioc(Stringin, "text"):
            await history_ends_with(web, "T:A", "1.0", "text")
            assert (await web.data("T:A"))[-1]["fields"]["cnxlostepsecs"] == row["noConnectionAsOfEpochSecs"]
            (lost,) = await web.manage("getLostConnectionsReport")
            assert (lost["lostConnections"], lost["currentlyConnected"]) == ("1", "Yes")
            (outage,) = await web.manage("getOutages", pv="T:A")
            assert outage["reason"] == "disconnected" and outage["from"] < outage["to"]
            assert await web.values("T:A", to=outage["from"]) == [1]


async def test_drops_fields_and_every_report(tmp_path, signals):
    async with serve(
        tmp_path, ["T:A", "T:B"], retention=[{"pvs": "T:B", "name": "week", "raw": "7d"}]
    ) as web:
        await connected(web, "T:A", "T:B")
        await web.archiver.client.put("T:A.HIHI", 70)
        await until(
            lambda: web.manage("getPVTypeInfo", pv="T:A"),
            check=lambda each: each["upperAlarmLimit"] == "70.0",
        )
        signals[0].set(5, time_ns=time.time_ns() + 10**13)
        signals[0].set(6)
        await history_ends_with(web, "T:A", 1, 6)
        assert (await web.values("T:A.HIHI"))[-1] == 70
        (row,) = await until(lambda: web.manage("getPVsByDroppedEventsTimestamp"))
        assert (row["pvName"], row["eventsDropped"], row["in_the_future"]) == ("T:A", "1", "1")
        assert b'archiver_dropped_samples_total{reason="in_the_future"} 1\n' in await web.get("/metrics")
        assert (
            await web.manage("getPVsByDroppedEventsBuffer")
            == await web.manage("getPVsByDroppedEventsTypeChange")
            == []
        )
        for call, first, keys in [
            ("getEventRateReport", "T:A", "eventRate"),
            (
                "getStorageRateReport",
                "T:A",
                "storageRate_KBperHour storageRate_MBperDay storageRate_GBperYear",
            ),
            ("getSilentPVsReport", "T:B", "instance lastKnownEvent"),
            ("getRecentlyAddedPVs", "T:A", "instance creationTime"),
            (
                "getApplianceMetrics",
                None,
                "instance status pvCount connectedPVCount eventRate dataRateGBPerDay",
            ),
        ]:
            (row,) = await web.manage(call, limit=1)
            assert row.get("pvName") == first and set(keys.split()) <= set(row) and all_strings(row), call
        for call in ("getPVDetails", "getPVTypeInfo", "getPVStatus", "getVersions", "getApplianceInfo"):
            assert all_strings(await web.manage(call, pv="T:A")), call
        assert "raw=7d" in (await web.manage("getStoresForPV", pv="T:B"))["archive"]
        assert (await web.manage("getPolicyList"))["week"] == "Keep every sample for 7d, then delete"
        info = await web.manage("getApplianceInfo", headers={"Host": "archive.example:80"})
        assert info["retrievalURL"] == "http://archive.example:80/retrieval/bpl"


async def test_deleting_a_wrong_timestamp_lets_newer_samples_in_again(tmp_path, signals):
    async with serve(tmp_path, ["T:A"]) as web:
        await connected(web, "T:A")
        signals[0].set(2, time_ns=time.time_ns() + 1000 * SECOND)
        await history_ends_with(web, "T:A", 1, 2)
        assert (await web.request("/mgmt/bpl/deleteData", pv="T:A", to="now"))[0] == 400
        assert (await web.manage("deleteData", pv="T:*", from_="now+5min", to="now+1d"))[0]["deleted"] == "1"
        signals[0].set(3)
        await history_ends_with(web, "T:A", 1, 3)


async def test_a_controlling_pv_and_a_change_of_sampling(tmp_path, signals):
    value, other, gate = signals
    async with serve(tmp_path, ["T:B"]) as web:
        await web.manage("archivePV", pv="T:A", controllingPV="T:G")
        await connected(web, "T:A", "T:B")
        gate.set(0)
        await until(lambda: web.manage("getOutages", pv="T:A"))
        value.set(2)
        value.set(3)
        gate.set(1)
        await history_ends_with(web, "T:A", 1, 3)
        await web.manage("changeArchivalParameters", pv="T:B", samplingperiod=1000, samplingmethod="SCAN")
        for number in (2, 3, 4):
            other.set(number)
        await until(lambda: web.manage("getPVsByDroppedEvents"))
        assert await web.values("T:B") == [1, 2]
    with open_store(tmp_path) as store:  # the value that was being held is written at the end
        assert store.latest(web.archiver.registry.find("T:B").id, 2 * T0).value.tolist() == [4]


async def test_retention_and_imports_reach_a_running_archiver(tmp_path, ca_port):
    async with serve(tmp_path, retention=[{"pvs": "OLD:*", "raw": "5s", "reduce": "max_50"}]) as web:
        with open_store(tmp_path, "write") as store:
            new_pv(store, "OLD:X", ramp(100), meta={"EGU": "V"})
        await until(lambda: web.manage("getAllPVs"))
        await until(lambda: web.values("OLD:X", from_="2024-01-01"), check=lambda found: found == [49, 99])
        await until(lambda: web.manage("getPVTypeInfo", pv="OLD:X"), check=lambda info: info["units"] == "V")
        assert (await web.manage("getPVStatus", pv="OLD:X"))[0]["status"] == "Paused"
        assert (await web.manage("archivePV", pv="OLD:X"))[0]["status"] == "Archive request submitted"


async def test_a_bad_request_to_archive_changes_nothing(tmp_path, ca_port):
    async with serve(tmp_path) as web:
        for parameters, cause in [
            ({}, "pv is missing"),
            ({"pv": "GOOD,B AD"}, "contains ' '"),
            ({"pv": "GOOD," + "X" * 300}, "longer than 255"),
            ({"pv": "GOOD", "samplingperiod": "nan"}, "sampling period"),
            ({"pv": "GOOD", "samplingperiod": 1, "samplingmethod": "POLL"}, "MONITOR or SCAN"),
            (
                {"method": "POST", "json": [{"pv": "A", "alias": "C"}, {"pv": "B", "alias": "C"}]},
                "C is in use",
            ),
        ]:
            status, body = await web.request("/mgmt/bpl/archivePV", **parameters)
            assert status == 400 and cause in body.decode(), body
        assert await web.manage("getAllPVs") == []


async def test_another_sites_page_cannot_change_anything(tmp_path, ca_port):
    async with serve(tmp_path) as web:
        for headers in (
            {"Sec-Fetch-Site": "cross-site"},
            {"Sec-Fetch-Site": "same-site"},
            {"Origin": "http://pages.example"},
            {"Origin": "null"},
            {"Referer": f"http://127.0.0.1:{web.port + 1}/page"},
            {"Host": f"pages.example:{web.port}", "Sec-Fetch-Site": "same-origin"},
        ):
            assert (await web.request("/mgmt/bpl/archivePV", pv="X", headers=headers))[0] == 403
            assert await web.manage("getAllPVs", headers=headers) == []
            assert "Access-Control-Allow-Origin" not in web.reply.headers
        assert await web.manage("archivePV", pv="X", headers={"Sec-Fetch-Site": "none"})  # typed by the user


async def test_a_token_guards_every_call_that_changes_anything(tmp_path, ca_port):
    async with serve(tmp_path, token="sésame") as web:
        for call in [
            "archivePV",
            "pauseArchivingPV",
            "resumeArchivingPV",
            "deletePV",
            "deleteData",
            "renamePV",
            "changeArchivalParameters",
            "abortArchivingPV",
            "addAlias",
            "removeAlias",
        ]:
            assert (await web.request(f"/mgmt/bpl/{call}", pv="X", token="wrong"))[0] == 401
        await web.manage("archivePV", pv="X", token="sésame")
        await web.manage("archivePV", pv="Y", headers={"Authorization": "Bearer sésame"})
        assert await web.manage("getAllPVs") == ["X", "Y"]


def test_off_loopback_nothing_changes_without_a_token():
    app = server.Application()
    app[guard.CONFIG] = ArchiverConfig(interface="0.0.0.0")  # nothing listens
    with pytest.raises(server.HTTPForbidden):
        guard.authorize(make_mocked_request("GET", "/", {"Host": "127.0.0.1"}, app=app))


async def test_an_extension_adds_a_route_and_a_task(tmp_path, ca_port):
    ran, second_port = asyncio.Event(), free_port()

    def extend(running):
        async def where(_):
            return server.json_response(running.folder.name)

        async def work():
            ran.set()

        running.app.router.add_get("/where", where)
        running.ioc.background(work)

    async with serve(tmp_path, extensions=[extend], extra_ports=[second_port]) as web:
        await until(ran.is_set)
        assert await web.json("/where") == "archive"
        _, writer = await asyncio.open_connection("127.0.0.1", second_port)
        writer.close()


async def test_a_busy_port_gets_one_line_and_leaves_the_store_free(tmp_path, ca_port):
    with (
        socket.create_server(("127.0.0.1", 0)) as busy,
        pytest.raises(ArchiverError, match=r"port \d+: Address already"),
    ):
        async with service.serving(ArchiverConfig(port=busy.getsockname()[1]), tmp_path):
            pass
    open_store(tmp_path, "serve").close()


def test_health_pvs_can_be_listed_without_an_archiver():
    assert {"X:WRITE_FAULT", "IOC:ARCHIVER:HEARTBEAT"} <= set(
        health.build_ioc(ArchiverConfig(health_prefix="X:")).records
    )
