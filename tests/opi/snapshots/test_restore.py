import asyncio
from dataclasses import replace

import pytest

from opi.snapshots import Entry, Setting, plan_restore, restore, take
from records import Ai, Ao, Bo, Ioc, Mbbo, Refused
from records.ca import Client

SETTINGS = [
    Setting("I_SP", "I_RB", 0.1, "A"),
    Setting("LOW"),
    Setting("HIGH", inhibit="SET"),
    Setting("MODE"),
    Setting("RATE", early=True),
]


class Machine:
    def __init__(self):
        self.ioc, self.writes, self.follows = Ioc(), [], True
        add = self.ioc.group().add
        self.readback = add(Ai, "I_RB", VAL=1)
        add(Ao, "I_SP", VAL=1, DRVH=10, write=self.set_current)
        add(Ao, "LOW", VAL=5, write=self.set_low)
        self.high = add(Ao, "HIGH", VAL=6)
        add(Ao, "RATE", VAL=1, write=lambda _: self.writes.append("RATE"))
        add(Mbbo, "MODE", states=("Dump", "Ring"), VAL=1)
        add(Bo, "RESET", VAL=0, write=lambda _: self.writes.append("RESET"))
        add(Bo, "SET", VAL=0)

    def set_current(self, value):
        self.writes.append("I_SP")
        if self.follows:
            asyncio.get_running_loop().call_later(0.05, self.readback.set, value + 0.05)

    def set_low(self, value):
        if value >= self.high.VAL:
            raise Refused("not below HIGH")


@pytest.fixture
async def bench(ca_port):
    machine = Machine()
    async with machine.ioc.serving(), Client() as client:
        yield machine, client, await take(client, SETTINGS, "good", timeout=20)


async def plan(client, saved, only=(), **entries):
    edited = replace(saved, entries={**saved.entries, **entries})
    return await plan_restore(client, SETTINGS, edited, only, timeout=20)


async def test_rates_go_first_and_settings_that_limit_each_other_find_their_order(bench):
    machine, client, saved = bench
    wanted = {"I_SP": 3.0, "LOW": 8.0, "HIGH": 9.0, "RATE": 2.0}
    planned = await plan(client, saved, **{pv: Entry(value) for pv, value in wanted.items()})
    assert {step.pv: step.saved.value for step in planned.changes} == wanted and not machine.writes
    report = await restore(client, planned)
    assert report.ok and set(report.restored) == set(wanted)
    assert machine.writes == ["RATE", "I_SP"] and machine.readback.VAL == 3.05


async def test_only_settings_are_written_whatever_the_file_holds(bench):
    machine, client, saved = bench
    planned = await plan(
        client, saved, RESET=Entry(1), I_SP=Entry(2.0, read_only=True), RATE=Entry(2.0, severity=3)
    )
    assert set(planned.skipped) == {"RESET", "I_SP", "RATE"}
    assert (await restore(client, planned)).ok and not machine.writes


async def test_each_failure_is_named_and_stops_nothing_else(bench):
    machine, client, saved = bench
    machine.follows = False
    await client.put("SET", 1)
    edits = {
        "I_SP": Entry(3.0),
        "LOW": Entry(7.0),
        "HIGH": Entry(9.0),
        "MODE": Entry("Linac"),
        "RATE": Entry(2.0),
    }
    report = await restore(client, await plan(client, saved, **edits), settle=0.1)
    assert report.restored == ["RATE"]
    assert "refused" in report.failures.pop("LOW")
    assert report.failures == {
        "I_SP": "I_RB reads 1, not 3 A",
        "HIGH": "is not written while SET is on",
        "MODE": "has no state 'Linac'",
    }


async def test_a_value_beyond_the_limits_is_not_written(bench):
    machine, client, saved = bench
    report = await restore(client, await plan(client, saved, I_SP=Entry(50.0)))
    assert report.failures == {"I_SP": "50 is outside its limits, 0 to 10"} and not machine.writes


async def test_a_supply_that_has_tripped_since_is_noticed_though_its_setting_is_right(bench):
    machine, client, saved = bench
    machine.readback.set(0)
    assert list((await restore(client, await plan(client, saved), settle=0)).failures) == ["I_SP"]


async def test_a_state_is_restored_by_its_name(bench):
    _, client, saved = bench
    await restore(client, await plan(client, saved, ["MO*"], MODE=Entry(1, ("Ring", "Dump")), LOW=Entry(1.0)))
    assert [(await client.get(pv)).value for pv in ("MODE", "LOW")] == [0, 5]


async def test_what_is_invalid_is_not_saved(bench):
    machine, client, _ = bench
    machine.high.invalidate()
    assert (await take(client, SETTINGS, timeout=20)).missing == {"HIGH": "its value is INVALID"}
