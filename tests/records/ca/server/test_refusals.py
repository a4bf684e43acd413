"""Whoever makes a put that device support refuses hears of it, and why."""

import asyncio
import struct

import pytest
from caproto.server import PVGroup, pvproperty

from records import Ao, Ioc, PutError, Refused
from records.ca import ChannelError, Client
from records.ca.server import channel as opened
from tests.records.ca import raw
from tests.records.ca.raw import DOUBLE, Message, connected, double
from tests.support.base import tool
from tests.support.waiting import until


@pytest.fixture
async def ioc(ca_port, monkeypatch):
    def check(value):
        if value > 50:
            raise Refused(f"{value:g} A is too much")

    async def ask_device(value):
        await ioc.answering.wait()
        await asyncio.sleep(0.02)
        check(value)

    monkeypatch.setattr(opened, "HOLD_SECONDS", 60)
    ioc = Ioc()
    ioc.answering = asyncio.Event()
    ioc.group().add(Ao, "plain", write=check, VAL=1)
    ioc.group().add(Ao, "async", write=ask_device, VAL=1)
    async with ioc.serving():
        yield ioc


def put(sid, value):
    return Message(raw.WRITE, DOUBLE, 1, sid, 1, double(value))


def get(sid):
    return Message(raw.READ_NOTIFY, DOUBLE, 1, sid)


@pytest.mark.parametrize(("name", "flags"), [("plain", []), ("async", []), ("async", ["-c"])])
async def test_caput_prints_the_reason(ioc, name, flags):
    ioc.answering.set()
    output = await asyncio.to_thread(tool, "caput", "-w", "30", *flags, name, 60)
    assert "Channel write request failed" in output and 'ctx="60 A is too much"' in output
    assert ioc[name].VAL == 1


async def test_our_client_gives_each_put_its_own_reason(ioc):
    ioc.answering.set()
    async with Client() as client:
        pv, refusals = client.pv("async"), []
        pv.on_refusal = refusals.append
        with pytest.raises(ChannelError, match=r"\(60 A is too much\)$"):
            await pv.put(60, timeout=30)
        await pv.put(2, timeout=30)
        pv.put_nowait(70)
        assert (await pv.get(timeout=30)).value == 2
        assert [str(each).endswith("(70 A is too much)") for each in refusals] == [True]


async def test_a_put_to_a_busy_record_is_refused_to_its_own_client(ioc):
    async with connected(ioc.server.port) as first, connected(ioc.server.port) as second:
        for peer, value in ((first, 5), (second, 60)):
            assert await peer.ask(put((await peer.open("async")).b, value)) == []
        ioc.answering.set()
        assert b"60 A is too much" in (await second.next(raw.ERROR)).payload
        assert await first.ask() == []


async def test_a_read_waits_for_the_device_only_briefly_and_never_behind_a_later_put(ioc, monkeypatch):
    async with connected(ioc.server.port) as peer:
        sid = (await peer.open("async")).b
        assert await peer.ask(put(sid, 5), get(sid)) == []
        monkeypatch.setattr(opened, "HOLD_SECONDS", 0.01)
        peer.send(put(sid, 6), get(sid))
        assert [struct.unpack(">d", (await peer.receive()).payload)[0] for _ in range(2)] == [5, 6]


async def test_nothing_is_said_of_a_channel_that_has_been_closed(ioc):
    async with connected(ioc.server.port) as peer:
        sid = (await peer.open("async")).b
        await peer.ask(put(sid, 60), Message(raw.CLEAR, a=sid, b=1))
        ioc.answering.set()
        await until(lambda: ioc["async"].VAL == 1)
        assert await peer.ask() == []


async def test_a_putter_that_raises_without_text_is_named_by_its_exception(ca_port):
    class Oven(PVGroup):
        heat = pvproperty(value=0.0)

        @heat.putter
        async def heat(self, instance, value):
            raise TimeoutError

    ioc = Ioc()
    ioc.add_pvgroup(Oven(prefix=""))
    async with ioc.processing():
        with pytest.raises(PutError, match="heat: TimeoutError"):
            await ioc.put("heat", 1)
