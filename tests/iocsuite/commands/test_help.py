import io
import os
import subprocess
import sys
from unittest import mock

import pytest
import typer
from typer.testing import CliRunner

from iocsuite import cli
from iocsuite.facility.file import Facility


def walk(command, path=()):
    yield path, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from walk(inner, (*path, name))


COMMANDS = dict(walk(typer.main.get_command(cli.app)))


@pytest.mark.parametrize("path", COMMANDS, ids=" ".join)
def test_help_explains_the_command_and_each_of_its_parameters(path):
    command = COMMANDS[path]
    assert command.help and not [each.name for each in command.params if not each.help]
    result = CliRunner().invoke(cli.app, [*path, "--help"])
    assert result.exit_code == 0 and "usage" in result.output.lower()


def test_an_unforeseen_error_gets_one_line_unless_more_is_asked_for(monkeypatch):
    monkeypatch.setattr("iocsuite.facility.file.builtin_text", lambda: {}["gone"])
    monkeypatch.setattr(sys, "argv", ["iocsuite", "pvs", "--data", "absent"])
    with pytest.raises(SystemExit, match=r"^iocsuite: unexpected KeyError: 'gone' \(IOCSUITE_TRACEBACK"):
        cli.main()
    monkeypatch.setenv("IOCSUITE_TRACEBACK", "1")
    with pytest.raises(KeyError):
        cli.main()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("init file", "file: it is a file, not a folder"),
        ("up --data file", "file: it is a file, not a folder"),
        ("ioc telv --data file", "file: it is a file, not a folder"),
        ("ioc telv --data .", "EPICS_CA_SERVER_PORT: expected a port"),
        ("snapshot list --data .", "running.json: tables is missing or damaged"),
    ],
)
def test_a_mistake_gets_one_plain_line(tmp_path, monkeypatch, arguments, message):
    (tmp_path / "file").touch()
    (tmp_path / "running.json").write_text('{"version": 1}')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["iocsuite", *arguments.split()])
    with (
        mock.patch.dict(os.environ, EPICS_CA_SERVER_PORT="x"),
        pytest.raises(SystemExit, match=f"^iocsuite: (?!unexpected).*{message}.*$"),
    ):
        del os.environ["EPICS_CAS_SERVER_PORT"]
        cli.main()


def test_only_may_name_the_simulator():
    assert Facility.read(None).select(["telv", "simulator"]) == ["telv"]


def test_output_that_nobody_reads_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with open(writing) as pipe:
        command = [sys.executable, "-m", "iocsuite", "--version"]
        assert subprocess.run(command, env=buffered, stdout=pipe, stderr=subprocess.PIPE).stderr == b""


def test_text_is_spelt_out_in_an_ascii_locale(monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), "ascii", "surrogateescape")  # as under LC_ALL=C
    monkeypatch.setattr(sys, "stdout", output)
    monkeypatch.setattr(cli, "app", lambda prog_name: print("µA"))
    cli.main()
    assert output.buffer.getvalue() == b"\\xb5A\n"
