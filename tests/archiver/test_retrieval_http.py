"""/retrieval, with the requests that each client really makes."""

import asyncio
import io
import json
import time

import aiohttp
import numpy as np
import pyarrow.parquet
import pytest

from archiver.errors import StoreError
from archiver.retrieval import bins
from archiver.samples import Extra, Kind, Sample, Series
from archiver.store import open_store
from archiver.times import DAY, SECOND
from tests.archiver.helpers import DOUBLE, T0, at, new_pv, parse_raw, ramp, raw_samples, serve
from tests.support.waiting import until

DATA = "/retrieval/data/"
META = {"EGU": "V", "PREC": "2", "LOPR": "0.0", "HOPR": "10.0", "HIHI": "NaN", "DESC": "A ramp"}
HOUR = {"from_": "2025-01-01T00:00:00Z", "to": "2025-01-01T01:00:00Z"}
SPAN = "from=2025-01-01T00%3A00%3A00Z&to=2025-01-01T01%3A00%3A00.000000001Z"


@pytest.fixture
async def web(tmp_path, ca_port):
    with open_store(tmp_path, "write") as store:
        volts = new_pv(store, "T:VOLT", ramp(3600), meta=META)
        states = Series.plain(Kind.SCALAR_ENUM, ramp(900).time, np.arange(900, dtype="u2") % 17)
        new_pv(store, "T:MODE", states, meta={"ENUM_0": "Off", "ENUM_1": "On"})
        new_pv(store, "T:TEXT", Series.of(Kind.SCALAR_STRING, [Sample(at(1), "hello")]))
        new_pv(store, "W{1}+X", Series.of(Kind.WAVEFORM_DOUBLE, [Sample(at(1), [1, np.nan], 1, 9)]))
        limits = [
            Sample(at(t), 0, extra=Extra({"HIHI": f"{t}.5"}) if t % 10 == 0 else None) for t in range(40)
        ]
        new_pv(store, "T:LIMITED", Series.of(DOUBLE, limits))
        store.catalog.set_aliases({"VOLTS": volts.id})
    async with serve(tmp_path) as running:
        yield running


async def exchange(web, target, *headers):
    """Send exactly these bytes, and return the body of an HTTP/1.1 200."""
    reader, writer = await asyncio.open_connection("127.0.0.1", web.port)
    lines = [f"GET {target} HTTP/1.1", f"Host: 127.0.0.1:{web.port}", *headers, "", ""]
    try:
        for _ in range(2):  # the second on the same connection, as clients keep it
            writer.write("\r\n".join(lines).encode())
            head = (await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 30)).decode().lower()
            assert head.startswith("http/1.1 200") and "content-encoding" not in head, head
            if "chunked" in head:
                body = b""
                while size := int(await reader.readline(), 16):
                    body += (await reader.readexactly(size + 2))[:-2]
                await reader.readline()
            else:
                body = await reader.readexactly(int(head.split("content-length: ")[1].split()[0]))
        return body
    finally:
        writer.close()


async def test_phoebus(web):
    def ask(target):
        return exchange(
            web,
            "/retrieval/" + target,
            "Connection: Upgrade, HTTP2-Settings",
            "Content-Length: 0",
            "HTTP2-Settings: AAEAAEAAAAIAAAABAAMAAABkAAQBAAAAAAUAAEAA",
            "Upgrade: h2c",
            "User-Agent: Java-http-client/17.0.9",
        )

    assert await ask("bpl/searchForPVsRegex?regex=.*VOL..*") == b"T:VOLT\nVOLTS\n"
    end = "2025-01-01T00%3A10%3A00.500Z"
    ((header, samples),) = parse_raw(await ask(f"data/getData.raw?pv=T%3AVOLT&from={end}&to={end}"))
    assert (header.type, [(t, m.val) for t, m in samples]) == (6, [(at(600), 600)])
    assert {field.name: field.val for field in header.headers}.items() >= META.items()

    query = f"data/getData.raw?pv={{}}&{SPAN}&fetchLatestMetadata=true"
    ((header, samples),) = parse_raw(await ask(query.format("optimized_360%28T%3AVOLT%29")))
    assert (header.type, header.elementCount, len(samples)) == (13, 5, 361)
    assert list(samples[1][1].val) == [14.5, pytest.approx(3.02765035), 10, 19, 10]
    assert {field.name: field.val for field in header.headers}["PREC"] == "2.0"
    ((header, samples),) = parse_raw(await ask(query.format("optimized_5760%28T%3AVOLT%29")))
    assert (header.type, len(samples)) == (6, 3600)

    assert [m.val for _, m in raw_samples(await ask(query.format("ncount%28T%3AMODE%29")))] == [900]
    ((header, samples),) = parse_raw(await ask(query.format("nth_3%28T%3AMODE%29")))
    assert [m.val for _, m in samples] == [n % 17 for n in range(0, 900, 3)]
    assert {field.name: field.val for field in header.headers}["ENUM_1"] == "On"
    fallback = [
        await ask(query.format(f"{name}_7%28T%3AVOLT%29")) for name in ("mean", "std", "min", "max", "count")
    ]
    assert len({len(raw_samples(body)) for body in fallback}) == 1


