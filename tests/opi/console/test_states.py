"""Machine states through the console's HTTP calls."""

import pytest

from opi.console.server import Content
from opi.console.states import States
from opi.snapshots import Setting, Store
from records.ca import Client
from tests.support.console import console

SETTINGS = [Setting("T:I_SP", units="A", description="Current"), Setting("T:MODE"), Setting("T:DEAD_SP")]


@pytest.fixture
async def http(bench, tmp_path):
    async with (
        bench.serving(),
        console(Content("Test", states=States(Store(tmp_path), lambda: SETTINGS))) as http,
    ):
        assert await call(http, "POST", "/a", json={"author": "Shift A"}) == {
            "name": "a",
            "size": 3,
            "missing": {},
        }
        yield http


async def call(http, method, path, **options):
    reply = await http.request(method, "/api/states" + path, **options)
    return await reply.json() if reply.ok else (reply.status, await reply.text())


async def put(name, value):
    async with Client() as client:
        await client.put(name, value)


async def test_a_restore_writes_only_what_was_shown_and_agreed(http, bench):
    await put("T:I_SP", 9)
    plan = await call(http, "GET", "/a/plan")
    assert plan["changes"] == [{"pv": "T:I_SP", "description": "Current", "values": ["9 A", "1.23456 A"]}]
    await put("T:MODE", 2)
    agreed = {"created": plan["created"], "pvs": ["T:I_SP", "T:ON"]}
    report = await call(http, "POST", "/a/restore", json=agreed)
    assert report == {"restored": ["T:I_SP"], "failures": {}, "left": ["T:MODE"]}
    assert (bench["T:I_SP"].VAL, bench["T:MODE"].VAL) == (1.23456, 2)
    undo = await call(http, "GET", "/before-restore/plan")
    assert [(row["pv"], row["values"]) for row in undo["changes"]] == [("T:I_SP", ["1.23456 A", "9 A"])]


async def test_a_restore_names_each_pv_that_failed(http, bench):
    bench["T:DEAD_SP"].set(5)
    plan = await call(http, "GET", "/a/plan")
    report = await call(http, "POST", "/a/restore", json={"created": plan["created"], "pvs": ["T:DEAD_SP"]})
    assert (report["restored"], list(report["failures"])) == ([], ["T:DEAD_SP"])


async def test_a_state_goes_out_and_in_as_snp_and_is_compared(http):
    text = await (await http.get("/api/states/a/snp")).text()
    await call(http, "POST", "?name=b", data=text.replace("Idle~", "Hold~"))
    assert await call(http, "GET", "/a/diff") == []
    assert [(row["pv"], row["values"]) for row in await call(http, "GET", "/a/diff?with=b")] == [
        ("T:MODE", ["Idle", "Hold"])
    ]
    await call(http, "DELETE", "/b")
    assert [(each["name"], each["author"]) for each in await call(http, "GET", "")] == [("a", "Shift A")]


async def test_what_is_wrong_is_said(http):
    for method, path, body, status, reason in [
        ("POST", "/a", "", 400, "already a snapshot named a"),
        ("POST", "/..%2Fa", "", 400, "cannot name a snapshot"),
        ("POST", "/b", "[", 400, "Invalid JSON"),
        ("GET", "/b/plan", "", 400, "no snapshot named b"),
        ("POST", "?file=notes.snp", "hello", 400, "notes.snp"),
        ("POST", "/a/restore", '{"pvs": []}', 400, "created"),
        ("POST", "/a/restore", '{"pvs": [], "created": "earlier"}', 409, "has been replaced"),
    ]:
        answer = await call(http, method, path, data=body)
        assert answer[0] == status and reason in answer[1], answer
