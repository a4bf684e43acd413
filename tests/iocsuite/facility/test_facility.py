import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iocsuite.facility import registry
from iocsuite.facility.file import Facility, builtin_text
from iocsuite.userio.errors import UserError
from iocsuite.userio.tomlfile import MAX_BYTES

SMALL = 'version = 1\n[facility]\nname = "Linac µ"\n[telv.nodes.A]\nchannels = 2\n'

# Every later release must open this as it stands.
VERSION_1 = """
version = 1
[facility]
name = "Site"
interface = "127.0.0.1"
ca_port = 5066
search = ["127.0.0.1:5070"]
seed = 7
[telv.nodes.TEL2]
channels = 4
address = "127.0.0.1:4520"
gauge = { units = "mbar", curve = [[0.0, 1e-11], [10.0, 1e-1]] }
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "site.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Facility.read(path).check()

    return read


def test_the_built_in_facility_is_valid_and_has_every_subsystem(read):
    assert read(builtin_text()).names == registry.names()


def test_a_version_1_file_opens(read):
    facility = read(VERSION_1)
    node = facility.config("telv").nodes["TEL2"]
    assert (facility.general.ca_port, facility.general.search) == (5066, ("127.0.0.1:5070",))
    assert (node.channels, node.address, node.gauge.units) == (4, ("127.0.0.1", 4520), "mbar")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(read, encoding, newline):
    assert read(SMALL.replace("\n", newline).encode(encoding)).general.name == "Linac µ"


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("[telv.nodes.A]\nchannels = 9", "telv.nodes.A.channels: expected less than or equal to 5, found 9"),
        ("[telv.nodes.A]\nchannels = 'many'", "telv.nodes.A.channels: expected an integer, found 'many'"),
        ("[telv.nodes.A]\nchannels = true", "telv.nodes.A.channels: expected an integer, found True"),
        ("[telv.nodes.A]\nchanels = 2", "telv.nodes.A.chanels: unknown key; did you mean channels?"),
        (
            "[telv.nodes.A]\nzzz = 2",
            "telv.nodes.A.zzz: unknown key; expected one of address, channels, gauge",
        ),
        ("[telv.nodes.A]\naddress = 'box'", "telv.nodes.A.address: expected \"host:port\", found 'box'"),
        ("[telv.nodes.'A B']", "telv.nodes.A B: expected a name of 1 to 20 letters"),
        ("[telv.nodes.A.gauge]\ncurve = [[1, 1], [0, 2]]", "gauge.curve: expected the volts to rise"),
        ("[telv.nodes.A.gauge]\ncurve = [[0, 1], [1, nan]]", "gauge.curve[1][1]: expected a finite number"),
        ("[telv]", "telv.nodes: expected this key"),
        ("telv = 3", "telv: expected a table, found 3"),
        ("[tevl]", "tevl: unknown table or key; did you mean telv?"),
        ("[facility]\ninterface = 'eth0'", "facility.interface: expected an IPv4 address"),
        ("version = 2", "version: expected 1, found 2"),
        ("[facility]\n\nname = x\n", "line 3"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("#" * (MAX_BYTES + 1), "at most 1 MB"),
    ],
    ids=lambda value: value[:30],
)
def test_an_error_names_the_file_the_key_and_what_was_expected(read, content, complaint):
    with pytest.raises(UserError) as error:
        read(content)
    assert "site.toml: " in str(error.value) and complaint in str(error.value)


def test_an_error_does_not_show_a_password(read):
    with pytest.raises(UserError, match=r"archiver\.store") as error:
        read("[archiver]\nstore = 'clickhouse://user:secret@host:port'")
    assert "secret" not in str(error.value)


def test_only_takes_known_names(read):
    assert read(SMALL).select(["telv"]) == ["telv"]
    with pytest.raises(UserError, match="has no 'rf'; expected one of telv"):
        read(SMALL).select(["rf"])


keys = st.sampled_from(
    ["nodes", "A", "channels", "gauge", "curve", "address", "units", "name", "ca_port", "x"]
)
scalars = st.integers() | st.floats() | st.booleans() | st.text(max_size=5)
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3)
)


@given(st.dictionaries(st.sampled_from(["version", "facility", "telv"]), values))
def test_any_tables_are_refused_cleanly_or_can_be_handed_to_a_process(tmp_path, tables):
    with contextlib.suppress(UserError):
        facility = Facility(tables, "test", tmp_path).check()
        assert Facility(json.loads(json.dumps(tables)), "test", tmp_path).general == facility.general
