"""Who may look, and who may change things."""

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer, make_mocked_request

from opi.console import guard, pvws
from opi.console.config import ConsoleConfig
from opi.console.server import Content
from opi.console.states import States
from opi.snapshots import Setting, Store
from tests.support.console import console
from tests.support.waiting import until

PAUSE = "/archiver/mgmt/bpl/pauseArchivingPV?pv=A"


@pytest.fixture
async def archiver():
    """Stands for the archiver, and keeps what reaches it."""

    async def note(request):
        server.seen.append((request.path_qs, request.headers.get("Authorization")))
        return web.json_response({})

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", note)
    async with TestServer(app, host="127.0.0.1") as server:
        server.seen = []
        yield server


@pytest.fixture
def content(archiver, tmp_path, ca_port):
    states = States(Store(tmp_path), lambda: [Setting("T:I_SP")])
    url = f"http://127.0.0.1:{archiver.port}"
    return Content("Test", archiver_url=url, archiver_token="inner", states=states)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.test", "Origin": "http://rebound.test"},
    ],
)
async def test_other_origins_are_refused(content, archiver, headers):
    async with console(content) as http:
        for method, path in (("GET", "/api/about"), ("POST", PAUSE), ("POST", "/api/states/a")):
            assert (await http.request(method, path, headers=headers)).status == 403
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await http.ws_connect(pvws.PATH, headers=headers)
    assert archiver.seen == []


async def test_a_link_from_another_site_opens_the_page_but_cannot_frame_it(content):
    async with console(content) as http:
        reply = await http.get("/", headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"})
        assert reply.status == 200
        assert "frame-ancestors 'none'" in reply.headers["Content-Security-Policy"]


@pytest.mark.parametrize("interface", ["0.0.0.0", "192.0.2.7", "::"])
def test_off_loopback_it_is_read_only_without_a_token(interface):
    def reason(token):
        app = web.Application()
        guard.install(app, ConsoleConfig(interface=interface, token=token))
        return guard.why_read_only(
            make_mocked_request("GET", "/", {"Authorization": f"Bearer {token}"}, app=app)
        )

    assert "read-only until it is given a token" in reason("")
    assert reason("secret") is None


async def test_with_a_token_only_those_who_bring_it_change_anything(content, archiver, bench):
    async def write(value):
        async with http.ws_connect(pvws.PATH) as ws:
            await ws.send_json({"type": "subscribe", "pvs": ["T:I_SP"]})
            readonly = (await ws.receive_json())["readonly"]
            await ws.send_json({"type": "write", "pv": "T:I_SP", "value": value})
            return readonly, await ws.receive_json()

    async with bench.serving(), console(content, token="sésame") as http:
        assert (await http.post("/api/session", data="sesame")).status == 403
        readonly, answer = await write(3)
        assert readonly and "sign in" in answer["message"] and bench["T:I_SP"].VAL != 3
        for path in (PAUSE, "/api/states", "/api/states/a", "/api/states/a/restore"):
            assert (await http.post(path)).status == 403
        assert (await http.delete("/api/states/a")).status == 403
        assert archiver.seen == []

        assert (await http.post("/api/session", data="sésame")).status == 200
        assert not (await write(4))[0]
        await until(lambda: bench["T:I_SP"].VAL == 4)
        assert (await http.post(PAUSE)).status == 200
        assert archiver.seen == [("/mgmt/bpl/pauseArchivingPV?pv=A", "Bearer inner")]

        await http.delete("/api/session")
        assert (await http.post(PAUSE)).status == 403


async def test_only_the_listed_calls_reach_the_archiver(content, archiver):
    async with console(content) as http:
        assert (await http.get(PAUSE)).status == 405
        assert (await http.post("/archiver/mgmt/bpl/deletePV?pv=A")).status == 404
        assert (await http.get("/archiver/mgmt/bpl/getPVStatus?pv=A&pv=B%2B")).status == 200
        assert (await http.post(PAUSE)).status == 200
        # A console without a token does not lend the archiver's.
        assert archiver.seen == [("/mgmt/bpl/getPVStatus?pv=A&pv=B%2B", None), (PAUSE[9:], None)]
        await archiver.close()
        reply = await http.get("/archiver/mgmt/bpl/getAllPVs")
        assert (reply.status, await reply.text()) == (502, "the archiver does not answer")
