"""Drills against a real EPICS base IOC."""

import asyncio
import os
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from iocsuite.drills.files import Entry, read_drills
from iocsuite.drills.model import Drill
from iocsuite.drills.reports import junit
from iocsuite.drills.runner import Result, Runner, overlap
from records.ca import Client, ClientSettings
from tests.support.base import base_ioc
from tests.support.facility import iocsuite
from tests.support.network import free_port, loopback_environment

DATABASE = """
record(ao, "A") { field(VAL, "1") field(PINI, "YES") field(HIHI, "50") field(HHSV, "INVALID") }
record(ao, "QUIET") { field(VAL, "0") field(PINI, "YES") field(MDEL, "100") field(FLNK, "COPY") }
record(calc, "COPY") { field(INPA, "QUIET") field(CALC, "A") field(MDEL, "100") field(PINI, "YES") }
record(ao, "LOCKED") { field(VAL, "1") field(PINI, "YES") field(DISP, "1") }
record(bo, "PULSE") { field(HIGH, "0.01") field(ZNAM, "Low") field(ONAM, "High") field(VAL, "0") field(PINI, "YES") }
record(bo, "FIRE") { field(OUT, "PULSE PP") field(VAL, "0") field(PINI, "YES") }
record(waveform, "TEXT") { field(FTVL, "CHAR") field(NELM, "99") }
record(waveform, "WAVE") { field(FTVL, "FLOAT") field(NELM, "9") }
record(ao, "HELD") { field(VAL, "1") field(PINI, "YES") }
"""
LONG = 60  # for what must come; what must not gets a short time


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    path = tmp_path_factory.mktemp("base") / "drills.db"
    path.write_text(DATABASE)
    environment = os.environ | loopback_environment(free_port())
    with base_ioc(path, env=environment):
        yield environment


@pytest.fixture
async def client(env):
    async with Client(ClientSettings.from_environment(env)) as client:
        yield client


@pytest.fixture
def run(client, tmp_path):
    async def run(*steps, more="", slack=4, present=None):
        path = tmp_path / "d.toml"
        path.write_text(f"[drills.d]\n{more}\nsteps = [{', '.join(f'{{ {step} }}' for step in steps)}]")
        (result,) = await Runner(client.settings, present, slack).run(read_drills(path), lambda _: None)
        return result

    return run


async def test_every_kind_of_step_and_all_is_put_back(run, client):
    result = await run(
        'note = "A"',
        'put = "A", value = 3.5',
        'expect = "A", equals = 2.5, relative = true',
        'expect = "A", above = 3, below = 4, severity = "NO_ALARM", hold = 0.05',
        'put = "LOCKED", value = 2, refused = true',
        'put = "TEXT", value = "a <b> µ"',
        'expect = "TEXT", contains = "> µ"',
        'put = "WAVE", value = [0.1, 0.2]',
        'expect = "WAVE", equals = [0.1, 0.2]',
        'expect = "WAVE", above = 0',
        'put = "A", value = 60',
        'expect = "A", severity = "INVALID"',
    )
    assert (result.outcome, result.problems) == ("passed", [])
    assert (await client.get("A")).value == 1 and len((await client.get("WAVE")).value) == 0


async def test_a_short_pulse_is_seen_and_events_count_in_order(run):
    pulse = (
        'put = "FIRE", value = 1, wait = false',
        'expect = "PULSE", equals = "High"',
        'expect = "PULSE", equals = 0',
    )
    result = await run(*pulse, 'expect = "PULSE", equals = "High", within = 0.02')
    assert result.problems == ["steps[3]: expect PULSE = 'High': after 0.08 s it was 'Low'"]


async def test_a_change_inside_the_deadband_counts(run):
    assert (
        await run('put = "QUIET", value = 1', 'expect = "COPY", equals = 1, within = 0.02')
    ).outcome == "passed"


async def test_at_waits_for_its_time(run):
    result = await run('at = 0.3, expect = "A", equals = 1')
    assert result.outcome == "passed" and result.seconds >= 0.3


