"""caproto PVGroups beside records."""

import asyncio
import math

import pytest
from caproto import AlarmSeverity, AlarmStatus, ChannelType
from caproto.server import PVGroup, SubGroup, pvproperty

from records import Ai, Ao, DatabaseError, Ioc
from records.ca import DBE_ALARM, ChannelError, Client
from tests.support.base import caget, caput
from tests.support.waiting import until


class Inner(PVGroup):
    depth = pvproperty(value=3)


class Oven(PVGroup):
    setpoint = pvproperty(
        value=20.0, units="°C", precision=1, record="ao", lower_ctrl_limit=0, upper_ctrl_limit=300,
        alarm_group="setpoint",
    )  # fmt: skip
    ticks = pvproperty(value=0, read_only=True)
    reads = pvproperty(value=0)
    broken = pvproperty(value=0)
    mode = pvproperty(value="Off", enum_strings=("Off", "Bake"), dtype=ChannelType.ENUM)
    door = pvproperty(value=False)
    label = pvproperty(value="none", dtype=ChannelType.STRING)
    note = pvproperty(value="", max_length=100)
    raw = pvproperty(value=b"ab", max_length=4)
    profile = pvproperty(value=[1.0, 2.0], max_length=5)
    inner = SubGroup(Inner, prefix="in:")

    def __init__(self, prefix):
        super().__init__(prefix)
        self.log_book = []

    @setpoint.putter
    async def setpoint(self, instance, value):
        await asyncio.sleep(0.02 if value == 1 else 0)
        if value == 13:
            raise ValueError("unlucky")
        self.log_book.append(value)
        return round(value)

    @reads.getter
    async def reads(self, instance):
        return instance.value + 1

    @broken.getter
    async def broken(self, instance):
        raise OSError("no sensor")

    @broken.startup
    async def broken(self, instance, async_lib):
        raise RuntimeError("a hook failed")

    @ticks.scan(period=0.01)
    async def ticks(self, instance, async_lib):
        await instance.write(instance.value + 1)

    @label.startup
    async def label(self, instance, async_lib):
        await instance.write("started")

    @label.shutdown
    async def label(self, instance, async_lib):
        await async_lib.library.sleep(0)
        self.log_book.append("shut down")


@pytest.fixture
async def served(ca_port):
    ioc, oven = Ioc(), Oven("O:")
    ioc.add_pvgroup(oven)
    ioc.group().add(Ai, "follower", INP="O:setpoint CP")
    ioc.group().add(Ao, "driver", OUT="O:setpoint")
    async with ioc.serving(), Client() as client:
        yield oven, client
    assert oven.log_book[-1] == "shut down"


async def test_base_tools_read_and_write(served):
    def use():
        caput("O:setpoint", 41.6)
        caput("O:mode", "Bake")
        caput("-S", "O:note", "a text that is longer than forty characters")
        caput("-a", "O:profile", 3, 7, 8, 9)
        names = ("setpoint", "setpoint.PREC", "setpoint.RTYP", "mode", "note", "profile", "in:depth", "label")
        return caget("-S", *(f"O:{name}" for name in names)).splitlines()

    assert await asyncio.to_thread(use) == [
        "42", "1", "ao", "Bake", "a text that is longer than forty characters", "5 7 8 9 0 0", "3", "started",
    ]  # fmt: skip


async def test_putters_get_their_usual_types(served):
    oven, client = served
    for name, value in {"mode": 1, "door": "On", "label": "25 °C", "note": "é", "raw": b"xyz"}.items():
        await client.put(f"O:{name}", value)
    assert (oven.mode.value, oven.door.value, oven.label.value, oven.note.value) == (
        "Bake",
        "On",
        "25 °C",
        "é",
    )
    assert bytes(oven.raw.value) == b"xyz"
    assert (await client.get("O:profile.[1:]")).value.tolist() == [2]
    await client.put("O:label.$", "x" * 60)
    assert oven.label.value == "x" * 60
    assert (await client.get("O:label.VAL")).value == "x" * 39


async def test_every_put_arrives_in_order(served):
    oven, client = served
    for value in (1, 2, 3):
        await client.put("O:setpoint", value, wait=False)
    await client.put("O:setpoint", 4)
    assert oven.log_book == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("name", "value"), [("setpoint", 13), ("setpoint", 301), ("ticks", 1), ("ticks.{ts:{}}", 1)]
)
async def test_refused_puts_complete_with_failure(served, name, value):
    _, client = served
    with pytest.raises(ChannelError, match=r"refused|no write access"):
        await client.put(f"O:{name}", value)
    assert (await client.get("O:setpoint")).value == 20


async def test_getters_and_scans_outlive_a_failed_hook(served):
    _, client = served
    assert [(await client.get("O:reads")).value for _ in range(2)] == [1, 2]
    with pytest.raises(ChannelError, match="could not read"):
        await client.get("O:broken")
    ticks = []
    client.pv("O:ticks").subscribe(lambda reading: ticks.append(reading.value))
    await until(lambda: len(ticks) >= 3)
    assert ticks == list(range(ticks[0], ticks[0] + len(ticks)))


async def test_masks_and_metadata(served):
    oven, client = served
    pv, alarms, metadata = client.pv("O:setpoint"), [], []
    pv.subscribe(lambda reading: alarms.append(reading.severity), DBE_ALARM)
    pv.subscribe_metadata(metadata.append)
    await pv.put(50)
    await oven.setpoint.alarm.write(status=AlarmStatus.COMM, severity=AlarmSeverity.MAJOR_ALARM)
    await client.put("O:setpoint.PREC", 4)
    await until(lambda: metadata[-1].precision == 4)
    assert alarms == [0, 2]
    assert (metadata[0].units, metadata[0].precision, metadata[0].control) == ("°C", 1, (0, 300))
    assert all(map(math.isnan, metadata[0].alarm))


async def test_records_link_to_a_group(served):
    oven, client = served
    seen = []
    client.pv("follower").subscribe(lambda reading: seen.append(reading.value))
    await client.put("driver", 77.2)
    await until(lambda: 77 in seen)
    assert oven.log_book == [77.2]


def test_names_cannot_be_taken_twice():
    ioc = Ioc()
    ioc.add_pvgroup(Inner("A:"))
    with pytest.raises(DatabaseError, match="A:depth is already taken"):
        ioc.add_pvgroup(Inner("A:").pvdb)
    assert [ioc.channel(name) for name in ("A:depth.EGU", "A:depth$", "A:other", "")] == [None] * 4
