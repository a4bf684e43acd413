"""The Python interface of docs/writing-an-ioc.md."""

import asyncio
import contextlib

import pytest
from caproto.server import PVGroup, pvproperty

from records import Ai, Ao, Bi, DatabaseError, DeviceError, Ioc, PutError, Refused, Severity, Status
from records.ioc import ioc as ioc_module
from tests.support.side_by_side import Peer
from tests.support.waiting import until


@pytest.fixture
def ioc(ca_port):
    return Ioc()


async def test_order_of_start_and_stop_and_the_restart_of_a_task(ioc, monkeypatch):
    monkeypatch.setattr(ioc_module, "_FIRST_RETRY", 0.001)
    seen = []
    ioc.group().add(Ao, "a", VAL=1, PINI="YES", write=lambda value: seen.append("pini"))

    @contextlib.asynccontextmanager
    async def service():
        seen.append("enter")
        yield
        seen.append("leave")

    @ioc.background
    async def work():
        if "failed" not in seen:
            seen.append("failed")
            raise RuntimeError
        seen.append("working")
        try:
            await asyncio.Event().wait()
        finally:
            seen.append("cancelled")

    ioc.service(service)
    async with ioc.serving():
        await until(lambda: "working" in seen)
    assert seen == ["pini", "enter", "failed", "working", "cancelled", "leave"]


async def test_set_and_invalidate(ioc):
    written = []
    group = ioc.group("A:").group("B:")
    copy = group.add(Ai, "copy", INP="A:B:in")
    reading = group.add(Ai, "in", HIGH=5, HSV="MINOR", FLNK=copy)
    setting = group.add(Ao, "out", write=written.append)
    async with ioc.serving():
        reading.set(6, time_ns=1_700_000_000_500_000_000)
        assert (copy.VAL, reading.STAT, reading.time) == (6, Status.HIGH, 1_700_000_000.5)
        reading.invalidate()
        assert (reading.VAL, reading.STAT, reading.SEVR) == (6, Status.COMM, Severity.INVALID)
        reading.set(1)
        setting.set(2)
        assert (reading.SEVR, setting.VAL, setting.SEVR, written) == (0, 2, 0, [])
        assert not ioc.channel("A:B:in").writable


@pytest.mark.parametrize(
    ("error", "value", "status"),
    [
        (Refused("no"), 1, Status.NO_ALARM),
        (DeviceError("no"), 2, Status.WRITE),
        (DeviceError("no", Status.HWLIMIT), 2, Status.HWLIMIT),
        (TimeoutError("no"), 2, Status.TIMEOUT),
        (ConnectionError("no"), 2, Status.COMM),
        (KeyError("no"), 2, Status.WRITE),
    ],
)
async def test_a_write_that_raises(ioc, error, value, status):
    async def write(value):
        raise error

    record = ioc.group().add(Ao, "a", write=write, VAL=1)
    async with ioc.serving():
        with pytest.raises(PutError, match="no"):
            await record.put(2)
        assert (value, status) == (record.VAL, record.STAT)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (Ai, {"write": print}, "needs an output record"),
        (Ao, {"read": print}, "needs an input record"),
        (Ai, {"states": ["a"]}, "have no states"),
        (Bi, {"EGU": "V"}, "no field EGU"),
        (Ai, {"SCAN": "often"}, "not one of"),
    ],
)
def test_bad_declarations(ioc, kind, options, message):
    with pytest.raises(DatabaseError, match=message):
        ioc.group().add(kind, "a", **options)


async def test_a_pvgroup_is_guarded_like_a_record(ioc, tmp_path):
    class Oven(PVGroup):
        heat = pvproperty(value=3.0)

    (tmp_path / "a.acf").write_text("ASG(DEFAULT) { RULE(1, READ) }")
    ioc.add_pvgroup(Oven("O:"))
    ioc.access_security(tmp_path / "a.acf")
    async with ioc.serving() as server:

        def visit():
            with Peer(server.port) as peer:
                return peer.get("O:heat"), peer.rights("O:heat")

        assert await asyncio.to_thread(visit) == (3, 1)
