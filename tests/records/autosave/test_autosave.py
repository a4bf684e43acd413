import contextlib
import math
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from records import Ai, Ao, DatabaseError, Ioc, Longin, Mbbo, Stringout, Waveform
from records.autosave import sav, save_set, storage
from tests.support.waiting import until

# In the layout of synApps' autosave R5.3, with the things that it writes when a PV is missing.
SYNAPPS = (
    "# autosave R5.3\tAutomatically generated - DO NOT MODIFY - 240131-093015\n"
    "! 1 channel(s) not connected - or not all gets were successful\n"
    "T:ao 2.5\n"
    'T:ao.DESC  two words \\"quoted\\"\n'
    "T:ao.SCAN 6\n"
    "T:ao.DRVH 1e+01\n"
    "#T:gone Search Issued\n"
    "T:mode.VAL 2\n"
    "T:text.VAL \n"
    "T:in.INP$ T:ao.VAL NPP MS\n"
    'T:wave @array@ { "1" "0.99"\n "-3" }\n'
    'T:names @array@ { "a \\"b\\"" "}" }\n'
    "<END>\n"
)


@pytest.fixture(autouse=True)
def quick(monkeypatch, ca_port):
    monkeypatch.setattr(save_set, "PERIOD", 0.01)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ioc.sav"


def make(path, written=None, **fields):
    ioc = Ioc()
    group = ioc.group("T:")
    write = None if written is None else written.append
    group.add(Ao, "ao", write=write, autosave="VAL DESC SCAN DRVH", **fields)
    group.add(Mbbo, "mode", states=("a", "b", "c"), autosave=True)
    group.add(Stringout, "text", VAL="default", autosave=True)
    group.add(Ai, "in", INP="", autosave="INP")
    group.add(Longin, "count", VAL=1, autosave=True)
    group.add(Waveform, "wave", FTVL="DOUBLE", NELM=4, INP="", autosave=True)
    group.add(Waveform, "names", FTVL="STRING", NELM=4, INP="", autosave=True)
    ioc.autosave(path)
    return ioc


def saved(path):
    return {entry.name: entry.value for entry in sav.parse(path.read_text())}


async def test_restores_a_file_of_synapps(path):
    path.write_text(SYNAPPS)
    ioc = make(path)
    async with ioc.serving():
        ao = ioc["T:ao"]
        assert (ao.VAL, ao.DESC, ao.SCAN, ao.DRVH, ao.SEVR) == (2.5, ' two words "quoted"', 6, 10, 0)
        assert (ioc["T:mode"].VAL, ioc["T:text"].VAL) == (2, "")
        assert ioc["T:wave"].VAL.tolist() == [1, 0.99, -3]
        assert ioc["T:names"].VAL.tolist() == ['a "b"', "}"]
        await ioc["T:in"].put(1, "PROC")
        assert ioc["T:in"].VAL == 2.5


async def test_writes_the_layout_of_synapps_on_change_and_at_the_end(path):
    ioc = make(path)
    async with ioc.serving():
        await ioc["T:ao"].put(0.1)
        await until(lambda: saved(path).get("T:ao.VAL") == "0.1")
        await ioc["T:wave"].put(np.array([1.5, 2]))
        await ioc["T:text"].put('a\n"b"')
    header, *lines = path.read_text().split("\n")
    assert header.startswith("# autosave R5.3\tAutomatically generated - DO NOT MODIFY - ")
    assert lines == [
        "T:ao.VAL 0.1", "T:ao.DESC ", "T:ao.SCAN 0", "T:ao.DRVH 0", "#T:mode.VAL undefined",
        'T:text.VAL a\\n\\"b\\"', "T:in.INP ", "T:count.VAL 1", 'T:wave.VAL @array@ { "1.5" "2" }',
        "#T:names.VAL undefined", "<END>", "",
    ]  # fmt: skip
    assert sorted(os.listdir(path.parent)) == ["ioc.sav", "ioc.savB"]
    assert path.with_suffix(".savB").read_text() == path.read_text()


@pytest.mark.parametrize(("pini", "expected"), [("NO", []), ("YES", [7.0])])
async def test_restoring_writes_to_hardware_only_with_pini(path, pini, expected):
    path.write_text("T:ao.VAL 7\nT:count.VAL 9\n<END>\n")
    written, seen = [], []
    ioc = make(path, written, VAL=1, PINI=pini)

    @contextlib.asynccontextmanager
    async def service():
        seen.append((ioc["T:ao"].VAL, ioc["T:ao"].OVAL, ioc["T:count"].VAL))
        yield

    ioc.service(service)
    async with ioc.serving():
        assert (seen, written) == ([(7, 7, 9)], expected)
        assert ioc["T:ao"].time > 1e9


