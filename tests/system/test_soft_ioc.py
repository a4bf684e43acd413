"""The command that replaces softIoc, with its operations: access rules, the put log and autosave."""

import json
import re
import signal
import subprocess
import sys

import pytest

from iocsuite.commands.soft_ioc import main
from tests.support.network import free_port
from tests.support.side_by_side import SOFT_IOC, Peer, base, environment, ours
from tests.support.waiting import wait_for

DATABASE = """
record(ao, "$(P)ao") { field(VAL, 1) field(ASG, "$(G=)") }
record(bo, "$(P)bo") { field(ZNAM, Off) field(ONAM, On) }
record(waveform, "$(P)wave") { field(FTVL, DOUBLE) field(NELM, 100) }
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "a.db").write_text(DATABASE)
    return tmp_path


def test_macros_apply_to_the_files_after_them(folder, capfd, monkeypatch):
    monkeypatch.chdir(folder)
    main(["-m", "P=A:", "-d", "a.db", "-mP=B:", "-da.db", "-S", "--dump-db"])
    assert re.findall(r'record\(ao, "(.*)"', capfd.readouterr().out) == ["A:ao", "B:ao"]


def test_a_fault_at_initialisation_is_one_line_and_an_exit_status(folder):
    (folder / "vme.db").write_text("record(ai, x) {\nfield(DTYP, vme) }")
    command = [*SOFT_IOC, "-d", "vme.db"]
    result = subprocess.run(command, cwd=folder, env=environment(free_port()), capture_output=True, text=True)
    assert result.returncode == 1
    assert re.fullmatch(r"iocsuite: vme.db:2: x: no device support for DTYP 'vme' .*\n", result.stderr)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-S", "nothing to do"),
        ("-d a.db --request a.req", "--request needs --autosave"),
        ("-d absent.db", "cannot find absent.db"),
        ("-d a.db -m P=X:", "-m goes before the files"),
        ("absent.cmd", "cannot read absent.cmd"),
        ("--python bad.py", "bad.py:2: ZeroDivisionError"),
        ("--python no_such_module", "No module named"),
    ],
)
def test_errors(folder, arguments, message, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (folder / "bad.py").write_text("def setup(ioc):\n    1 / 0\n")
    with pytest.raises(SystemExit) as caught:
        main(arguments.split())
    assert caught.value.code
    assert message in f"{caught.value.code} {capsys.readouterr().err}"


def test_put_log_autosave_and_exit(folder):
    (folder / "a.req").write_text("$(P)ao\n$(P)wave\n")
    arguments = "-m P=T: -d a.db --request a.req --autosave a.sav --put-log puts.log -x T".split()  # noqa: SIM905
    with ours(folder, *arguments) as ioc, Peer(ioc.port, 'a"\nb', "desk") as peer:
        peer.put("T:ao", 2.5)
        peer.put("T:bo", 1)
        peer.put("T:wave", [float("nan")] * 30)
        peer.put("T:exit.PROC", 1)
        assert ioc.wait(30) == 0
    entries = [json.loads(line) for line in (folder / "puts.log").read_text().splitlines()]
    assert [(entry["pv"], entry["old"], entry["new"]) for entry in entries[:3]] == [
        ("T:ao.VAL", 1, 2.5), ("T:bo.VAL", "Off", "On"), ("T:wave.VAL", [], {"first": ["nan"] * 20, "count": 30}),
    ]  # fmt: skip
    assert (entries[0]["user"], entries[0]["host"], entries[0]["address"]) == ('a"\nb', "desk", "127.0.0.1")
    with ours(folder, *arguments) as ioc, Peer(ioc.port) as peer:
        assert (peer.get("T:ao"), len(peer.get("T:wave"))) == (2.5, 30)


def test_rules_are_read_again_on_hangup_and_choose_what_is_logged(folder):
    rules = folder / "a.acf"
    rules.write_text("ASG(DEFAULT) { RULE(1, READ) }")
    with ours(folder, "-mP=T:,G=g", "-da.db", "-aa.acf", "--put-log", "p.log") as ioc, Peer(ioc.port) as peer:
        assert not peer.put("T:ao", 5)
        rules.write_text("ASG(DEFAULT) { RULE(1, WRITE) }\nASG($(G)) { RULE(1, WRITE, TRAPWRITE) }")
        ioc.send_signal(signal.SIGHUP)
        wait_for(lambda: peer.rights("T:ao") == 3)
        rules.write_text("ASG(")
        ioc.send_signal(signal.SIGHUP)
        wait_for(lambda: "stay as they were: a.acf:1" in ioc.log.read_text())
        assert peer.put("T:bo", 1)
        assert peer.put("T:ao", 6)
    assert [json.loads(line)["new"] for line in (folder / "p.log").read_text().splitlines()] == [6]


def test_rights_follow_a_pv_of_another_ioc_and_the_clients_address(folder):
    (folder / "base.cmd").write_text("dbLoadRecords a.db P=B:\niocInit\ndbpf B:ao 1\n")
    (folder / "a.acf").write_text(
        'HAG(here) {127.0.0.1}\nASG(DEFAULT) { INPA(B:ao) RULE(1, READ) RULE(1, WRITE) { HAG(here) CALC("A") } }'
    )
    with base(folder, "base.cmd") as other, Peer(other.port) as permit:
        (folder / "st.cmd").write_text(
            f"epicsEnvSet EPICS_CA_ADDR_LIST 127.0.0.1:{other.port}\nvar asCheckClientIP 1\n"
            "asSetFilename a.acf\ndbLoadRecords a.db P=T:\n"
        )
        with ours(folder, "st.cmd") as ioc, Peer(ioc.port) as peer:
            for value, rights in ((1, 3), (0, 1), (1, 3)):
                permit.put("B:ao", value)
                wait_for(lambda rights=rights: peer.rights("T:ao") == rights)
            other.kill()
            wait_for(lambda: peer.rights("T:ao") == 1)