async def test_grafana(web):
    def ask(target):
        return exchange(
            web, "/retrieval/" + target, "User-Agent: Go-http-client/1.1", "Accept-Encoding: gzip"
        )

    assert json.loads(await ask("bpl/getVersion"))["version"].startswith("Archiver Appliance Version ")
    assert json.loads(await ask("bpl/getMatchingPVs?limit=100&regex=T%3A(VOLT%7CMODE)")) == [
        "T:MODE",
        "T:VOLT",
    ]
    assert json.loads(await ask("bpl/getMatchingPVs?limit=1000&regex=T%3A(%3F!L%7CM).*")) == [
        "T:TEXT",
        "T:VOLT",
    ]
    span = "from=2025-01-01T00:00:00.000Z&to=2025-01-01T00:02:00.000Z"
    (reply,) = json.loads(await ask(f"data/getData.qw?pv=mean_60(T%3AVOLT)&{span}"))
    assert (reply["meta"]["name"], reply["meta"]["waveform"]) == ("T:VOLT", False)
    assert reply["data"][:2] == [
        {"millis": 1735689630000, "val": 29.5},
        {"millis": 1735689690000, "val": 89.5},
    ]
    (reply,) = json.loads(await ask(f"data/getData.qw?pv=W%7B1%7D%2BX&{span}"), parse_constant=pytest.fail)
    assert (reply["meta"]["waveform"], reply["data"][0]["val"]) == (True, [1, None])
    span = "from=2025-01-01T09%3A00%3A00.000%2B09%3A00&to=2025-01-01T00%3A02%3A00.000%2B00%3A00"
    body = await ask(f"data/getData.raw?donotchunk=&{span}&pv=max_60%28T%3AVOLT%29")
    assert [m.val for _, m in raw_samples(body)] == [59, 119, 120]


async def test_the_ways_to_name_a_pv_and_a_range(web):
    minute = {"from_": "2025-01-01T00:00:10.5Z", "to": "2025-01-01T00:00:13Z"}
    for name in ("T:VOLT", "ca://T:VOLT.VAL", "pva://VOLTS", "rms(T:VOLT)"):
        assert await web.values(name, **minute) == [10, 11, 12, 13]
    assert "no operator rms" in web.reply.headers["X-Archiver-Warning"]
    assert web.reply.headers["Access-Control-Allow-Origin"] == "*"
    assert (
        await web.values("max(T:VOLT,60)", **minute)
        == await web.values("T:VOLT", pp="max_60", **minute)
        == [10, 13]
    )
    assert await web.values("T:VOLT") == [3599]  # by default the last day, which the prior begins
    assert await web.values("T:VOLT", from_="2020-01-01", to="2020-01-02") == []
    assert await web.values("mean_5(T:LIMITED.HIHI)", from_="2025-01-01T00:00:15Z") == [10.5, 20.5, 30.5]
    ranges = ",".join(f"2025-01-01T00:00:{second}Z" for second in ("01", "02", "02", "03", "50.5", "51"))
    assert await web.values("T:VOLT", timeranges=ranges) == [1, 2, 3, 50, 51]


