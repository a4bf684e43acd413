import configparser
import shlex
import shutil
import socket
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from iocsuite.cli import app
from iocsuite.testing import PrivateFacility
from iocsuite.userio.errors import UserError

FACILITY = """
[facility]
name = "100% µ\\nExecStartPre=/bin/false \\\\"
[facility.hosts]
a = { address = "192.0.2.1", runs = ["simulator"] }
b = { address = "192.0.2.2", runs = ["telv"] }
[telv.nodes.T]
"""


def deploy(*arguments):
    return CliRunner().invoke(app, ["deploy", *map(str, arguments)], catch_exceptions=False)


def service(path):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(path, "utf-8")
    assert set(unit["Unit"]) == {"description", "wants", "after", "startlimitintervalsec"}
    return unit["Service"]


@pytest.fixture
def units(tmp_path):
    file = tmp_path / 'my "50%" $site.toml'
    file.write_text(FACILITY)
    deploy(tmp_path / "units", "--facility", file, "--user", "epics")
    return sorted((tmp_path / "units").iterdir())


def test_each_host_gets_a_unit_and_text_stays_text(units, tmp_path):
    assert [path.name for path in units] == ["iocsuite-a.service", "iocsuite-b.service"]
    unit = service(units[1])
    assert shlex.split(unit["ExecStart"]) == [
        sys.executable, "-P", "-m", "iocsuite", "up", f'{tmp_path}/my "50%%" $$site.toml',
        "--data", "/var/lib/iocsuite-b", "--host=b",
    ]  # fmt: skip
    assert (unit["User"], unit["StateDirectory"], unit["Type"]) == ("epics", "iocsuite-b", "notify")


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_finds_no_fault(units):
    result = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert result.returncode == 0 and "iocsuite" not in result.stderr, result.stderr


def test_an_edited_unit_is_kept_and_bad_names_are_refused(tmp_path):
    (tmp_path / "iocsuite.service").write_text("mine")
    for options, complaint in (
        ((), "--force"),
        (("--user", "a\nb"), "--user"),
        (("--name", "../x"), "--name"),
    ):
        with pytest.raises(UserError, match=complaint):
            deploy(tmp_path, *options)
    assert (tmp_path / "iocsuite.service").read_text() == "mine"
    deploy(tmp_path, "--force", "--data", tmp_path)
    assert "StateDirectory" not in service(tmp_path / "iocsuite.service")


def test_the_supervisor_tells_systemd_that_it_is_ready(tmp_path, monkeypatch):
    (tmp_path / "empty.toml").touch()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("")  # an abstract name of the kernel's choice
        listener.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + listener.getsockname()[1:].decode())
        with PrivateFacility(tmp_path / "data", file=tmp_path / "empty.toml"):
            assert listener.recv(99) == b"READY=1"
