from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opi.snapshots import Entry, Snapshot, SnapshotError, Store, diff, from_snp, misread_by_phoebus, to_snp

FROZEN = Snapshot(
    "version_1",
    datetime(2026, 3, 1, 8, 30, tzinfo=UTC),
    {
        "A:I_SP": Entry(1.25, (), 1772353800000000005, 0, "A:I_RB", 1.249),
        "B": Entry(1, ("Off", "On"), severity=1, read_only=True),
        "W": Entry((1.0, 2.5)),
    },
    "oper",
    "Top-up",
    {"C": "its value is INVALID"},
)
HEADER = "PV,SELECTED,TIMESTAMP,STATUS,SEVERITY,VALUE_TYPE,VALUE,READBACK,READBACK_VALUE,DELTA,READ_ONLY"
# Laid out as Phoebus exports it.
ROWS = """\
A:I_SP,1,1772353800.5,NONE,NONE,double,"1.25",A:I_RB,"1.249",,0
B,1,0.0,RECORD,MINOR,enum,"On~[Off;On]",,"---",,1
W,1,0.0,NONE,NONE,double_array,"[1.0;2.5]",,"---",,0
"""
SNP = f"""\
# AUTO-GENERATED. DON'T EDIT BELOW IF YOU DON'T KNOW HOW THOSE WORK!
# Hierarchy:
# Linac
# Snapshot name:
# 8 GeV: top-up
# Description:
# Two
#lines
# Creator:
# oper
# Date:
# 2026-03-01 08:30:00.000
# Tags:
# "golden","",oper,2026-03-01 09:00:00.000
# AUTO-GENERATED. DON'T EDIT ABOVE IF YOU DON'T KNOW HOW THOSE WORK!
{HEADER}
{ROWS}"""

words = st.text("abc é,#", min_size=1, max_size=8)
values = (
    st.floats() | st.integers(-(2**31), 2**31 - 1) | words | st.lists(st.floats(), max_size=4).map(tuple)
    | st.lists(words, min_size=1, max_size=3).map(tuple)
)  # fmt: skip


def test_a_file_of_version_1_opens():
    assert Store(Path(__file__).parent).load("version_1") == FROZEN


@given(st.lists(values, min_size=1, max_size=5))
def test_values_survive_both_formats(tmp_path, found):
    snapshot = replace(FROZEN, entries={f"PV{n}": Entry(value) for n, value in enumerate(found)})
    Store(tmp_path).save(snapshot, replace=True)
    for copy in (Store(tmp_path).load(snapshot.name), from_snp(to_snp(snapshot).encode(), "x")):
        assert repr([entry.value for entry in copy.entries.values()]) == repr(found)


def test_bytes_that_are_not_text_are_kept(tmp_path):
    snapshot = replace(FROZEN, entries={"A": Entry("caf\udce9")})
    Store(tmp_path).save(snapshot)
    assert Store(tmp_path).load(snapshot.name) == snapshot


def test_a_snapshot_is_not_overwritten_and_a_damaged_one_hides_no_other(tmp_path):
    store = Store(tmp_path)
    store.save(FROZEN)
    with pytest.raises(SnapshotError, match="already"):
        store.save(replace(FROZEN, comment="other"))
    (tmp_path / "cut.json").write_text('{"version": 1, "entr')
    (tmp_path / "new.json").write_text('{"version": 2}')
    listed = {each.name: each for each in store.list()}
    assert listed["version_1"].comment == "Top-up"
    assert "cut.json" in listed["cut"].problem and "newer" in listed["new"].problem


@pytest.mark.parametrize("name", ["", "../x", "a/b", ".x", "x\n", "x" * 61])
def test_a_name_cannot_leave_the_folder(tmp_path, name):
    with pytest.raises(SnapshotError, match="cannot name"):
        Store(tmp_path).save(replace(FROZEN, name=name))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_phoebus_files_are_read(encoding):
    found = from_snp(SNP.replace("\n", "\r\n").encode(encoding), "x.snp")
    assert found.entries == FROZEN.entries
    assert (found.name, found.author, found.comment) == ("8 GeV- top-up", "oper", "Two\nlines")


