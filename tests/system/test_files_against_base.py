"""One st.cmd starts base and us; a client must find the same fields, filters and access rights."""

import time

import pytest
from caproto import ChannelType

from tests.support.side_by_side import Peer, base, ours
from tests.support.waiting import wait_for

FILES = {
    "st.cmd": """#!../../bin/linux-x86_64/softIoc
< envPaths
cd "${TOP}"
epicsEnvSet P T:
$(SKIP=#)dbLoadRecords("absent.db")
dbLoadRecords("syntax.db", "P=$(P), N=2,V2='a, b',EMPTY=")
dbLoadTemplate "rows.substitutions", "P=$(P)"
iocshLoad("more.iocsh", "FILE=rest")
asSetSubstitutions("P=$(P)")
asSetFilename("rules.acf")
iocInit
dbpf T:set 4.5
dbpf("T:wave", "[10, 11, 12, 13, 14, 15]")
""",
    "envPaths": 'epicsEnvSet("TOP", "db")\n',
    "db/more.iocsh": "dbLoadRecords $(FILE).db\n",
    "db/syntax.db": r"""
# It's a comment with $(UNDEFINED) in it
grecord(ai, $(P)a) { field(DESC, "${V$(N)} $(X=$(Y=deep))$(EMPTY)") field(PREC, 010) field(HOPR, 0x10)
  field(EGU, 'm\x41\t"') field(LOPR, " -1e1 ") field(SCAN, 0) field(HHSV, MAJOR) field(PHAS, "")
  field(TSE, 65535) alias("$(P)b") info(note, {a: [1, 2]}) include "fields.inc"
}
alias("$(P)b", "$(P)c")
record("*", "$(P)c") { field(HIGH, 3) }  # a comment
record(ai, "$(P)a") { field(LOW, "$(L=$(Q),Q=-2)") }
record(waveform, "$(P)json") { field(FTVL, STRING) field(NELM, 3)
  field(INP, {const: [one,  # first
                      "t w o", 'it\'s']}) }
record(longin, "$(P)bare")
record(ai, "$(P)gone") { alias("$(P)gone2") }
record("#", "$(P)gone") {}
""",
    "db/fields.inc": 'field(ADEL, "$(N)")\n',
    "db/row.template": 'record(stringin, "$(P)$(R)") { field(VAL, "$(V=none)/$(G=none)") }\n',
    "db/rows.substitutions": """
file row.template { {R=r1} global {G=g1} {R=r2, V="x y"} }
file "row.template" { pattern {R V} {r3, ""} {r4} global {G='g 2'} {"r5" "$(G),$(R)"} }
""",
    "db/rest.db": """
record(ao, T:set) {}
record(ao, T:stream) { field(MDEL, -1) field(HIGH, 50) field(HSV, MINOR) }
record(waveform, T:wave) { field(FTVL, LONG) field(NELM, 8) }
record(ao, T:permit) { field(HIHI, 5) field(HHSV, INVALID) }
record(ao, T:ops) { field(ASG, ops) }
record(ao, T:gated) { field(ASG, gated) }
record(ao, T:hidden) { field(ASG, hidden) }
record(ao, T:unknown) { field(ASG, nonesuch) }
record(ao, T:moved) {}
record(ao, T:odd) { field(ASG, odd) }
""",
    "db/rules.acf": """
UAG(operators) {ann, "bob b"}  # two
UAG(experts) {eve}
UAG(nobody)
HAG(room) {Console1, console2}
ASG(DEFAULT) { RULE(1, WRITE) }
ASG(ops) {
    RULE(1, READ)
    RULE(0, WRITE, TRAPWRITE) { UAG(operators) HAG(room) }
    RULE(1, WRITE) { UAG(experts, nobody) }
}
ASG(gated) { INPA($(P)permit) INPB("no:such:pv")
    RULE(0, READ)
    RULE(1, WRITE) { CALC("A") }
    RULE(1, WRITE) { CALC("B=0") }
}
ASG(hidden) { RULE(1, NONE) RULE(1, READ) { UAG(nobody) } RULE(1, READ) { HAG(room) } }
ASG(odd) { RULE(1, READ) { CALC("1") } RULE(1, WRITE) { CALC("C=0") } }
""",
}


@pytest.fixture(scope="module")
def ports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "db").mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    with base(folder, "st.cmd") as theirs, ours(folder, "st.cmd") as mine:
        yield {"base": theirs.port, "ours": mine.port}


@pytest.fixture(params=["base", "ours"])
def port(request, ports):
    return ports[request.param]


@pytest.fixture
def peer(port):
    with Peer(port) as peer:
        yield peer


def test_database_syntax(peer):
    expected = {
        "T:a.DESC": "a, b deep", "T:a.PREC": 8, "T:a.HOPR": 16, "T:a.EGU": 'mA\t"', "T:a.LOPR": -10,
        "T:a.HHSV": 2, "T:a.TSE": -1, "T:a.ADEL": 2, "T:b.HIGH": 3, "T:c.LOW": -2, "T:c.NAME": "T:a",
        "T:json": ["one", "t w o", "it's"], "T:json.INP": "{const:[\"one\",\"t w o\",'it\\'s']}", "T:bare": 0,
    }  # fmt: skip
    assert {name: peer.get(name) for name in expected} == expected
    assert peer.channel("T:gone") is peer.channel("T:gone2") is None


def test_substitutions_and_script(peer):
    expected = ["none/none", "x y/g1", "/g1", "none/g1", "g 2,r5/g 2"]
    assert [peer.get(f"T:r{number}") for number in range(1, 6)] == expected
    assert peer.get("T:set") == 4.5


