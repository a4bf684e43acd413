import asyncio

import pytest

from records import DatabaseError, PutError
from tests.records.harness import alarm, running, watch

SUB = "record(sub, s) { field(SNAM, f) field(INPB, 10) field(BRSV, MAJOR) }"
ASUB = """
record(waveform, in) { field(FTVL, LONG) field(NELM, 4) field(INP, [1, 2, 3]) }
record(aSub, s) {
    field(SNAM, f) field(INPA, in) field(FTA, LONG) field(NOA, 4)
    field(OUTA, "out PP") field(NOVA, 4) field(FTVB, STRING)
}
record(waveform, out) { field(FTVL, DOUBLE) field(NELM, 4) }
"""


async def test_an_async_function_keeps_the_record_active_and_the_put_waiting():
    async def add(record):
        await asyncio.sleep(0)
        assert record.PACT
        record.VAL = int(record.A + record.B)

    async with running(SUB, f=add) as ioc:
        await ioc.put("s.A", 2)
        assert (repr(ioc["s"].VAL), alarm(ioc["s"]), ioc["s"].PACT) == ("12.0", "NO_ALARM/NO_ALARM", 0)


@pytest.mark.parametrize("text", [SUB, ASUB], ids=["sub", "aSub"])
@pytest.mark.parametrize("function", [lambda _: 1 / 0, lambda _: "done"], ids=["raises", "bad status"])
async def test_a_function_that_goes_wrong_alarms_its_record(text, function):
    async with running(text, f=function) as ioc:
        await ioc.put("s.PROC", 1)
        assert (alarm(ioc["s"]), ioc["s"].PACT) == ("SOFT/INVALID", 0)


async def test_a_value_of_the_wrong_type_never_reaches_clients():
    async with running(SUB, f=lambda record: setattr(record, "VAL", "many")) as ioc:
        await ioc.put("s.PROC", 1)
        assert (repr(ioc["s"].VAL), alarm(ioc["s"])) == ("nan", "SOFT/INVALID")


async def test_a_missing_function_is_named_and_alarms(caplog):
    async with running(SUB, g=lambda _: None) as ioc:
        await ioc.put("s.PROC", 1)
        assert alarm(ioc["s"]) == "BAD_SUB/INVALID"
        assert "s.SNAM: no function is registered as 'f'" in caplog.text
        with pytest.raises(PutError, match="'h'"):
            await ioc.put("s.SNAM", "h")
        await ioc.put("s.SNAM", "g")
        await ioc.put("s.PROC", 1)
        assert alarm(ioc["s"]) == "NO_ALARM/NO_ALARM"


async def test_inam_runs_once_at_start_and_its_failure_stops_the_start():
    text = "record(sub, s) { field(INAM, begin) }"
    async with running(text, begin=lambda record: setattr(record, "C", 4)) as ioc:
        assert ioc["s"].C == 4
    with pytest.raises(DatabaseError, match="INAM begin failed: ZeroDivisionError"):
        async with running(text, begin=lambda _: 1 / 0):
            pass


def assign(record):
    record.VALA, record.VALB = record.A[::-1] / 2, "ok"


def fill(record):
    record.VALA[:3] = record.A[::-1] / 2
    record.NEVA, record.VALB[0] = 3, "ok"
    record.A[:] = 0


@pytest.mark.parametrize("function", [assign, fill])
async def test_array_outputs_are_assigned_or_filled(function):
    async with running(ASUB, f=function) as ioc:
        seen = watch(ioc["s"], "VALB")
        for _ in range(2):
            await ioc.put("s.PROC", 1)
        assert (ioc["out"].VAL.tolist(), ioc["in"].VAL.tolist()) == ([1.5, 1, 0.5], [1, 2, 3])
        assert [values.tolist() for values in seen] == [["ok"]]


async def test_the_function_can_be_chosen_through_a_link():
    text = "record(stringout, name) {} record(aSub, s) { field(LFLG, READ) field(SUBL, name) }"
    async with running(text, one=lambda _: 1, two=lambda _: 2) as ioc:
        for name, status in (("one", 1), ("two", 2), ("unknown", 2)):
            await ioc.put("name", name)
            await ioc.put("s.PROC", 1)
            assert status == ioc["s"].VAL
