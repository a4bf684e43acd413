import asyncio
import sys

import pytest

from records import Ai, Ao, Bo, Calc, DatabaseError, Fanout, Ioc, Longin, PutError, Sel, Sub
from records.core.alarm import DBE_ALARM
from tests.records.harness import alarm, loaded, running, watch
from tests.support.waiting import until


@pytest.mark.parametrize(
    ("kind", "field", "modifier", "length"),
    [
        (Longin, "FLNK", "", 100_000),
        (Longin, "INP", " PP", 100_000),
        (Ao, "OUT", " PP", 2_000),
        (Ao, "SDIS", " PP", 2_000),
        (Calc, "INPA", " PP", 2_000),
        (Fanout, "LNK3", "", 2_000),
        (Sub, "INPA", " PP", 2_000),
        (Sel, "INPA", " PP", 2_000),
    ],
    ids=lambda value: getattr(value, "RTYP", None),
)
async def test_a_long_chain_that_ends_in_a_loop_processes_each_record(kind, field, modifier, length):
    ioc, limit = Ioc(), sys.getrecursionlimit()
    ioc.register_function("nothing", lambda _: None)
    for n in range(length):
        ioc.create(kind, f"r{n}").configure(**{field: f"r{(n + 1) % length}{modifier}"})
        if kind is Sub:
            ioc[f"r{n}"].SNAM = "nothing"
    async with ioc.processing():
        await ioc.put("r0.PROC", 1)
        assert all(record.stamp != (0, 0) and not record.PACT and not record.AMSG for record in ioc)
    assert sys.getrecursionlimit() == limit


async def test_a_fault_in_one_record_of_a_chain_alarms_only_that_record(caplog):
    class Faulty(Ai):
        def convert(self, outcome):
            raise KeyError("bug")

    ioc = Ioc()
    head = ioc.group().add(Fanout, "head", LNK0="faulty", LNK1="counter")
    faulty, counter = ioc.create(Faulty, "faulty"), ioc.group().add(Calc, "counter", CALC="VAL+1")
    async with ioc.processing():
        with pytest.raises(PutError, match="bug"):
            await head.put(1, "PROC")
    assert [alarm(record) for record in ioc] == ["NO_ALARM/NO_ALARM", "SOFT/INVALID", "NO_ALARM/NO_ALARM"]
    assert (counter.VAL, faulty.PACT) == (1, 0)
    assert "faulty failed while processing" in caplog.text


async def test_pini_and_events_go_in_order_of_phase():
    text = """
        record(calc, n) { field(CALC, "VAL+1") }
        record(ai, late) { field(INP, "n PP") field(PINI, YES) field(PHAS, 2) field(SCAN, Event) field(EVNT, "7") }
        record(ai, early) { field(INP, "n PP") field(PINI, YES) field(PHAS, 1) field(SCAN, Event) field(EVNT, "7.0") }
        record(event, go) { field(VAL, "7") }
    """
    async with running(text) as ioc:
        assert (ioc["early"].VAL, ioc["late"].VAL) == (1, 2)
        await ioc.put("go.PROC", 1)
        await until(lambda: ioc["late"].VAL == 4)
        assert ioc["early"].VAL == 3


async def test_a_periodic_scan_starts_and_stops_with_a_put():
    async with running(
        'record(calc, n) { field(CALC, "VAL+1") } record(calc, clock) { field(CALC, "VAL+1") }'
    ) as ioc:
        for record in ioc:
            await record.put(".1 second", "SCAN")
        await until(lambda: ioc["n"].VAL >= 1)
        await ioc.put("n.SCAN", "Passive")
        stopped = ioc["n"].VAL
        await until(lambda: stopped + 2 <= ioc["clock"].VAL)
        assert stopped == ioc["n"].VAL


async def test_put_callbacks_wait_for_the_whole_chain_and_keep_their_order():
    gate, written = asyncio.Event(), []

    async def write(value):
        await gate.wait()
        written.append(value)

    ioc = Ioc()
    head = ioc.group().add(Ao, "head", OUT="tail PP")
    tail = ioc.group().add(Ao, "tail", write=write)
    async with ioc.processing():
        puts = [asyncio.create_task(record.put(value)) for record, value in ((head, 1), (tail, 2), (tail, 3))]
        await until(lambda: tail.PACT)
        assert not any(put.done() for put in puts)
        gate.set()
        await asyncio.gather(*puts)
    assert written == [1, 2, 3]


async def test_a_cancelled_put_callback_holds_up_nobody():
    async with running("record(calcout, slow) { field(CALC, A) field(ODLY, 0.01) }") as ioc:
        outcomes, channel = [], ioc.channel("slow.A")
        first, second = (channel.put_notify(value, outcomes.append) for value in (1, 2))
        second.cancel()
        first.cancel()
        await ioc.put("slow.A", 3)
        assert (ioc["slow"].OVAL, outcomes) == (3, [])


async def test_a_record_that_misses_ten_turns_gets_a_scan_alarm():
    async with running(
        "record(calcout, slow) { field(ODLY, 1000) field(PINI, YES) field(SEVR, 0) field(VAL, 0) }"
    ) as ioc:
        for _ in range(10):
            ioc["slow"].process()
        assert ioc["slow"].SEVR == 0
        ioc["slow"].process()
        assert alarm(ioc["slow"]) == "SCAN/INVALID"


async def test_a_limit_alarm_waits_for_its_filter():
    ioc = Ioc()
    level = ioc.group().add(Ai, "level", HIGH=5, HSV="MINOR", AFTC=10)
    async with ioc.processing():
        seen = watch(level, "SEVR")
        for second, value in enumerate([0] + [9] * 9):
            level.set(value, time_ns=(1_700_000_000 + second) * 10**9)
        assert seen == [0]
        for second in range(10, 15):
            level.set(9, time_ns=(1_700_000_000 + second) * 10**9)
        assert seen == [0, 1]


async def test_the_alarm_message_goes_with_its_alarm():
    ioc = Ioc()
    level = ioc.group().add(Ai, "level")
    async with ioc.processing():
        seen = watch(level, "AMSG", DBE_ALARM)
        for severity in (2, 2, 0):
            level.set(1, severity, message="too warm")
        assert seen == ["too warm", ""]


async def test_a_pulse_ends_by_itself():
    ioc = Ioc()
    pulse = ioc.group().add(Bo, "pulse", HIGH=0.01)
    async with ioc.processing():
        seen = watch(pulse)
        await pulse.put(1)
        await until(lambda: seen == [1, 0])


async def test_fields_that_describe_each_other_do_not_recurse():
    async with running(
        "record(calc, a) { field(INPA, b.A) } record(calc, b) { field(INPA, a.A) field(PREC, 3) }"
    ) as ioc:
        assert ioc.channel("a.A").meta().units == ""


def test_a_bad_expression_in_a_file_stops_the_start():
    with pytest.raises(DatabaseError, match=r"test\.db.*3.*sum.*CALC.*operand was expected"):
        loaded('record(calc, sum) {\n field(DESC, x)\n field(CALC, "A+*")\n}').initialize()