@pytest.mark.parametrize(
    ("suffix", "capacity", "value"),
    [
        ("[2:4]", 3, [12, 13, 14]), ("[1:2:]", 4, [11, 13, 15]), ("[-2:]", 2, [14, 15]), ("[3]", 1, 13),
        ("[:-4]", 5, [10, 11, 12]), ("[-20:1]", 2, [10, 11]), ("[6:]", 2, []), ("[:0:1]", 2, [10, 11]),
        ("VAL[1:]{arr:{i:2}}", 4, [11, 13, 15]), ('{"arr":{"s":"4"}}', 4, [14, 15]), ("{}", 8, [*range(10, 16)]),
        ("NAME$[2:3]", 2, [119, 0]), ("NORD[3:4]", 1, 6),
    ],
)  # fmt: skip
def test_array_filter(peer, suffix, capacity, value):
    name = f"T:wave.{suffix}"
    assert (peer.channel(name).native_data_count, peer.get(name)) == (capacity, value)


def test_bad_filters_do_not_connect(peer):
    suffixes = [
        "[]",
        "[1",
        "[a]",
        "[1]x",
        "{arr:{q:1}}",
        "{nope:{}}",
        "{dec:{}}",
        "{dec:{n:0}}",
        "{dbnd:{m:x}}",
    ]
    suffixes += ['{ts:{num:"x"}}', "{arr:1}", "{", "{arr:{s:[1]}}", "{a:" * 100]
    assert [suffix for suffix in suffixes if peer.channel(f"T:wave.{suffix}") is not None] == []


def test_event_filters(peer):
    expected = {
        ("{dbnd:{abs:2}}", 1): [10, 12.5, 49, 100],
        ('{dbnd:{d:30,m:"rel"}}', 1): [10, 14, 49, 100],
        ("{dbnd:{d:5}}", 5): [10, 49, 50.5, 100],
        ("{dec:{n:3}}", 1): [10, 12.5, 50.5],
        ("{dbnd:{abs:1.5},dec:{n:2}}", 1): [10, 14, 100],
    }
    peer.put("T:stream", 10)
    everything = peer.subscribe("T:stream")
    streams = {key: peer.subscribe(f"T:stream.{key[0]}", key[1]) for key in expected}
    for value in (11, 12, 12.5, 14, 49, 50.5, 100):
        peer.put("T:stream", value)
        wait_for(lambda value=value: everything()[-1:] == [value])
    wait_for(lambda: all(len(streams[key]()) >= len(expected[key]) for key in expected))
    assert {key: values() for key, values in streams.items()} == expected


def test_timestamp_filter(peer):
    stamp = peer.read("T:set", ChannelType.TIME_DOUBLE).metadata.stamp
    seconds, nanoseconds = stamp.secondsSinceEpoch, stamp.nanoSeconds
    assert peer.get('T:set.{ts:{num:"ts"}}', count=2) == [seconds, nanoseconds]
    assert peer.get('T:set.{ts:{num:"sec",epoch:"unix"}}') == seconds + 631_152_000
    assert peer.get('T:set.{ts:{num:"nsec"}}') == nanoseconds
    assert peer.get('T:set.{ts:{num:"dbl"}}') == seconds + nanoseconds * 1e-9
    moment = time.localtime(seconds + 631_152_000)
    fraction = f"{min((nanoseconds + 500) // 1000, 999_999):06d}"
    assert peer.get('T:set.{ts:{str:"epics"}}') == time.strftime(f"%Y-%m-%d %H:%M:%S.{fraction}", moment)
    assert peer.get('T:set.{ts:{str:"iso"}}') == time.strftime(f"%Y-%m-%dT%H:%M:%S.{fraction}%z", moment)
    assert peer.get('T:bare.{ts:{str:"epics"}}') == "<undefined>"
    before = time.time()
    reply = peer.read("T:set.{ts:{}}", ChannelType.TIME_DOUBLE)
    assert reply.data[0] == 4.5
    assert before - 0.01 <= reply.metadata.timestamp <= time.time() + 0.01


@pytest.mark.parametrize(
    ("user", "host", "expected"),
    [
        ("ann", "CONSOLE1", [3, 1, 1, 3, 0]), ("bob b", "console2", [3, 1, 1, 3, 0]),
        ("Ann", "console1", [1, 1, 1, 3, 0]), ("ann", "office", [1, 1, 0, 3, 0]), ("eve", "office", [3, 3, 0, 3, 0]),
    ],
)  # fmt: skip
def test_rights_by_user_host_and_level(port, user, host, expected):
    with Peer(port, user, host) as peer:
        assert list(map(peer.rights, ("T:ops", "T:ops.DRVH", "T:hidden", "T:unknown", "T:odd"))) == expected
        assert peer.put("T:ops", 1) == (expected[0] == 3)


def test_rights_follow_an_input_and_its_alarm(peer):
    assert (peer.rights("T:gated"), peer.rights("T:gated.DESC")) == (1, 0)
    for permit, rights in ((1, 3), (2, 1), (1.005, 3), (0, 1), (1, 3)):
        peer.put("T:permit", permit)
        wait_for(lambda rights=rights: peer.rights("T:gated") == rights)
        assert peer.put("T:gated", permit) == (rights == 3)
    peer.put("T:permit.HIHI", 0.5)
    wait_for(lambda: peer.rights("T:gated") == 1)


def test_rights_follow_the_asg_field(peer):
    assert peer.rights("T:moved") == 3
    peer.put("T:moved.ASG", "hidden")
    wait_for(lambda: peer.rights("T:moved") == 0)
