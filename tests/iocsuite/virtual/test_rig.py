"""Virtual time, its network and its processes, and that the random operator finds and shrinks a fault."""

import asyncio
import os
import socket
import subprocess
import sys

import pytest

from examples.virtual.heater import HeaterRules
from iocsuite.subsystems.telv.rules import TelvRules
from iocsuite.testing import RuleBroken, VirtualFacility, play, replay
from iocsuite.virtual.loop import TimeStands
from records import Ai, Bo, Ioc
from records.ca import ChannelError
from tests.docs.pages import ROOT

WHOLE = """
import hashlib, re, tomllib
from iocsuite.facility import registry
from iocsuite.testing import VirtualFacility
names = ("telv", "rf", "udc", "preacc", "optvme", "mcu", "bpm", "feedback")
with VirtualFacility("".join(map(registry.builtin_table, names)), seed={seed}) as facility:
    facility.wait(1)
    facility.kill("bpm", after=7)
    for name in ("RF:U01:COND:START", "LI:MCU01:M01", "LI:FB:ON", "PRE:NOMINAL", "UDC:STOPPER:OPEN"):
        facility.send(name, 1)
    facility.wait(2)
    records = [each for ioc in facility.iocs.values() for each in ioc if not each.NAME.startswith("IOC:")]
    state = [(each.NAME, repr(each.VAL), each.stamp, each.SEVR) for each in records]
    print(len(state), facility.bugs, hashlib.sha256(repr(state).encode()).hexdigest())
"""


def test_the_whole_facility_repeats_exactly_from_a_seed():
    def run(seed, hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.check_output(
            [sys.executable, "-c", WHOLE.format(seed=seed)], env=environment, cwd=ROOT
        )

    first = run(1, "1")
    assert int(first.split()[0]) > 5000 and first.split()[1] == b"[]"
    assert run(1, "2") == first != run(2, "1")


def test_a_run_opens_no_network_socket(monkeypatch):
    families, original = [], socket.socket.__init__

    def noting(self, family=-1, *rest, **options):
        families.append(family)
        original(self, family, *rest, **options)

    monkeypatch.setattr(socket.socket, "__init__", noting)
    assert replay(TelvRules, "put T:RESET 1\nkill telv\nwait 2") > 10
    assert set(families) == {socket.AF_UNIX}, "the loop's own wake-up pair"


def counting(events):
    def build(folder):
        ioc = Ioc()
        count = ioc.group().add(Ai, "COUNT", VAL=0)

        @ioc.background
        async def work():
            try:
                while True:
                    await asyncio.sleep(1)
                    count.set(count.VAL + 1)
            finally:
                events.append("finally")

        ioc.group().add(Bo, "SLOW", write=lambda value: asyncio.sleep(5))
        return ioc

    return build


def test_a_kill_runs_no_finally_and_fails_an_open_put():
    with VirtualFacility(iocs={"counter": counting(events := [])}) as facility:
        facility.wait(3600.5)
        assert facility.get("COUNT") == 3600
        put = facility.send("SLOW", 1)
        facility.wait(0.1)
        facility.kill("counter")
        facility.wait(0.1)
        assert (facility.get("COUNT"), events, bool(put.error)) == (None, [], True)
        facility.wait(1.5)
        assert (facility.get("COUNT"), events, facility.bugs) == (1, [], [])


def test_a_suspended_ioc_answers_nobody_and_a_stalled_one_still_does():
    with VirtualFacility(iocs={"counter": counting([])}) as facility:
        facility.suspend("counter", 10)
        with pytest.raises(ChannelError):
            facility.run(facility.client.get("COUNT", timeout=5))
        facility.wait(5.5)
        facility.stall("counter", 10)
        facility.wait(5)
        assert facility.run(facility.client.get("COUNT")).value == 1


def test_a_task_that_never_waits_is_named(monkeypatch):
    async def spin():
        while True:
            await asyncio.sleep(0)

    monkeypatch.setattr("iocsuite.virtual.loop.MAX_TURNS_AT_ONCE", 1000)
    with VirtualFacility() as facility, pytest.raises(TimeStands, match="without ever waiting"):
        facility.run(spin())


def test_the_example_holds():
    assert play(HeaterRules, runs=20).steps > 100


def test_a_fault_is_found_and_shrunk_to_a_script_that_repeats_it():
    class Careless(HeaterRules):
        field_puts = True

        def sent(self, put):
            if "." not in put.name:
                super().sent(put)

    with pytest.raises(RuleBroken, match="the last order did not win") as found:
        play(Careless, runs=500)
    assert len(found.value.script.splitlines()) <= 5 and "HEATER:ON." in found.value.script
    with pytest.raises(RuleBroken, match="the last order did not win"):
        replay(Careless, found.value.script, found.value.seed)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"orders": ({"HEATER:NO": (1,)},)}, "no IOC has the PV HEATER:NO"),
        ({"orders": {"HEATER:ON": (1,)}}, "orders must list PVs in dicts"),
        ({"orders": ({"HEATER:ON": 1},)}, "a tuple of values"),
        ({"victims": ("haeter",)}, "haeter is not among"),
    ],
)
def test_a_mistake_in_the_rules_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        play(type("Mistaken", (HeaterRules,), mistake), runs=2)


@pytest.mark.parametrize("line", ["put HEATER:NO 1", "put HEATER:ON", "kill nobody"])
def test_a_mistake_in_a_script_is_named(line):
    with pytest.raises(ValueError, match=line.split()[1]):
        replay(HeaterRules, line)
