import pytest
from hypothesis import given
from hypothesis import strategies as st

from records import DatabaseError, Ioc, Severity
from records.files import text as text_files

SAVED = '# für\nrecord(ai, "$(P)t") {\n\tfield(EGU, "°C")\n\tfield(DESC, "µ – 5 €")\n\tfield(PREC, 2)\n}\n'


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, content):
    with open(name, "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())


def load(content, macros="", name="a.db"):
    write(name, content)
    ioc = Ioc()
    ioc.load(name, macros)
    return ioc


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(encoding, line_end):
    record = load(SAVED.replace("\n", line_end).encode(encoding), "P=x")["xt"]
    assert (record.EGU, record.DESC, record.PREC) == ("°C", "µ – 5 €", 2)


def test_mixed_encodings_odd_spaces_and_unquoted_values():
    ioc = load(
        b'record(ai,a){field(EGU,"\xb0C")}\nrecord(ai,b)\xc2\xa0{field(EGU,"\xc2\xb0C")\n'
        b"field(SCAN, .5 second ) field(INP, a.HOPR CP MS)}\x1a"
    )
    assert (ioc["a"].EGU, ioc["b"].EGU, ioc["b"].SCAN, ioc["b"].INP.text) == ("°C", "°C", 7, "a.HOPR CP MS")


def test_latin1_text_that_fits_in_base_is_cut_with_a_warning(caplog):
    assert load(b'record(ai,a){field(DESC,"\xb0' + b"x" * 39 + b'")}')["a"].DESC == "°" + "x" * 38
    assert "a.DESC is cut" in caplog.text


def test_info_and_breaktables():
    ioc = load(
        'breaktable(k) {0 0, 10 5 20.0 7}\nrecord(ai,a){field(LINR,k) info(x,"1") info("y z",{a:b,}) info(x,2)}'
    )
    assert ioc["a"].info == {"x": "2", "y z": '{a:"b"}'}
    assert 'field(LINR, "k")' in load(ioc.dump_db()).dump_db()
    assert ioc.breaktables == {"k": [(0, 0), (10, 5), (20, 7)]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("record(motr, m)", "record type 'motr' is not supported"),
        ("record(AI, m)", "did you mean ai?"),
        ("record(ai, m) {field(DECS, x)}", "m: ai records have no field DECS to set: did you mean DESC?"),
        ("record(ai, m) {field(PREC, 1.5)}", "m.PREC: '1.5' is not an integer"),
        ('record(ai, m) {field(HOPR, "1,5")}', "m.HOPR: '1,5' is not a number"),
        ("record(ai, m) {field(HOPR, 1,5)}", "expected ')', found ',5)}'"),
        ('record(ai, m) {field(SCAN, "3 second")}', "'3 second' is not one of 'Passive'"),
        (f"record(ai, m) {{field(EGU, {'x' * 16})}}", "longer than 15 characters"),
        ('record(ai, "$(P)m")', "macro P is undefined"),
        ("record(ai, $(P)m)", "macro P is undefined"),
        ('record(ai, m) {field(INP, "${Q}")}', "m.INP: macro Q is undefined"),
        ('record(ai, "a.b")', "may not contain '.'"),
        ("record(ao, first)", "first is already defined as ai"),
        ('record("*", m)', "there is no record m yet"),
        ("alias(first, first)", "already taken"),
        ('record(ai, m) {field(DESC, "x)}\n"', "a closing quote is missing"),
        ("record(ai, m) {field(DESC, “x”)}", "curly quote"),
        ("record(ai, m) {\n\n", "expected field, info, alias or '}', but the file ends"),
        ("record(ai, m) {record(ai, n)", "found 'record'"),
        ("recrod(ai, m)", "found 'recrod'"),
        ("record(ai, m) {field(INP, [1 2])}", "a comma is missing"),
        ("record(ai, m) {field(INP, " + "[" * 999, "nested more than 16"),
        ("breaktable(t) {0 0 1 1 2 0}", "must rise or fall"),
        ('include "absent.db"', "cannot find absent.db"),
        ('include "a.db"', "does one include itself?"),
        ("\0\0x", "not text"),
        # These are found when the IOC starts.
        ("record(ai, m) {field(DTYP, asynFloat64)}", "no device support for DTYP 'asynFloat64'"),
        ("record(ai, m) {field(INP, {pva: x})}", "'pva' is not supported"),
        ('record(ai, m) {field(INP, "@dev 1")}', "hardware address"),
        ('record("*", first) {field(DTYP, stream)}', "first: no device support"),
        ('record(calc, m) {field(CALC, "A+")}', "CALC"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_errors_give_file_line_and_cause(content, message):
    with pytest.raises(DatabaseError) as caught:
        load("# one\r\nrecord(ai, first) {\r\n}\r\n" + content).initialize()
    assert str(caught.value).startswith("a.db:4: ")
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


def test_an_error_names_the_whole_way_to_its_line(tmp_path):
    (tmp_path / "db").mkdir()
    write("db/t.template", '\ninclude "head.inc"\nrecord(ai, "$(R)") {\n include "body.inc"\n}')
    write("db/head.inc", "\n\n\n")
    write("db/body.inc", '\n\nfield(DTYP, "$(D)")')
    rows = 'file t.template {\n{R=a, D="Soft Channel"}\n{R=b, D=vme}\n}'
    with pytest.raises(
        DatabaseError, match=r"^db/body.inc:3: b: .* \(from db/t.template:4, db/s.substitutions:3\)$"
    ):
        load(rows, name="db/s.substitutions").initialize()


def test_include_paths(tmp_path, monkeypatch):
    for folder in ("one", "two"):
        (tmp_path / folder).mkdir()
        write(f"{folder}/{folder}.db", f"record(ai, {folder})")
    monkeypatch.setenv("EPICS_DB_INCLUDE_PATH", "none:one")
    assert list(load('addpath "two"\ninclude "one.db" include two.db # include x').records) == ["one", "two"]


def test_what_msi_would_leave_is_filled_from_the_outer_macros():
    write("t.template", 'record(ai, "$(P)$(R)")')
    rows = r'file t.template {pattern {P, R} {"\$(P)", a} {"$(P)", "\$(X)"} {$(P)z, c}}'
    assert list(load(rows, "P=p:,X=b", "s.substitutions").records) == ["p:a", "p:b", "p:zc"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("file t {pattern {A}\n{1, 2}}", "2 values for a pattern of 1 names"),
        ("\nfile t {{A 1}}", "expected '='"),
        ("file absent {\n{A=1}}", "cannot find absent"),
        ("\n{A=1}", "expected file or global"),
    ],
)
def test_substitution_errors(rows, message):
    with pytest.raises(DatabaseError, match=f"^s.substitutions:2: {message}"):
        load(rows, name="s.substitutions")


def test_limits_of_size(monkeypatch):
    for level in range(5):
        write(f"{level}.db", f'include "{level + 1}.db"\n' * 10)
    write("5.db", "")
    with pytest.raises(DatabaseError, match="more than 10000 files"):
        Ioc().load("0.db")
    monkeypatch.setattr(text_files, "MAX_FILE_BYTES", 2 << 20)
    with pytest.raises(DatabaseError, match="at most 2 MB"):
        load(b" " * (3 << 20))


async def test_device_support_that_fails_alarms_only_its_record(caplog):
    ioc = load(
        'record(ai, good) {field(DTYP, n) field(INP, "@4")}\nrecord(ai, bad) {field(DTYP, n) field(INP, "@x")}'
    )

    def bind(record):
        number = int(record.address)
        record.attach(lambda: number)

    ioc.register_device("n", bind)
    async with ioc.processing():
        for record in ioc:
            await record.put(1, "PROC")
        assert (ioc["good"].VAL, ioc["good"].SEVR, ioc["bad"].SEVR) == (4, 0, Severity.INVALID)
        with pytest.raises(DatabaseError, match="has started"):
            ioc.load("a.db")
    assert "a.db:2: bad: device support failed" in caplog.text


PIECES = [
    *"(){}[],=:\"'\\#\n1a",
    "$(",
    "record",
    "field",
    "info",
    "alias",
    "file",
    "pattern",
    "global",
    "ai",
    "INP",
]


@given(st.lists(st.sampled_from(PIECES), max_size=20), st.sampled_from(["a.db", "a.substitutions"]))
def test_any_text_loads_or_gives_a_located_error(pieces, name):
    start = "record(ai,a){field(" if name == "a.db" else "file a.db {"
    for text in ("".join(pieces), start + " ".join(pieces)):
        try:
            load(text, name=name).initialize()
        except DatabaseError as error:
            assert str(error).startswith(("a.db:", "a.substitutions:"))
