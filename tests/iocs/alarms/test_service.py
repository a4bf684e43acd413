import json

import pytest

from iocs.alarms import board
from iocs.alarms.config import AlarmsConfig
from iocs.alarms.ioc import build_ioc
from iocs.alarms.tree import build_tree
from records import Ai, Ioc
from records.ca import ChannelError, Client
from tests.support.waiting import until


def service(state):
    rule = {"group": "SITE:AIR", "pvs": ["T*"], "high": 30, "hihi": 40, "guidance": "Open a window."}
    config = AlarmsConfig(timeout=0, rules=[rule])
    return build_ioc(config, build_tree(config, [], {"X": {f"T{n}": "Air" for n in range(12)}}, {}), state)


def plant():
    ioc = Ioc()
    return ioc, [ioc.group().add(Ai, f"T{n}", EGU="degC", VAL=20) for n in range(12)]


async def text(client, pv):
    return bytes((await client.get(pv)).value).rstrip(b"\0").decode()


async def test_the_list_its_pages_and_its_buttons(ca_port, monkeypatch):
    monkeypatch.setattr(board, "_STEADY_SECONDS", 3600)
    (source, sensors), alarms = plant(), service(None)
    listed = alarms.records["ALARM:SITE:AIR:ACTIVE"]
    async with source.serving(), alarms.serving(), Client() as client:
        sensors[3].set(45)
        await until(lambda: listed.VAL == 1)
        assert await text(client, "ALARM:LIST:01:TEXT") == "Air: 45 degC"
        assert await text(client, "ALARM:LIST:01:GUIDANCE") == "Open a window."
        assert (await client.get("ALARM:ALL:SEVR"))[:2] == (2, 2)
        await until(lambda: alarms.records["ALARM:OF:T3"].VAL == 2)

        for sensor in sensors:
            sensor.set(35)
        await until(lambda: listed.VAL == 12)
        await client.put("ALARM:LIST:NEXT", 1)
        assert (await client.get("ALARM:LIST:RANGE")).value == "11 to 12 of 12"
        with pytest.raises(ChannelError):  # the row has only just changed
            await client.put("ALARM:LIST:01:ACK", 1)
        with pytest.raises(ChannelError):
            await client.put("ALARM:ACK_PV", "T99")
        await client.put("ALARM:ACK_PV", "T3")
        last = json.loads(await text(client, "ALARM:LIST:JSON"))[-1]
        assert (last["pv"], last["state"], last["severity"]) == ("T3", "Acknowledged", "MINOR")
        await client.put("ALARM:SITE:ACK", 1)
        assert (await client.get("ALARM:ALL:UNACKED")).value == 0


async def test_a_disconnection_is_an_alarm_that_outlives_the_service(ca_port, tmp_path):
    state, (source, sensors) = tmp_path, plant()
    first = service(state)
    async with first.serving():
        async with source.serving():
            await until(lambda: all(first.records[f"ALARM:OF:{each.NAME}"].VAL == 0 for each in sensors))
            for sensor in sensors:
                sensor.set(35)
            await until(lambda: first.records["ALARM:ALL:ACTIVE"].VAL == 12)
        await until(lambda: first.records["ALARM:ALL:SEVR"].VAL == 3)
    async with service(state).serving(), Client() as client:
        assert (await client.get("ALARM:ALL:UNACKED")).value == 12
        assert await text(client, "ALARM:LIST:01:TEXT") == "Air: Disconnected"
