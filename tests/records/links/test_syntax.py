import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from records import DatabaseError
from records.core.convert import Dbf
from records.core.link import NO_LINK
from records.links.syntax import MAX_JSON_DEPTH, Target, parse_link, relaxed_json

names = st.text("CPMSAN01:_-.", max_size=20).map("X{}".format)
scalars = st.integers(-(2**63), 2**63) | st.floats(allow_nan=False) | st.text(max_size=8)
documents = st.recursive(
    scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=6
)


@given(
    names,
    st.sampled_from(["NPP", "PP", "CA", "CP", "CPP"]),
    st.sampled_from(["NMS", "MS", "MSS", "MSI"]),
    st.sampled_from(["{0} {1} {2}", " {0}  {2} {1} ", "{0} .{1}.{2}", "{0}\t{1}\t{2}"]),
)
def test_modifiers_come_in_any_order_and_print_as_base_does(name, process, severity, layout):
    target = parse_link(layout.format(name, process, severity), Dbf.INLINK)
    assert target == Target(name, process, severity)
    assert target.text(Dbf.INLINK) == f"{name} {process} {severity}"


@given(documents)
def test_strict_json_means_the_same_when_relaxed(document):
    assert relaxed_json(json.dumps(document)) == document


@given(
    st.text(max_size=20) | st.text("{}[]:,'\" \\const01x.e-", max_size=20), st.sampled_from(list(Dbf)[:12])
)
@example("[" + "9" * 5000 + "]", Dbf.LONG)
@example("0x" + "f" * 5000, Dbf.DOUBLE)
@example("[true]", Dbf.STRING)
@example("{const: 99999999999999999999999}", Dbf.FLOAT)
def test_any_text_is_a_link_or_a_clear_error(text, dbf):
    try:
        link = parse_link(text, Dbf.INLINK)
    except DatabaseError as error:
        assert "link" in str(error) or "address" in str(error)
    else:
        if not isinstance(link, Target):
            assert link.constant
            assert link.load(dbf) is None or isinstance(link.load(dbf), str) == (dbf is Dbf.STRING)


@pytest.mark.parametrize(
    ("text", "dbf", "value"),
    [
        ("0x10", Dbf.LONG, 16),
        ("2.9", Dbf.LONG, 2),
        ("1.50", Dbf.STRING, "1.50"),
        ("300", Dbf.UCHAR, None),
        ("[7, 8,]", Dbf.DOUBLE, 7.0),
        ("['7']", Dbf.DOUBLE, None),
        ("{const: '7'}", Dbf.DOUBLE, 7.0),
        ('{"const": ["it\'s"]}', Dbf.STRING, "it's"),
        ("[]", Dbf.DOUBLE, None),
    ],
)
def test_constants(text, dbf, value):
    assert parse_link(text, Dbf.INLINK).load(dbf) == value


def test_only_inputs_can_monitor_and_blank_text_is_no_link():
    assert parse_link("X CP", Dbf.OUTLINK).process == "NPP"
    assert parse_link("  ", Dbf.INLINK) is NO_LINK


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{pva: 'X'}", "link type 'pva' is not supported"),
        ("@asyn(port)", "hardware address"),
        ("[1 2]", "bad JSON"),
        ("[" * 100_000 + "]" * 100_000, f"more than {MAX_JSON_DEPTH} deep"),
        ("[[1]]", "only numbers or strings"),
    ],
    ids=lambda value: value[:12],
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(DatabaseError, match=cause):
        parse_link(text, Dbf.INLINK)
