import asyncio
import math

import numpy as np
import pytest

from records import (
    Aao,
    Ai,
    Ao,
    Bi,
    Bo,
    Calc,
    Calcout,
    DatabaseError,
    DeviceError,
    Histogram,
    Ioc,
    Longin,
    Longout,
    Lsi,
    Lso,
    Mbbi,
    MbbiDirect,
    Mbbo,
    MbboDirect,
    PutError,
    Refused,
    Severity,
    Status,
    Stringin,
    Stringout,
    Waveform,
)  # fmt: skip
from records.core.alarm import DBE_ALARM, DBE_VALUE
from tests.records.harness import alarm, watch
from tests.support.waiting import until

GOOD = "NO_ALARM/NO_ALARM"


@pytest.fixture
def ioc():
    return Ioc()


@pytest.fixture
def add(ioc):
    return ioc.group().add


@pytest.fixture(params=["plain", "async"])
def either(request):
    """Makes a function plain or async."""

    def as_async(function):
        async def later(*arguments):
            await asyncio.sleep(0)
            return function(*arguments)

        return later

    return as_async if request.param == "async" else lambda function: function


@pytest.mark.parametrize(
    ("kind", "fields", "given", "held"),
    [
        (Ai, {}, np.float32(1.5), 1.5),
        (Bi, {}, True, 1),
        (Mbbi, {"states": ["Off", "On"]}, "On", 1),
        (Longin, {}, 7.9, 7),
        (MbbiDirect, {}, 5, 5),
        (Stringin, {}, "x" * 50, "x" * 39),
        (Lsi, {"SIZV": 100}, "x" * 50, "x" * 50),
        (Waveform, {"FTVL": "SHORT", "NELM": 2}, [1, 2, 3], [1, 2]),
        (Waveform, {"FTVL": "CHAR", "NELM": 9}, "hi", [104, 105, 0]),
        (Histogram, {"NELM": 2, "ULIM": 10}, 7, [0, 1]),
    ],
)
async def test_inputs_take_values_from_read_and_from_set(ioc, add, either, kind, fields, given, held):
    read, pushed = add(kind, "read", read=either(lambda: given), **fields), add(kind, "pushed", **fields)
    async with ioc.processing():
        await read.put(1, "PROC")
        pushed.set(given)
        for record in (read, pushed):
            assert (np.asarray(record.VAL).tolist(), alarm(record)) == (held, GOOD)


@pytest.mark.parametrize(
    ("kind", "fields", "put", "written"),
    [
        (Ao, {"DRVH": 5, "DRVL": 0}, 9, 5.0),
        (Bo, {"states": ["Off", "On"]}, "On", 1),
        (Mbbo, {"states": ["a", "b", "c"]}, "c", 2),
        (Longout, {}, "0x10", 16),
        (MbboDirect, {}, 6, 6),
        (Stringout, {}, "text", "text"),
        (Lso, {"SIZV": 100}, "x" * 50, "x" * 50),
        (Aao, {"FTVL": "LONG", "NELM": 4}, [1, 2], [1, 2]),
    ],
)
async def test_outputs_give_values_to_write(ioc, add, either, kind, fields, put, written):
    seen = []
    record = add(kind, "out", write=either(seen.append), **fields)
    async with ioc.processing():
        await record.put(put)
        assert ([np.asarray(value).tolist() for value in seen], alarm(record)) == ([written], GOOD)


async def test_raw_values_are_converted_both_ways(ioc, add):
    counts = []
    reading = add(Ai, "in", SCAN="Passive", LINR="SLOPE", ESLO=0.5, EOFF=10)
    setting = add(Ao, "out", LINR="SLOPE", ESLO=0.5, EOFF=10, FLNK="in")
    reading.attach(lambda: counts[-1], raw=True)
    setting.attach(counts.append, raw=True)
    async with ioc.processing():
        await setting.put(20.2)
    assert (counts, reading.VAL) == ([20], 20)
    with pytest.raises(DatabaseError, match="no raw value"):
        ioc.records["in"] = Longin(ioc, "in")
        ioc["in"].attach(int, raw=True)


async def test_a_calcout_waits_for_its_write(ioc, add, either):
    seen = []
    record = add(Calcout, "out", write=either(seen.append), CALC="A*2", ODLY=0.001)
    async with ioc.processing():
        await record.put(4, "A")
        assert (seen, record.PACT) == ([8], 0)


async def test_the_forward_link_and_the_callback_follow_the_hardware(ioc, add):
    answer = asyncio.Event()
    after = add(Calc, "after", CALC="VAL+1")
    setting = add(Ao, "out", write=lambda _: answer.wait(), FLNK=after)
    async with ioc.processing():
        seen, put = watch(setting), asyncio.create_task(setting.put(3))
        await until(lambda: setting.PACT)
        assert (put.done(), after.VAL, seen) == (False, 0, [])
        answer.set()
        await put
        assert (after.VAL, seen) == (1, [3])


async def test_of_plain_puts_during_a_write_the_last_is_written_next(ioc, add):
    answer, written = asyncio.Event(), []

    async def write(value):
        written.append(value)
        await answer.wait()

    setting = add(Ao, "out", write=write)
    async with ioc.processing():
        for value in (1, 2, 3):
            ioc.channel("out").put(value)
        setting.set(1)  # the hardware's echo must not displace the newer value
        answer.set()
        await until(lambda: len(written) == 2 and not setting.PACT)
        assert (written, setting.VAL) == ([1, 3], 3)


