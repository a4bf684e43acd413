import sys

import pytest
import typer
from typer.testing import CliRunner

from iocsuite import cli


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
    monkeypatch.setattr("iocsuite.facility.builtin_text", lambda: {}["gone"])
    monkeypatch.setattr(sys, "argv", ["iocsuite", "pvs", "--data", "absent"])
    with pytest.raises(SystemExit, match=r"^iocsuite: unexpected KeyError: 'gone' \(IOCSUITE_TRACEBACK"):
        cli.main()
    monkeypatch.setenv("IOCSUITE_TRACEBACK", "1")
    with pytest.raises(KeyError):
        cli.main()
