import pytest
from hypothesis import given
from hypothesis import strategies as st

from records import DatabaseError
from records.files.macros import Macros, parse_definitions
from records.files.source import Expander
from records.files.substitutions import instances
from tests.support.base import tool

DEFINITIONS = r"""A=1, B = "x, y" ,N=A,C=$(A)$(B),Q='$(A)',E=,S=a\,b,W=two words,V1=one"""
LINES = [
    "$(A) ${B} $(C) $($(N)) $(V$(A)) $(Q) [$(E)] $(S) $(W)",
    "$(U=default) $(U=$(A)) $(U=$(U2=$(B))) $(A=unused) [$(U=)] $(E=unused) ${U=(a)} $(U=a=b)",
    "$(C,A=2) $(U=$(Z),Z=local) $(A) $(U) ${U}",
    r"""'$(A)' "$(A)" "it's $(A)" \$(A) \\$(A) $A $ ($(A)) $(U="a b") $(U=\"a\")""",
]


def test_expansion_agrees_with_msi(tmp_path):
    (tmp_path / "t").write_text("\n".join(LINES) + "\n")
    assert list(map(Macros.of(DEFINITIONS).expand, LINES)) == tool(
        "msi", "-M", DEFINITIONS, tmp_path / "t"
    ).split("\n")


def test_templates_agree_with_msi(tmp_path):
    (tmp_path / "outer.template").write_text(
        '<$(A=-)|$(B=-)|$(G=-)|$(M)>\nsubstitute "I=$(A=-)$(M),J=a\\,b"\ninclude "inner.template"\n<$(K)>\n'
    )
    (tmp_path / "inner.template").write_text('<$(I)|$(J)>\nsubstitute "K=set"\n')
    (tmp_path / "s").write_text(
        r"""# comment
        global { G=first }
        file outer.template { {A=1} {B=2, A="x \"y\", z"} {} { A = a/b.c, B = "$(G)" } }
        file outer.template { {A=unclosed}
        file "outer.template" {
            pattern { A, B }
            { 1, "\$(LATER)" } global { G = "second one" } { "" 2 } { 3 }
        }
        """
    )
    ours = [
        Expander(tmp_path, Macros.of("M=m").updated(row.definitions), None)
        .expand(tmp_path / row.template, None)
        .text
        for row in instances(tmp_path / "s")
    ]
    theirs = tool("msi", "-I", tmp_path, "-M", "M=m", "-S", tmp_path / "s")
    assert len(ours) == 8
    assert list(filter(None, "\n".join(ours).split("\n"))) == theirs.split("\n")


def test_a_name_alone_undefines():
    assert parse_definitions("A=1,A,B=a=b,,") == {"A": None, "B": "a=b"}


def test_a_macro_that_refers_to_itself_is_left():
    assert Macros.of("A=x$(B),B=$(A)").expand("$(A)") == "x$(A)"


@pytest.mark.parametrize(
    ("definitions", "line", "cause"),
    [
        (",".join(f"M{n}=$(M{n + 1})$(M{n + 1})" for n in range(30)) + ",M30=", "$(M0)", "macro expansions"),
        ("A=" + "x" * 100_000, "$(A)" * 20, "expand to more than"),
        ("", "$(" * 5000, "nested more than"),
    ],
    ids=["doubling", "long", "deep"],
)
def test_limits(definitions, line, cause):
    with pytest.raises(DatabaseError, match=cause):
        Macros.of(definitions).expand(line)


@given(st.text("AB$(){}=,'\"\\ ", max_size=12))
def test_a_mapping_is_taken_literally(value):
    assert Macros.of({"A": value}).expand("<$(A)>") == f"<{value}>"


@given(st.text("AB$(){}=,'\"\\ ", max_size=30), st.text("AB$(){}=,'\"\\ ", max_size=30))
def test_the_fast_path_agrees_with_the_general_one(definitions, text):
    macros = Macros.of("B=b," + definitions)
    assert "''" + macros.expand("$(B)" + text) == macros.expand("''$(B)" + text)
