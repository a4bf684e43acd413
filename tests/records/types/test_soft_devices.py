import time

import pytest

from records import Ai, DatabaseError, Ioc
from records.core.common import format_stamp
from tests.records.harness import alarm, loaded, running, watch
from tests.support.waiting import until


async def test_soft_timestamp_shows_the_time_of_another_record():
    text = """
        record(ai, source) {}
        record(ai, seconds) { field(DTYP, "Soft Timestamp") field(TSEL, source.TIME) }
        record(stringin, text) { field(DTYP, "Soft Timestamp") field(INP, "@%Y %03f") field(TSEL, source.TIME) }
    """
    async with running(text) as ioc:
        ioc["source"].set(0, time_ns=1_700_000_000_250_000_000)
        await ioc.put("seconds.PROC", 1)
        await ioc.put("text.PROC", 1)
        assert (ioc["seconds"].VAL, ioc["text"].VAL) == (1_068_848_000.25, "2023 250")
        assert ioc.channel("text.INP").read() == "@%Y %03f"


@pytest.mark.parametrize(
    ("template", "nanoseconds", "text"),
    [("%f", 5, "000000005"), ("%02f", 126_000_000, "13"), ("%03f", 999_999_999, "999"), ("%%f", 0, "%f")],
)
def test_fractions_of_a_second(template, nanoseconds, text):
    assert format_stamp(template, (1, nanoseconds)) == text
    assert format_stamp(template, (0, 0)) == "<undefined>"


async def test_getenv(monkeypatch):
    monkeypatch.setenv("ANNOUNCEMENT", "x" * 60)
    text = (
        'record(lsi, s) { field(DTYP, getenv) field(INP, "@ANNOUNCEMENT") field(SIZV, 99) field(PINI, YES) }'
    )
    async with running(text) as ioc:
        assert (ioc["s"].VAL, alarm(ioc["s"])) == ("x" * 60, "NO_ALARM/NO_ALARM")
        monkeypatch.delenv("ANNOUNCEMENT")
        await ioc.put("s.PROC", 1)
        assert (ioc["s"].VAL, alarm(ioc["s"])) == ("", "UDF/INVALID")


async def test_stdio(capsys):
    text = 'record(printf, p) { field(DTYP, stdio) field(OUT, "@stdout") field(FMT, "%.1f V") field(INP0, 2.25) }'
    async with running(text) as ioc:
        await ioc.put("p.PROC", 1)
    assert capsys.readouterr().out == "2.2 V\n"


async def test_db_state_and_general_time():
    text = """
        record(bo, set) { field(DTYP, "Db State") field(OUT, "@beam") field(FLNK, get) }
        record(bi, get) { field(DTYP, "Db State") field(INP, "@beam") }
        record(ai, now) { field(DTYP, "General Time") field(INP, "@time") field(PINI, YES) }
    """
    before = time.time()
    async with running(text) as ioc:
        seen = watch(ioc["get"])
        for value in (1, 0):
            await ioc.put("set", value)
        assert seen == [1, 0]
        assert before - 0.001 <= ioc["now"].VAL + 631_152_000 <= time.time() + 0.001


def test_an_unknown_address_is_named():
    with pytest.raises(DatabaseError, match="@printer is not one of @stdout"):
        loaded('record(stringout, s) { field(DTYP, stdio) field(OUT, "@printer") }').initialize()


async def test_an_async_soft_channel_waits_for_its_source():
    text = """
        record(calcout, slow) { field(CALC, 5) field(DOPT, "Use OCAL") field(OCAL, 6) field(ODLY, 0.01) }
        record(ai, patient) { field(DTYP, "Async Soft Channel") field(INP, slow.OVAL) }
    """
    async with running(text) as ioc:
        await ioc.put("patient.PROC", 1)
        assert ioc["patient"].VAL == 6


async def test_a_breakpoint_table_of_any_name_converts_and_alarms_beyond_its_ends():
    ioc = Ioc()
    ioc.breaktables["gauge"] = [(0, 0), (10, 1), (20, 5)]
    pressure = ioc.group().add(Ai, "p", DTYP="Raw Soft Channel", LINR="gauge")
    async with ioc.processing():
        for raw, value, state in (
            (15, 3, "NO_ALARM/NO_ALARM"),
            (30, 9, "SOFT/MAJOR"),
            (-10, -1, "SOFT/MAJOR"),
        ):
            await pressure.put(raw, "RVAL")
            assert (pressure.VAL, alarm(pressure)) == (value, state)


async def test_a_histogram_posts_on_time_what_its_deadband_held_back():
    async with running(
        "record(histogram, h) { field(ULIM, 4) field(NELM, 2) field(MDEL, 9) field(SDEL, .01) }"
    ) as ioc:
        seen = watch(ioc["h"])
        await ioc.put("h.SGNL", 3)
        assert seen == []
        await until(lambda: seen)
        assert seen[0].tolist() == [0, 1]


async def test_a_put_callback_ends_at_a_compress_record_that_needs_more_samples():
    text = "record(ao, x) { field(FLNK, mean) } record(compress, mean) { field(INP, x) field(ALG, 2) field(N, 2) }"
    async with running(text) as ioc:
        for value in (1, 2, 7):
            await ioc.put("x", value)
        assert ioc.channel("mean").read().tolist() == [1.5]