async def test_usereduced_thins_only_what_is_older_than_two_weeks(web):
    start = (time.time_ns() - 15 * DAY - T0) // (900 * SECOND) * 900
    recent = ramp(3, start + 10 * 86_400)
    pv = web.archiver.registry.find("T:VOLT")
    for series in (ramp(1800, start), recent):
        web.archiver.store.insert(pv.id, series)
    values = await web.values("T:VOLT", from_=T0 // SECOND + start, usereduced="true")
    assert values == [start, start + 900, start + 1799, *recent.value]


async def test_bad_requests_name_their_cause(web):
    cases = [
        ("getData.json", {}, 400, "parameter pv"),
        ("getData.json", {"pv": "NO:SUCH"}, 404, "NO:SUCH"),
        ("getData.raw", {"pv": "mean_x(T:VOLT)"}, 404, "whole number"),
        ("getData.raw", {"pv": "mean_0(T:VOLT)"}, 400, "from 1 to"),
        ("getData.raw", {"pv": "mean_5(T:VOLT"}, 400, "parenthesis"),
        ("getData.raw", {"pv": "mean_5(T:TEXT)"}, 400, "holds text"),
        (
            "getData.raw",
            {"pv": "T:VOLT", "from_": "last week"},
            400,
            "from: cannot read the time 'last week'",
        ),
        ("getData.raw", {"pv": "T:VOLT", "from_": "2025-02-01", "to": "2025-01-01"}, 400, "is before from"),
        ("getData.raw", {"pv": "T:VOLT", "timeranges": "2025-02-01,2025-01-01"}, 400, "timeranges"),
        ("getData.mat", {"pv": "T:VOLT"}, 400, "getData.json"),
        ("getDataForPVs.csv", {"pv": "T:VOLT"}, 400, "no call"),
        ("getDataForPVs.json", {"pv": ["T:VOLT", "NO:SUCH"]}, 404, "NO:SUCH"),
        ("getDataAtTime", {"pv": "T:VOLT"}, 400, "POST"),
        ("getDataAtTime", {"method": "POST", "json": {"pv": 1}}, 400, "JSON array"),
        (
            "getDataAtTime",
            {"method": "POST", "data": "[" * 9 + '"x', "headers": {"Content-Type": "application/json"}},
            400,
            "not JSON",
        ),
    ]
    for call, parameters, status, cause in cases:
        found, body = await web.request(DATA + call, **parameters)
        assert (found, web.reply.content_type) == (status, "text/plain") and cause in body.decode(), body


async def test_every_format_and_many_pvs(web):
    types = {
        "csv": "text/csv",
        "txt": "text/plain",
        "raw": "application/x-protobuf",
        "qw": "application/json",
    }
    for extension, content_type in types.items():
        assert b"hello" in await web.get(f"{DATA}getData.{extension}", pv="T:TEXT")
        assert web.reply.content_type == content_type
    wanted = ["T:TEXT", "count(T:VOLT,3600)"]
    for way in (
        {"pv": wanted},
        {"method": "POST", "json": wanted},
        {"method": "POST", "json": [{"pv": name} for name in wanted]},
        {"method": "POST", "data": "\r\n".join(wanted)},
        {"method": "POST", "data": {"pv": ",".join(wanted)}},
    ):
        replies = await web.json(DATA + "getDataForPVs.json", **way, **HOUR)
        assert [(each["meta"]["name"], each["data"][0]["val"]) for each in replies] == [
            ("T:TEXT", "hello"),
            ("T:VOLT", 3600),
        ]
    chunks = parse_raw(await web.get(DATA + "getDataForPVs.raw", pv=wanted, **HOUR))
    assert [(header.pvname, header.type) for header, _ in chunks] == [("T:TEXT", 0), ("T:VOLT", 6)]
    body = await web.get(DATA + "getData.parquet", pv="T:VOLT", **HOUR)
    assert pyarrow.parquet.read_table(io.BytesIO(body), use_threads=False)["value"].to_pylist() == list(
        range(3600)
    )


async def test_data_at_time(web):
    ask = {"method": "POST", "json": ["T:VOLT", "NO:SUCH", "T:TEXT"]}
    found = await web.json(DATA + "getDataAtTime", at="2025-01-01T00:00:00.5Z", searchPeriod="P1D", **ask)
    assert list(found) == ["T:VOLT"] and found["T:VOLT"].pop("meta")["DBRType"] == "DBR_SCALAR_DOUBLE"
    assert found["T:VOLT"] == {"secs": T0 // SECOND, "nanos": 0, "val": 0, "severity": 0, "status": 0}
    assert [each["val"] for each in (await web.json(DATA + "getDataAtTime", **ask)).values()] == [
        3599,
        "hello",
    ]


async def test_lookups(web):
    def bpl(call, **parameters):
        return web.json(f"/retrieval/bpl/{call}", **parameters)

    pings = [await web.get(f"{root}/ping") for root in ("/retrieval", "/retrieval/bpl", "/mgmt/bpl")]
    assert pings == [b"Pong", b"pong", b"pong"]
    assert await bpl("getMatchingPVs", pv="T:*", limit=2) == ["T:LIMITED", "T:MODE"]
    assert (
        await bpl("getMatchingPVs", pv="W{?}+*", limit=-1)
        == await bpl("getMatchingPVs", regex=r"\QW{1}+\E.")
        == ["W{1}+X"]
    )
    assert await bpl("getMatchingPVs", regex="VOLT") == await bpl("getMatchingPVs", regex="t:.*") == []
    assert await bpl("getMatchingPVs", regex=r".*(?i):(?<m>m)\p{Alpha}+") == ["T:MODE"]
    assert (await bpl("getMetadata", pv="VOLTS")).items() >= {
        "pvName": "T:VOLT",
        "EGU": "V",
        "scalar": "true",
    }.items()
    assert [await bpl("areWeArchivingPV", pv=name) for name in ("VOLTS", "NO")] == [
        {"status": "true"},
        {"status": "false"},
    ]
    assert await bpl("filterArchivedPVs", method="POST", json=["NO", "T:MODE"]) == ["T:MODE"]
    for call in ("getMatchingPVs", "searchForPVsRegex", "getMetadata?pv=NO", "noSuchCall"):
        assert (await web.request(f"/retrieval/bpl/{call}"))[0] == 404
    assert (await web.request(DATA + "getDataAtTime", "OPTIONS"))[0] == 204


async def test_a_regular_expression_that_never_ends_stalls_nothing(web):
    await web.manage("archivePV", pv="A" * 60)
    search = asyncio.create_task(web.request("/retrieval/bpl/getMatchingPVs", regex="(A*)*B"))
    await asyncio.sleep(0)
    assert await web.get("/retrieval/ping") and not search.done()
    status, body = await search
    assert status == 400 and b"simplify it" in body
    for pattern in ("(", "A{99999999999999999999}", "(" * 5000):
        status, body = await web.request("/retrieval/bpl/getMatchingPVs", regex=pattern)
        assert status == 400 and b"not a usable regular expression" in body


async def test_an_endless_reply_is_made_only_as_fast_as_it_is_read(web, monkeypatch):
    repeat, made = bins.Bins._repeat, []
    monkeypatch.setattr(bins.Bins, "_repeat", lambda *a: (made.append(len(p)) or p for p in repeat(*a)))
    century = {"pv": "mean_1(T:VOLT)", "from": "2025-01-01", "to": "2115-01-01"}  # 2.8 billion points
    async with web.session.get(DATA + "getData.raw", params=century) as stalled:
        assert await stalled.content.read(100)
        totals = []

        async def has_stalled():
            totals.append(sum(made))
            return await web.values("T:TEXT") != ["hello"] or totals[-2:] == [totals[-1]] * 2

        await until(has_stalled, 120, pause=0.2)
    assert sum(made) < 5_000_000


async def test_a_failure_in_mid_reply_cannot_pass_for_the_end(web, monkeypatch):
    def failing(pv, start, end, suffices=None):
        yield ramp(30_000)
        if suffices is None:
            yield ramp(30_000, 30_000)
            raise StoreError("disk I/O error")

    monkeypatch.setattr(web.archiver.store, "scan", failing)
    with pytest.raises(aiohttp.ClientError):
        await web.request(DATA + "getData.csv", pv="T:VOLT", from_="2024-01-01")