def test_phoebus_files_are_written():
    assert to_snp(FROZEN).endswith(f"{HEADER}\n{ROWS}")
    with pytest.raises(SnapshotError, match=r"A: a \.snp file cannot hold"):
        to_snp(replace(FROZEN, entries={"A": Entry('say "x"')}))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"1.25"', '"1,25"', "line 17: A:I_SP: expected a number"),
        ('"1.25"', '"1.25', "line 17: has a stray quotation mark"),
        ("W,1", "B,1", "line 19: B: is listed twice"),
        ("VALUE_TYPE", "KIND", "line 16: expected a header with the columns VALUE_TYPE"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(old, new, message):
    with pytest.raises(SnapshotError, match=message):
        from_snp(SNP.replace(old, new).encode(), "x.snp")


@given(st.integers(0, len(SNP)), st.integers(0, 9), st.binary(max_size=4))
def test_damage_gives_a_snapshot_or_a_clear_error(at, cut, junk):
    try:
        assert from_snp(SNP.encode()[:at] + junk + SNP.encode()[at + cut :], "x.snp").entries
    except SnapshotError as error:
        assert str(error).startswith("x.snp")


def test_diff_compares_states_by_name():
    other = {"A:I_SP": Entry(1.26), "B": Entry(0, ("On", "Off")), "N": Entry(1)}
    assert [each.pv for each in diff(FROZEN, replace(FROZEN, entries=other))] == ["A:I_SP", "W", "N"]


def test_a_cs_studio_file_keeps_its_date_and_its_types():
    rows = [
        'A,1,1458043200.250000000,NONE,NONE,number,"1.5",A:RB,"On~[Off;On]",,false',
        'B,1,0.0,NONE,NONE,boolean,"true",,"---",,false',
        'C,1,0.0,NONE,NONE,enum,"3~[Off;On]",,"---",,false',
        'D,1,0.0,NONE,NONE,enum_array,"[On;Off]~[Off;On]",,"---",,false',
        'E,1,,,,na,"N/A",,"---",,false',
    ]
    found = from_snp("\n".join(["# Date: 2016-03-15 12:00:00.250", HEADER, *rows]).encode(), "x")
    assert found.created == datetime(2016, 3, 15, 12, 0, 0, 250_000).astimezone(UTC)
    assert [entry.value for entry in found.entries.values()] == [1.5, 1, 3, (1, 0)]
    assert (found.entries["A"].readback_value, list(found.missing)) == (1, ["E"])
    assert from_snp("\n".join([HEADER, *rows]).encode(), "x").created.timestamp() == 1458043200.25


def test_a_partial_state_stays_marked_through_a_snp_file(tmp_path):
    text = to_snp(FROZEN)
    assert "saved in part: 1 of 4 PVs are missing" in text
    copy = from_snp(text.encode(), "x")
    assert (copy.missing, copy.comment) == (FROZEN.missing, FROZEN.comment)
    Store(tmp_path).save(copy)
    assert [each.missing for each in Store(tmp_path).list()] == [1]


def test_export_names_what_phoebus_would_misread():
    texts = {"A": Entry("a~b"), "B": Entry("[x]"), "C": Entry(("ok", "~")), "D": Entry(0, ("On", "~Off"))}
    snapshot = replace(FROZEN, entries=texts | {"E": Entry("null"), "FINE": Entry("a[1]"), "N": Entry(1.0)})
    assert list(misread_by_phoebus(snapshot)) == ["A", "B", "C", "D", "E"]
    assert "A: Phoebus would cut 'a~b' at the ~" in to_snp(snapshot)


def test_each_type_is_compared_at_its_own_precision():
    assert not Entry(499_654_000.0).same_as(Entry(499_654_030.0))
    assert Entry(0.1).same_as(Entry(0.10000000149011612, single=True))
    assert not Entry(0.1).same_as(Entry(0.10000000149011612))