@pytest.mark.parametrize(
    ("error", "on_read", "on_write", "traceback"),
    [
        (DeviceError("no reply"), "READ", "WRITE", False),
        (DeviceError("no reply", Status.HWLIMIT), "HWLIMIT", "HWLIMIT", False),
        (TimeoutError("no reply"), "TIMEOUT", "TIMEOUT", False),
        (ConnectionResetError("no reply"), "COMM", "COMM", False),
        (ZeroDivisionError("no reply"), "READ", "WRITE", True),
    ],
)
async def test_a_failure_alarms_its_record_until_the_next_success(
    ioc, add, either, caplog, error, on_read, on_write, traceback
):
    def act(*_):
        if broken:
            raise error
        return 2

    broken = True
    reading, setting = add(Ai, "in", read=either(act)), add(Ao, "out", write=either(act))
    reader = add(Calc, "reader", INPA="in PP")
    async with ioc.processing():
        for _ in range(3):
            await reader.put(1, "PROC")
        with pytest.raises(PutError, match="no reply"):
            await setting.put(1)
        assert [alarm(record) for record in ioc] == [f"{on_read}/INVALID", f"{on_write}/INVALID", GOOD]
        assert reading.AMSG == "no reply"
        assert [entry.exc_info is not None for entry in caplog.records] == [traceback] * 2
        broken = False
        await reading.put(1, "PROC")
        await setting.put(1)
        assert (reading.VAL, alarm(reading), alarm(setting)) == (2, GOOD, GOOD)


async def test_a_read_whose_request_is_cancelled_does_not_leave_the_record_active(ioc, add):
    request = asyncio.get_running_loop().create_future()
    reading = add(Ai, "in", read=lambda: request, PINI="YES")
    async with ioc.processing():
        request.cancel()
        await until(lambda: not reading.PACT)
        assert alarm(reading) == "READ/INVALID"


@pytest.mark.parametrize("value", [None, "many", [1, 2]])
async def test_a_read_that_returns_nonsense_alarms(ioc, add, value):
    reading = add(Ai, "in", read=lambda: value, PINI="YES")
    async with ioc.processing():
        assert (alarm(reading), reading.AMSG[:19]) == ("READ/INVALID", "bad value from read")


async def test_a_refused_value_fails_the_put_and_the_last_good_one_returns(ioc, add, either):
    def write(value):
        if value > 10:
            raise Refused("over 10")

    setting = add(Ao, "out", write=either(write), VAL=1, HIGH=50, HSV="MAJOR")
    async with ioc.processing():
        for good in (1, 4):
            seen = watch(setting)
            with pytest.raises(PutError, match="over 10"):
                await setting.put(99)
            assert (setting.VAL, setting.OVAL, alarm(setting)) == (good, good, GOOD)
            assert 99 not in seen
            await setting.put(4)


async def test_a_put_that_cannot_be_converted_never_reaches_the_hardware(ioc, add):
    written = []
    reset = add(Bo, "reset", write=written.append, states=["Idle", "Reset"], VAL=1)
    async with ioc.processing():
        with pytest.raises(PutError, match="'Rest' is not one of 'Idle', 'Reset'"):
            await reset.put("Rest")
    assert written == []


async def test_set_on_an_output_shows_the_value_without_writing_it(ioc, add):
    written = []
    setting = add(Ao, "out", write=written.append)
    setting.set(2)
    async with ioc.processing():
        assert (setting.VAL, alarm(setting)) == (2, GOOD)
        seen = watch(setting)
        setting.set(3, Severity.MINOR, Status.HWLIMIT)
        assert (seen, written, alarm(setting)) == ([3], [], "HWLIMIT/MINOR")


@pytest.mark.parametrize("kind", [Ai, Ao])
async def test_invalidate_keeps_the_value_and_posts_once(ioc, add, kind):
    record = add(kind, "pv")
    async with ioc.processing():
        record.set(5)
        seen = watch(record, mask=DBE_VALUE | DBE_ALARM)
        record.invalidate()
        record.invalidate()
        assert (seen, alarm(record)) == ([5], "COMM/INVALID")
        record.set(5)
        assert (seen, alarm(record)) == ([5, 5], GOOD)


async def test_processing_cannot_clear_the_alarm_of_a_pushed_reading(ioc, add):
    reading = add(Ai, "in")
    async with ioc.processing():
        reading.invalidate(message="link down")
        await reading.put(1, "PROC")
        assert (alarm(reading), reading.AMSG) == ("COMM/INVALID", "link down")
        assert not ioc.channel("in").writable


async def test_set_takes_the_time_of_the_hardware_and_nan_is_undefined(ioc, add):
    reading = add(Ai, "in")
    async with ioc.processing():
        reading.set(math.nan, time_ns=1_700_000_000_000_000_123)
        assert (reading.stamp, alarm(reading)) == ((1_068_848_000, 123), "UDF/INVALID")
        with pytest.raises(ValueError, match="outside the EPICS time range"):
            reading.set(1, time_ns=5)


async def test_an_array_given_to_set_is_copied(ioc, add):
    trace, samples = add(Waveform, "trace", FTVL="DOUBLE", NELM=3), np.zeros(3)
    async with ioc.processing():
        trace.set(samples)
        samples[0] = 1
        assert trace.VAL.tolist() == [0, 0, 0]


async def test_simulation_keeps_the_hardware_out_of_it(ioc, add):
    written = []
    stand_in = add(Ao, "stand_in")
    setting = add(Ao, "out", write=written.append, SIOL="stand_in PP", SIMM="YES", SIMS="MINOR")
    async with ioc.processing():
        await setting.put(4)
        assert (written, stand_in.VAL, alarm(setting)) == ([], 4, "SIMM/MINOR")