async def test_a_saved_value_beats_a_constant_link(path):
    path.write_text("T:ao.VAL 7\n<END>\n")
    written = []
    async with make(path, written, DOL="3", PINI="YES").serving():
        assert written == [7]


@pytest.mark.parametrize("damage", [b"", b"# autosave R5.3\nT:ao.VAL 1", b"\0" * 100, b"\xff\xfe\x00"])
async def test_falls_back_on_the_backup_and_keeps_the_damaged_file(path, damage):
    path.write_bytes(damage)
    path.with_suffix(".savB").write_text("T:ao.VAL 12\n<END>\n")
    ioc = make(path)
    async with ioc.serving():
        assert ioc["T:ao"].VAL == 12
    assert [copy.read_bytes() for copy in path.parent.glob("*_RBAD_*")] == [damage]


async def test_bad_entries_are_named_and_kept_and_the_rest_restored(path, caplog):
    text = "T:old.VAL 1\nT:ao.DRVH high\nT:ao.SCAN 77\nT:in.INP {bad:1}\nT:ao.VAL 3\n<END>\n"
    path.write_text(text)
    ioc = make(path)
    async with ioc.serving():
        assert (ioc["T:ao"].VAL, ioc["T:ao"].SCAN) == (3, 0)
    for line, name in enumerate(["T:old.VAL", "T:ao.DRVH", "T:ao.SCAN", "T:in.INP"], 1):
        assert f"ioc.sav:{line}: {name} is not restored" in caplog.text
    assert [copy.read_text() for copy in path.parent.glob("ioc.sav_*")] == [text]


async def test_a_bad_saved_expression_does_not_stop_the_ioc(path, tmp_path, caplog):
    (tmp_path / "a.db").write_text(
        'record(calc, bad) {field(CALC, "1")} record(calc, good) {field(CALC, "1")}'
    )
    path.write_text("bad.CALC 1+\ngood.CALC$ 2+3\n<END>\n")
    ioc = Ioc()
    ioc.load(tmp_path / "a.db")
    ioc.autosave(path)
    async with ioc.serving():
        await ioc["good"].put(1, "PROC")
        assert ioc["good"].VAL == 5
    assert "bad.CALC is not restored" in caplog.text


async def test_a_failed_write_leaves_the_old_file_and_is_tried_again(path, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    ioc = make(path, VAL=1)
    async with ioc.serving():
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            await ioc["T:ao"].put(2)
            await until(lambda: "No space left" in caplog.text)
            assert saved(path)["T:ao.VAL"] == "1"
        await until(lambda: saved(path)["T:ao.VAL"] == "2")


async def test_a_place_that_cannot_be_written_is_an_error_at_start(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(DatabaseError, match=r"cannot save to .*file/x\.sav"):
        async with make(tmp_path / "file" / "x.sav").serving():
            pass


async def test_request_files_with_includes_and_macros(path, tmp_path, caplog):
    (tmp_path / "top.req").write_bytes(
        b'# $(UNUSED)\r\n$(P)ao.EGU  # units\r\nfile "one.req" P=$(P), R=ao F=PREC\r\n'
        b'file one.req "R=in,F=HOPR"\r\n'
        b"$(P)absent\r\n"
    )
    (tmp_path / "one.req").write_text("$(P)$(R).$(F)\n")
    ioc = make(path, EGU="mm", PREC=3)
    ioc.autosave(path, tmp_path / "top.req", "P=T:")
    async with ioc.serving():
        assert saved(path).items() >= {"T:ao.EGU": "mm", "T:ao.PREC": "3", "T:in.HOPR": "0"}.items()
    assert "top.req:5: T:absent is not saved" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a\n$(P)b", r"a\.req:2: macro P is undefined"),
        ("file a.req", "include itself"),
        ("file b.req", "find"),
    ],
)
def test_request_errors(path, tmp_path, text, cause):
    (tmp_path / "a.req").write_text(text)
    with pytest.raises(DatabaseError, match=cause):
        Ioc().autosave(path, tmp_path / "a.req")


texts = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=12)


@given(texts | st.just('@array@ { "1" }'), st.lists(texts, max_size=3), st.floats())
def test_any_value_survives_the_file(text, items, number):
    values = [("a", text), ("b", np.array(items, object)), ("c", number)]
    first, second, third = (entry.value for entry in sav.parse(sav.render(values, storage.datetime.now())))
    assert (first, second) == (text, items)
    assert float(third) == number or math.isnan(number)
