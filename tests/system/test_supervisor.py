import json
import signal
import socket

import psutil
import pytest

from tests.support.base import caget, caput
from tests.support.facility import RunningFacility, iocsuite, running_facility
from tests.support.waiting import wait_for


@pytest.fixture
def facility(tmp_path):
    with running_facility(tmp_path / "data", only="telv") as facility:
        yield facility


def children(facility):
    return [psutil.Process(row["pid"]) for row in facility.status().values()]


def gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_process_is_restarted_and_status_counts_it(facility):
    facility.kill("telv")
    rows = json.loads(iocsuite("status", "--data", facility.data, "--json").stdout)
    assert [(row["name"], row["state"], row["restarts"]) for row in rows] == [
        ("simulator", "running", 0),
        ("telv", "running", 1),
    ]
    names = ("IOC:TELV:START_CNT", "IOC:TELV:PROCESS_ID", "IOC:SIM:START_CNT", "TEL1:PERMIT")
    assert caget(*names, env=facility.env).split() == ["2", str(rows[1]["pid"]), "1", "Permitted"]
    assert f"EPICS_CA_SERVER_PORT={facility.ca_port}" in iocsuite("env", "--data", facility.data).stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_everything_cleanly(facility, number):
    processes = children(facility)
    processes[-1].suspend()
    facility.process.send_signal(number)
    assert facility.process.wait(60) == 0
    assert all(map(gone, processes))
    wait_for(lambda: facility.said("stopped"))
    assert "Traceback" not in "".join(facility.output)
    assert iocsuite("status", "--data", facility.data).returncode == 1


def test_killing_the_supervisor_leaves_no_orphans_and_it_can_start_again_at_once(facility):
    processes = children(facility)
    facility.process.kill()
    facility.stop()
    facility.start()
    wait_for(lambda: all(map(gone, processes)))


def test_facilities_run_side_by_side_but_share_neither_port_nor_folder(facility, tmp_path):
    for data, port, complaint in [
        (facility.data, facility.http_port, f"in use by the facility with pid {facility.process.pid}"),
        (tmp_path / "other", facility.ca_port, f"port {facility.ca_port} on 127.0.0.1 is in use"),
    ]:
        result = iocsuite("up", "--only", "telv", "--data", data, "--ca-port", port)
        assert (result.returncode, result.stdout, len(result.stderr.splitlines())) == (1, "", 1)
        assert complaint in result.stderr
    with running_facility(tmp_path / "other", only="telv") as other:
        caput("SIM:TEL1:VAC1:LEAK", 1, env=other.env)
        wait_for(lambda: caget("-n", "TEL1:PERMIT", env=other.env) == "0")
        assert caget("-n", "TEL1:PERMIT", env=facility.env) == "1"


def test_a_busy_http_port_gets_one_line(tmp_path):
    planned = RunningFacility(tmp_path, "archiver")
    with socket.create_server(("127.0.0.1", planned.http_port)):
        result = iocsuite(*planned.arguments)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert f"port {planned.http_port}" in result.stderr and "--http-port" in result.stderr


def test_a_process_that_cannot_start_stops_the_facility_with_its_reason(tmp_path):
    (tmp_path / "archive").write_text("not a folder")
    result = iocsuite(*RunningFacility(tmp_path, "archiver").arguments)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert "archiver did not start" in result.stderr and str(tmp_path / "archive") in result.stderr
