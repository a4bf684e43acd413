import pytest
from hypothesis import given
from hypothesis import strategies as st

from records import DatabaseError, Ioc
from records.access import acf
from records.files.macros import Macros


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ASG(a) {RULE(1, WRITE) {UAG(nope)}}", r"no UAG\(nope\) is defined above"),
        ("ASG(a) {RULE(1, write)}", "expected NONE or READ or WRITE, found 'write'"),
        ("ASG(a) {RULE(one, READ)}", "expected a level"),
        ('ASG(a) {RULE(1, READ) {CALC("A+")}}', "CALC: "),
        ('ASG(a) {RULE(1, READ) {CALC("A:=1;A")}}', "a rule's CALC may not assign"),
        ('ASG(a) {RULE(1, READ) {METHOD("x509")}}', "expected UAG, HAG or CALC, found 'METHOD'"),
        ('ASG(a) {INPA("$(P)x")}', "macro P is undefined"),
        ("UAG(u) {b}", r"UAG\(u\) is defined twice"),
        ("HAG(h) {a b}", "expected '}', found 'b'"),
        ("ASG(a) {RULE(1, READ)", "expected RULE.*but the file ends"),
    ],
)
def test_errors_give_file_line_and_cause(tmp_path, text, message):
    (tmp_path / "a.acf").write_text(f"UAG(u) {{a}}\n{text}\n")
    with pytest.raises(DatabaseError, match=rf"a\.acf:2: {message}"):
        Ioc().access_security(tmp_path / "a.acf")


def test_a_file_without_a_default_group_gives_no_access(tmp_path):
    (tmp_path / "a.acf").write_text("ASG(other) {RULE(1, WRITE)}")
    assert acf.read(tmp_path / "a.acf", Macros({}))["DEFAULT"].deciding_rule(0, "a", "b").rights == 0


@given(st.lists(st.sampled_from([*'(){},"#\n1aA', "UAG", "HAG", "ASG", "RULE", "CALC", "INPA", "READ"])))
def test_any_text_is_read_or_gives_a_located_error(tmp_path, pieces):
    for start in ("", "ASG(a){", "ASG(a){RULE(1,READ){"):
        (tmp_path / "a.acf").write_text(start + " ".join(pieces))
        try:
            assert "DEFAULT" in acf.read(tmp_path / "a.acf", Macros({}))
        except DatabaseError as error:
            assert "a.acf:" in str(error)
