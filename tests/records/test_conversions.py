"""Text read in every type, and empty puts, on base and on us."""

import contextlib

import pytest

from tests.records.oracle import peer
from tests.records.oracle.servers import serving

DATABASE = """
record(stringin, "text") { field(VAL, "12") field(DESC, "on") field(INP, "real.VAL NPP") }
record(stringin, "blank") { field(INP, "") }
record(bi, "two") { field(DESC, "1") field(ASG, "7") field(ZNAM, "off") field(ONAM, "on") }
record(mbbi, "many") { field(DESC, "1") field(ZRST, "off") field(ONST, "on") }
record(lsi, "long") { field(INP, {const: "34"}) }
record(lso, "unwritten") {}
record(mbbo, "choice") { field(VAL, 1) }
record(waveform, "texts") { field(FTVL, STRING) field(NELM, 3) field(INP, ["1", "2"]) }
record(waveform, "one") { field(FTVL, STRING) field(NELM, 1) field(INP, ["1"]) }
record(waveform, "enums") { field(FTVL, ENUM) field(NELM, 3) }
record(ai, "real") { field(DESC, "µA") field(PREC, 2) }
"""
FIELDS = [
    *(f"text.{field}{end}" for field in ("VAL", "DESC", "INP", "FLNK", "RTYP", "NAME") for end in ("", "$")),
    *(
        "blank",
        "blank.VAL$",
        "two.DESC",
        "two.ASG",
        "two.EVNT",
        "many.DESC",
        "long",
        "long.VAL$",
        "long.OVAL$",
    ),
    *("unwritten", "unwritten.VAL$", "texts", "one", "enums", "real.DESC$"),
]


@pytest.fixture(scope="module")
def sides(tmp_path_factory):
    (path := tmp_path_factory.mktemp("conversions") / "test.db").write_text(DATABASE, "utf-8")
    with serving(path, "base", "ours") as ports, contextlib.ExitStack() as stack:
        sides = [stack.enter_context(contextlib.closing(peer.Peer(port))) for port in ports]
        for side in sides:
            side.connect([*FIELDS, "choice", "real"])
            side.put("enums", peer.ENUM, [1, 2])
        yield sides


def test_text_is_read_in_every_type_as_in_base(sides):
    for kind in range(7):
        theirs, ours = (side.read(FIELDS, kind=kind) for side in sides)
        assert {name: (theirs[name], ours[name]) for name in FIELDS if theirs[name] != ours[name]} == {}, kind


def test_an_empty_put_alarms_as_in_base(sides):
    for name in ("choice", "long", "real"):
        theirs, ours = (
            (side.put(name, peer.DOUBLE, []), side.read([name], peer.TIME)[name][:2]) for side in sides
        )
        assert ours == theirs, name
