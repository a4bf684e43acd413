"""What people type: times, configuration and lists of PVs."""

import contextlib
import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from archiver.config import load_config
from archiver.errors import ArchiverError, BadRequest
from archiver.pvlist import read_pv_list
from archiver.times import END_OF_TIME, parse_time
from tests.archiver.helpers import T0, at


@pytest.mark.parametrize(
    "text",
    [
        "2025-01-01T00:00:00Z", "2025-01-01T00:00:00.000000000Z", "2025-01-01T09:00:00.000+09:00",
        "2025-01-01T09:00:00+0900", "2025-01-01T09:00:00.000 09:00", "2024-12-31T16:30:00-07:30",
        "2025-01-01 00:00", "2025-01-01T00:00:00", "2025-01-01", "1735689600", "1735689600000",
        "now-1h", "-60min", "now - 3600 s",
    ],
)  # fmt: skip
def test_spellings_of_one_moment(text):
    assert parse_time(text, now=at(3600)) == T0


@given(st.datetimes(datetime.datetime(1971, 1, 1), datetime.datetime(2100, 1, 1)), st.integers(-800, 800))
def test_times_agree_with_the_standard_library(moment, minutes):
    moment = moment.replace(tzinfo=datetime.timezone(datetime.timedelta(minutes=minutes)))
    seconds = int(moment.replace(microsecond=0).timestamp())
    assert parse_time(moment.isoformat(), 0) == seconds * 10**9 + moment.microsecond * 1000


def test_extreme_times_are_clamped():
    assert (parse_time("0001-01-01", 0), parse_time("9999-12-31T23:59:59Z", 0)) == (0, END_OF_TIME)


@pytest.mark.parametrize(
    "text", ["", "yesterday", "2025-02-30", "2025-01-01T24:00Z", "01/02/2025", "20250101", "1h"]
)
def test_unreadable_times_are_named(text):
    with pytest.raises(BadRequest, match=f"cannot read the time {text!r}"):
        parse_time(text, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[archiver]\nprot = 1", "archiver.prot: unknown key"),
        ("[archiver]\nport = 70000", "archiver.port: .*65535"),
        ("[archiver]\ninterface = 'eth0'", "archiver.interface: expected an IP address"),
        (
            "[[archiver.retention]]\npvs = '*'\nraw = '30'",
            r"archiver.retention\[1\].raw: expected a duration",
        ),
        ("[[archiver.retention]]\npvs = '*'\nraw = '1d'\nreduce = 'mean'", "such as mean_60"),
        ("[[archiver.retention]]\npvs = '*'\nkeep = '1d'", "keep is for reduced samples"),
        (
            "[[archiver.retention]]\npvs = '*'\nraw = '2d'\nreduce = 'min_5'\nkeep = '1d'",
            "at least as long as raw",
        ),
        ("[archiver\n", "line 1"),
        ("[archiver]\ntoken = 'sésame'", "line 2 is not UTF-8"),
        ("port = 1", r"expected an \[archiver\] table"),
    ],
)
def test_configuration_errors_name_the_key(tmp_path, content, message):
    (path := tmp_path / "site.toml").write_text(content, "cp1252")
    with pytest.raises(ArchiverError, match=f"site.toml: .*{message}"):
        load_config(path)


def test_options_override_the_file(tmp_path):
    (path := tmp_path / "site.toml").write_text("[telv]\n[archiver]\nport = 1\ntoken = 't'", "utf-8-sig")
    config = load_config(path, port=2, token=None)
    assert (config.port, config.token) == (2, "t")


ENGINE = """<?xml version="1.0" encoding="UTF-8" standalone="no"?>
<!DOCTYPE engineconfig SYSTEM "engineconfig.dtd">
<engineconfig><write_period>30</write_period>
  <group><name>Vacuum</name>
    <channel><name> A:1 </name><period>1</period><monitor/></channel>
    <!-- <channel><name>OLD</name></channel> -->
    <channel><period>00:00:00.5</period><name>B:#2</name><scan/></channel>
  </group>
</engineconfig>"""


def listed(tmp_path, content, encoding="utf-8"):
    (path := tmp_path / "pvs.txt").write_bytes(content.encode(encoding))
    return [(name, each.period, each.method) for name, each in read_pv_list(path).items()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "content",
    [
        "# vacuum, µbar; all\n\n  A:1.VAL  # a gauge, the first\nca://B:#2 0.5 scan\nA:1 5\n",
        "A:1,1,MONITOR\r\nB:#2,0.5,SCAN\r\n,,\r\n",
        'Gauges, µbar;;\n\nNote;PV name;Sampling period (s);Mode\n"first; #1";A:1;;\n;B:#2;0,5;Scan',
        "sep=|\nmethod|pv|period\nmonitor|A:1|1 s\nscan|B:#2|0.5\n",
        'A:1\t"Gauge 1: north"\nB:#2\t0.5\tSCAN\n',
        ENGINE,
    ],
)
def test_lists_as_people_keep_them(tmp_path, content, encoding):
    assert listed(tmp_path, content, encoding) == [("A:1", 1, "MONITOR"), ("B:#2", 0.5, "SCAN")]


def test_several_names_on_a_line(tmp_path):
    assert [name for name, *_ in listed(tmp_path, "A:1, B:1,C:1\nD:1 E:1\n")] == [
        "A:1",
        "B:1",
        "C:1",
        "D:1",
        "E:1",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("A:1\n\n$(P):X\n", r"3: '\$\(P\):X' is not a PV name"),
        ("A:1\nthe other gauges\n", "2: expected a period, MONITOR or SCAN after 'the'"),
        ("pv,period\nA:1,fast\n", "2: expected a sampling period"),
        ("pv;period\nA:1;1,000\n", "2: expected a sampling period"),
        ("pv;period\nA:1;1.200\n", "2: expected a sampling period"),
        ("A:1,1,SCAN\nB:1,1,SCNA\n", "2: expected the sampling method"),
        ("A:1,1\n,2\n", "2: expected a PV name first"),
        ("pv,method\nA:1,poll\n", "2: expected the sampling method"),
        ("<engineconfig>\n<group>", "2: not well-formed XML"),
        ("<html/>", "1: expected <engineconfig>"),
        ('<!DOCTYPE a [\n<!ENTITY e "x">]><engineconfig/>', "2: the entity e is not read"),
        ("<engineconfig>" + "<a>" * 99, "1: elements are nested more than 32"),
        ("PK\3\4\0\0", " this is not text"),
    ],
)
def test_a_bad_list_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(ArchiverError, match=f"pvs.txt:{message}"):
        listed(tmp_path, content)


@given(
    st.lists(
        st.sampled_from([*'\n\n,;\t" #<>', "A:1", "pv", "0.5", "scan", "period", "sep=", "1e999"]),
        max_size=20,
    )
)
def test_any_list_is_read_or_refused(tmp_path, parts):
    with contextlib.suppress(ArchiverError):
        assert all(
            name.strip() == name != "" and period >= 0.1
            for name, period, _ in listed(tmp_path, "".join(parts))
        )
