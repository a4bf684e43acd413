from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from records import DatabaseError, Ioc
from records.ioc.shell_syntax import split


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch, ca_port):
    monkeypatch.chdir(tmp_path)


def run(text):
    Path("st.cmd").write_text(text)
    ioc = Ioc()
    ioc.run_script("st.cmd")
    return ioc


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('f("a b",, "")  # c', ["f", "a b", ""]),
        ("f a\\ b 'c,\"d\"' e#f", ["f", "a b", 'c,"d"', "e#f"]),
        (r'f "A=\"x,y\""', ["f", 'A="x,y"']),
        ("<envPaths", ["<", "envPaths"]),
        ("dbl > list.txt", ["dbl"]),
        ("  #- quiet", []),
    ],
)
def test_words(line, words):
    assert split(line) == words


@given(st.lists(st.text("ab <>#(),'")))
def test_quoted_words_come_back(words):
    assert split(",".join(f'"{word}"' for word in words)) == words


def test_unknown_commands_are_reported_and_the_usual_ones_are_not(caplog):
    Path("s.dbd").write_text(
        'menu(m) {choice(a, "A")}\nbreaktable(t) {\n0 1 2 3}\nrecordtype(x) {%#include <y>\n}'
    )
    ioc = run(
        'dbLoadDatabase "s.dbd"\ndbLoadDatabase("absent.dbd",0,0)\nx_registerRecordDeviceDriver pdbbase\n'
        'dbLoadRecord("a.db")\niocInit()\nexit\ndbLoadRecords absent.db'
    )
    assert caplog.messages == [
        "st.cmd:4: skipped the unknown command dbLoadRecord: did you mean dbLoadRecords?"
    ]
    assert ioc.breaktables["t"] == [(0, 1), (2, 3)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('dbLoadRecords("$(NO_SUCH)/a.db")', "macro NO_SUCH is undefined"),
        ('dbLoadRecords("a.db)', "a closing quote is missing"),
        ("dbLoadRecords()", r"expected dbLoadRecords\(file, macros\), found 0 arguments"),
        ('record(ai, "X") {', "this is a database, not a script; load it with -d"),
        ("cd nowhere", "there is no folder nowhere"),
        ("< st.cmd", "files are nested more than 32 deep"),
        ('epicsEnvSet("", 1)', "'' cannot be the name"),
    ],
)
def test_errors(line, message):
    with pytest.raises(DatabaseError, match=f"^st.cmd:2: {message}"):
        run("\n" + line)


async def test_the_autosave_commands_of_synapps():
    Path("as").mkdir()
    Path("req").mkdir()
    Path("a.db").write_text(
        'record(ao, "T:a") {info(autosaveFields, "EGU") info(autosaveFields_pass0, "VAL")}'
    )
    Path("req/auto_settings.req").write_text("$(P)a.PREC\n")
    Path("as/auto_settings.sav").write_text("T:a.PREC 4\n<END>\n")
    Path("as/info_positions.sav").write_text("T:a.VAL 8\n<END>\n")
    Path("as/info_settings.sav").write_text("T:a.EGU not asked for\n<END>\n")
    ioc = run(
        """dbLoadRecords a.db
        set_savefile_path(".", "/as")
        doAfterIocInit("create_monitor_set('auto_settings.req', 30, 'P=T:')")
        set_requestfile_path("req")
        set_pass0_restoreFile("info_positions.sav")
        set_pass1_restoreFile("auto_settings.sav")
        iocInit
        makeAutosaveFiles()
        create_monitor_set("info_positions.req", 5)
        create_monitor_set("info_settings.req", 5)
        dbpf T:a.EGU mm
        """
    )
    async with ioc.serving():
        assert (ioc["T:a"].PREC, ioc["T:a"].VAL) == (4, 8)
        await ioc["T:a"].put(2, "PREC")
    lines = [path.read_text().split("\n")[1:-2] for path in sorted(Path("as").glob("*.sav"))]
    assert lines == [["T:a.PREC 2"], ["T:a.VAL 8"], ["T:a.EGU mm"]]
