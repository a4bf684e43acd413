"""The WebSocket, between a real IOC and a plain client."""

import asyncio
import base64
import contextlib
import socket

import numpy as np
import pytest

from opi.console import pvws
from records import Ao, Ioc
from tests.support.console import console
from tests.support.waiting import until


@pytest.fixture
async def http(bench):
    async with bench.serving(), console() as http:
        yield http


@contextlib.asynccontextmanager
async def subscribed(http, *names):
    """A socket, and the first update of each PV."""
    async with http.ws_connect(pvws.PATH) as ws:
        await ws.send_json({"type": "subscribe", "pvs": names})
        first = {}
        while len(first) < len(names):
            update = await ws.receive_json(timeout=30)
            first.setdefault(update["pv"], update)
        yield ws, first


async def receive(ws, **wanted):
    while not wanted.items() <= (message := await ws.receive_json(timeout=30)).items():
        pass
    return message


async def test_the_first_update_describes_the_pv_and_later_ones_do_not(http, bench):
    async with subscribed(http, "T:TEMP", "T:ON") as (ws, first):
        expected = {"type": "update", "vtype": "VDouble", "value": 21.5, "units": "°C", "precision": 1}
        expected |= {"min": 0, "max": 100, "warn_low": "NaN", "warn_high": 40, "alarm_high": 60}
        assert (expected | {"severity": "NONE", "readonly": True}).items() <= first["T:TEMP"].items()
        assert {"labels": ["Off", "On"], "text": "Off", "readonly": False}.items() <= first["T:ON"].items()
        bench["T:TEMP"].set(45)
        later = await receive(ws, value=45)
        assert (later["severity"], later["status"], "units" in later) == ("MINOR", "HIGH", False)


async def test_list_clear_and_echo(http):
    async with subscribed(http, "T:TEMP", "ca://T:ON") as (ws, _):
        await ws.send_json({"type": "clear", "pvs": ["T:TEMP", "T:NEVER"]})
        await ws.send_json({"type": "list"})
        assert await ws.receive_json() == {"type": "list", "pvs": ["ca://T:ON"]}
        await ws.send_json({"type": "echo", "body": [1]})
        assert await ws.receive_json() == {"type": "echo", "body": [1]}


async def test_a_pv_disconnects_and_is_described_again(bench):
    successor = Ioc()
    successor.group().add(Ao, "T:I_SP", VAL=7, EGU="kA")
    async with console() as http, contextlib.AsyncExitStack() as stack:
        async with bench.serving():
            ws, _ = await stack.enter_async_context(subscribed(http, "T:I_SP"))
        assert (await receive(ws, severity="UNDEFINED"))["readonly"]
        await ws.send_json({"type": "write", "pv": "T:I_SP", "value": 3})
        assert (await receive(ws, type="error"))["message"] == "T:I_SP: not connected"
        async with successor.serving():
            assert (await receive(ws, value=7))["units"] == "kA"


async def test_writes_arrive_in_order(http, bench):
    async with subscribed(http, "T:I_SP", "T:MODE") as (ws, _):
        for value in range(1, 41):
            await ws.send_json({"type": "write", "pv": "T:I_SP", "value": value})
        await ws.send_json({"type": "write", "pv": "T:MODE", "value": "Hold"})
        await receive(ws, value=40)
        await until(lambda: bench["T:MODE"].VAL == 2)
        assert bench["T:I_SP"].VAL == 40


@pytest.mark.parametrize(
    ("pv", "value", "reason"),
    [
        ("T:I_SP", 60, "(the interlock allows 50 A)"),
        ("T:I_SP", "1,5", "expected a finite number, found '1,5'"),
        ("T:SLOW_SP", 60, "(the interlock allows 50 A)"),
        ("T:DEAD_SP", 2, "(no reply)"),
        ("T:WORD.HOPR", 1, "disabled by its DISP field"),
        ("T:TEMP", 1, "no write access"),
        ("T:MODE", 3, "expected one of Idle, Ramp, Hold"),
    ],
)
async def test_a_refused_write_says_why(http, pv, value, reason):
    async with subscribed(http, pv) as (ws, _):
        await ws.send_json({"type": "write", "pv": pv, "value": value})
        error = await receive(ws, type="error", pv=pv)
        assert error["message"].startswith(f"{pv}: ") and reason in error["message"]


async def test_a_write_does_not_wait_for_the_one_before_to_finish(ca_port, bench):
    arrived = asyncio.Event()

    async def move(_):
        await arrived.wait()

    bench.group().add(Ao, "T:AXIS", write=move, VAL=0)
    async with bench.serving(), console() as http, subscribed(http, "T:AXIS", "T:AXIS.DESC") as (ws, _):
        await ws.send_json({"type": "write", "pv": "T:AXIS", "value": 5})
        await ws.send_json({"type": "write", "pv": "T:AXIS", "value": 6})
        await ws.send_json({"type": "write", "pv": "T:AXIS.DESC", "value": "stop"})
        await until(lambda: (bench["T:AXIS"].VAL, bench["T:AXIS"].DESC) == (6, "stop"))
        assert bench["T:AXIS"].PACT
        arrived.set()


async def test_bad_messages_get_an_error_and_the_socket_lives_on(http):
    bad = {
        "{": "Expecting",
        "[]": "expected a JSON object",
        "[" * 100_000: "nested too deeply",
        '{"type": "get"}': "expected subscribe",
        '{"type": "subscribe", "pvs": "T:ON"}': "a list of names",
        '{"type": "subscribe", "pvs": [""]}': "a PV name is",
        '{"type": "write", "pv": "T:ON", "value": 1}': "subscribe to a PV before",
        f'{{"type": "subscribe", "pvs": {[*map(str, range(10_001))]}}}'.replace(
            "'", '"'
        ): "at most 10000 PVs",
    }
    async with http.ws_connect(pvws.PATH) as ws:
        for text, reason in bad.items():
            await ws.send_str(text)
            assert reason in (await receive(ws, type="error"))["message"]


async def test_a_stalled_client_delays_nobody_and_queues_nothing(http, bench):
    rounds = 14  # of a megabyte each: several times what the kernel buffers

    def level(update):
        return np.frombuffer(base64.b64decode(update["b64dbl"]))[0]

    async with subscribed(http, "T:WAVE") as (stalled, _), subscribed(http, "T:WAVE") as (lively, _):
        stalled.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        for number in range(1, rounds + 1):
            bench["T:WAVE"].set(np.full(100_000, number))
            assert level(await lively.receive_json(timeout=30)) == number
        backlog = 1
        while level(await stalled.receive_json(timeout=30)) != rounds:
            backlog += 1
        assert backlog < rounds