@pytest.mark.parametrize(
    ("steps", "problem"),
    [
        (['put = "A", value = 2', 'expect = "A", equals = 1, within = 0'], "it was 2"),
        (['put = "A", value = 60', 'expect = "A", equals = 60, within = 0'], "it was 60, in INVALID/HIHI"),
        (['put = "WAVE", value = [1, -1]', 'expect = "WAVE", above = 0, within = 0'], "it was [1, -1]"),
        (['expect = "A.NAME", above = 0, within = 0'], "it was 'A'"),
        (['put = "A", value = 2, refused = true'], "it was accepted"),
        (['put = "LOCKED", value = 2', 'expect = "A", equals = 1'], "put LOCKED 2: the server refused"),
        (
            ['put = "FIRE", value = 1, wait = false', f'expect = "PULSE", equals = 1, hold = {LONG}'],
            "it was 0 (Low)",
        ),
    ],
)
async def test_a_failure_says_what_was_seen_and_still_cleans_up(run, client, steps, problem):
    result = await run(*steps, more='cleanup = [{ expect = "LOCKED", equals = 1 }]')
    assert result.outcome == "failed" and problem in result.problems[0]
    assert any("cleanup[0]" in line for line in result.log) and (await client.get("A")).value == 1


async def test_nothing_is_written_unless_the_facility_is_as_assumed(run, client):
    stamp = (await client.get("A")).time_ns
    steps = 'put = "A", value = 2', 'expect = "A", equals = 2'
    cleanup = 'cleanup = [{ put = "A", value = 3 }]\n'
    results = [
        await run(*steps, more=cleanup + 'given = [{ expect = "A", equals = 9, within = 0 }]'),
        await run(*steps, 'note = "ABSENT"', more=cleanup, slack=0.05),
        await run(*steps, more='needs = ["rf"]', present=["telv"]),
    ]
    assert [result.outcome for result in results] == ["error", "error", "skipped"]
    assert "ABSENT: not found" in results[1].problems[-1]
    assert (await client.get("A")).time_ns == stamp


async def test_cleanup_goes_on_past_a_step_that_fails_and_that_is_no_pass(run):
    more = 'cleanup = [{ expect = "A", equals = 9, within = 0 }, { expect = "A", equals = 8, within = 0 }]'
    result = await run('expect = "A", equals = 1', more=more)
    assert (result.outcome, len(result.problems)) == ("error", 2)


async def test_ctrl_c_puts_things_back_and_reports(env, client, tmp_path):
    steps = f'steps = [{{ put = "HELD", value = 2 }}, {{ expect = "HELD", equals = 2, hold = {LONG} }}]\n'
    (tmp_path / "d.toml").write_text(f"[drills.one]\n{steps}[drills.two]\n{steps}")
    written = asyncio.Event()
    client.pv("HELD").subscribe(lambda reading: reading.value == 2 and written.set())
    command = [sys.executable, "-m", "iocsuite", "drill", "d.toml", "--junit", "d.xml", "--slack", "5"]
    with subprocess.Popen(command, cwd=tmp_path, env=env) as process:
        await asyncio.wait_for(written.wait(), LONG)
        process.send_signal(signal.SIGTERM)
        assert await asyncio.to_thread(process.wait, LONG) == 1
    assert (await client.get("HELD")).value == 1
    assert [case[0].tag for case in ElementTree.parse(tmp_path / "d.xml").iter("testcase")] == [
        "error",
        "skipped",
    ]


def test_the_command_fails_when_a_drill_does(env, tmp_path):
    (tmp_path / "d.toml").write_text('[drills.d]\nsteps = [{ expect = "LOCKED", equals = 2, within = 0 }]')
    result = iocsuite("drill", tmp_path / "d.toml", "--slack", 5, env=env)
    assert (result.returncode, result.stdout.split()[:2], result.stderr) == (1, ["FAIL", "d"], "")


def drill(pv="A", **keys):
    return Drill.model_validate({"steps": [{"put": pv, "value": 1}, {"expect": "Z", "equals": 1}], **keys})


def test_only_drills_that_share_nothing_run_together():
    telv = drill("A", needs=["telv"])
    others = [drill("B", needs=["rf"]), drill("B", needs=["telv"]), drill("A", needs=["rf"]), drill("B")]
    assert [overlap(telv, other) for other in others] == [False, True, True, True]


def test_junit_keeps_text_as_text():
    text = "<b a=\"1\">&amp; ]]> 'µ'"
    entry = Entry(text, Path("a&b.toml"), drill(description=text))
    results = [
        Result(entry),
        Result(entry, "failed", [text + "\x00\x1b\udcff"]),
        Result(entry, "skipped", ["x"]),
    ]
    suite = ElementTree.fromstring(junit(results)).find("testsuite")
    assert [suite.get(key) for key in ("name", "tests", "failures", "errors", "skipped")] == ["a&b", *"3101"]
    assert {(case.get("name"), case.findtext("system-out")) for case in suite} == {(text, text)}
    assert suite.find("testcase/failure").get("message") == text + r"\x00\x1b\udcff"
