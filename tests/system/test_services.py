"""Alarms, machine states and MADOCA on a running facility."""

import json
import urllib.request

import pytest
from typer.testing import CliRunner

from iocsuite.cli import app
from iocsuite.madoca import svoc
from tests.support.base import caget, caput
from tests.support.facility import iocsuite, running_facility
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    with running_facility(tmp_path_factory.mktemp("services"), "telv,optvme,alarms,archiver") as running:
        yield running


def run(facility, *arguments, **options):
    result = CliRunner().invoke(app, [*map(str, arguments), "--data", str(facility.data)], **options)
    return result.stdout, str(result.exception or "")


def shows(facility, pv, text):
    return wait_for(lambda: text in caget("-S", pv, env=facility.env), timeout=60)


def test_a_leak_is_raised_latched_acknowledged_and_archived(facility):
    shows(facility, "ALARM:TELV:VACUUM:SEVR", "OK")
    caput("SIM:TEL2:VAC1:LEAK", "1", env=facility.env)
    shows(facility, "ALARM:TELV:VACUUM:SEVR", "MAJOR")
    shows(facility, "ALARM:LIST:JSON", "look at its trend for a leak")
    caput("-c", "ALARM:ACK_PV", "TEL2:VAC1:HI_TRIP", env=facility.env)
    url = f"http://127.0.0.1:{facility.http_port}/retrieval/data/getData.json?pv=ALARM:LOG_LAST"

    def history():
        with urllib.request.urlopen(url) as reply:
            return {sample["val"] for each in json.load(reply) for sample in each["data"]}

    wait_for(lambda: {"MAJOR TEL2:VAC1:HI_TRIP Tripped", "ACK TEL2:VAC1:HI_TRIP"} <= history())


def test_a_state_is_saved_changed_by_message_compared_and_restored(facility, tmp_path):
    wait_for(
        lambda: run(facility, "snapshot", "save", "golden", "-m", "Good", "--replace")[1] == "", timeout=60
    )
    sent = iocsuite("svoc", "put/li_mag_st01x/1.2A", "get/li_mag_st01x/current_dac", "--data", facility.data)
    assert [line.rpartition("/")[2] for line in sent.stdout.split()] == ["ok", "1.2A"], sent.stderr
    assert "LI:ST01X:I_SP 0 1.2" in " ".join(run(facility, "snapshot", "diff", "golden")[0].split())

    snp = tmp_path / "golden.snp"
    run(facility, "snapshot", "export", "golden", snp)
    snp.write_text(snp.read_text() + 'SIM:LI:ST01X:TRIP,1,0.0,NONE,NONE,int,"1",,"---",,0\n')
    run(facility, "snapshot", "import", snp, "edited")
    restoring = ("snapshot", "restore", "edited", "--only", "*LI:ST01X:*")
    assert "nothing was written" in run(facility, *restoring, input="n\n")[1]
    assert svoc("get/li_mag_st01x/current_dac", facility.data).complement == "1.2A"
    said, error = run(facility, *restoring, input="y\n")
    assert not error and "1 restored and verified, 0 failed" in said and "skipped: SIM:LI:ST01X:TRIP" in said
    assert abs(float(caget("LI:ST01X:I_RB", env=facility.env))) < 0.05

    caput("-c", "SIM:LI:ST01X:TRIP", "1", env=facility.env)
    _, error = run(
        facility, "snapshot", "restore", "before-restore", "--only", "LI:ST01X:*", "-y", "--settle", "0.2"
    )
    assert error.startswith("failed: LI:ST01X:I_SP: LI:ST01X:I_RB reads")
    assert "Good" in run(facility, "snapshot", "list")[0]


def test_without_a_facility_nothing_is_sent(tmp_path):
    result = CliRunner().invoke(app, ["svoc", "put/li_mag_st01x/1A", "--data", str(tmp_path)])
    assert "no facility is running" in str(result.exception)
