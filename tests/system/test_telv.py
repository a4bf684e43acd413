"""TELV from the simulated chassis to the archive, as base's clients and the appliance's client see it."""

import json
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest
from epicsarchiver import ArchiverAppliance

from tests.support.base import caget, caput
from tests.support.facility import running_facility
from tests.support.waiting import wait_for

# libca reads its environment once, so pyepics gets a process of its own.
PYEPICS = """
import json, threading, epics
permits, fell = [], threading.Event()
def watch(value, **_):
    permits.append(int(value))
    if not value:
        fell.set()
permit = epics.PV("TEL1:PERMIT", callback=watch)
permit.get(timeout=30)
epics.caput("TEL1:VAC4:LO_SP", 3.0, wait=True, connection_timeout=30)
echo = epics.caget("TEL1:VAC4:LO_RB", use_monitor=False, connection_timeout=30)
fell.wait(30)
volts = epics.PV("TEL1:VAC4:VOLT")
volts.wait_for_connection(30)
status = epics.caget("TEL1:STATUS", connection_timeout=30)
print(json.dumps([permits, round(echo, 3), int(status), volts.get_ctrlvars()["units"]]))
"""


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    with running_facility(tmp_path_factory.mktemp("telv"), only="telv,archiver") as facility:
        yield facility


def test_the_interlock_from_leak_to_archive(facility):
    def get(*names):
        return caget("-n", *names, env=facility.env).split()

    def put(name, value):
        caput(name, value, env=facility.env)

    def archived(name):
        client = ArchiverAppliance("127.0.0.1", facility.http_port)
        _, events = client.get_events(name, began, datetime.now(UTC) + timedelta(minutes=1))
        return [event.val for event in events]

    began = datetime.now(UTC) - timedelta(minutes=5)
    assert get("TEL2:PERMIT", "TEL2:STATUS") == ["1", "0"]
    wait_for(lambda: archived("TEL2:PERMIT") and archived("TEL2:VAC3:FIRST"))

    put("SIM:TEL2:VAC3:LEAK", 1)
    wait_for(lambda: get("TEL2:PERMIT") == ["0"])
    assert get("TEL2:VAC3:HI_TRIP", "TEL2:VAC3:LO_TRIP", "TEL2:STATUS") == ["1", "0", str(0b101 << 6)]
    assert get(*(f"TEL2:VAC{number}:FIRST" for number in range(1, 6))) == ["0", "0", "1", "0", "0"]
    put("TEL2:RESET", 1)
    assert get("TEL2:RESET", "TEL2:PERMIT") == ["0", "0"]

    put("SIM:TEL2:VAC3:LEAK", 0)
    wait_for(lambda: float(*get("TEL2:VAC3:PRES")) < 1e-8)
    assert get("TEL2:PERMIT") == ["0"]
    put("TEL2:RESET", 1)
    assert get("TEL2:PERMIT", "TEL2:STATUS") == ["1", "0"]

    wait_for(lambda: archived("TEL2:PERMIT") == [1, 0, 1])
    wait_for(lambda: archived("TEL2:VAC3:FIRST") == [0, 1, 0])
    assert max(archived("TEL2:VAC3:VOLT")) > 4

    put("TEL2:VAC2:HI_SP", 6.5)
    limit = ("-f", "3", "TEL2:VAC2:HI_SP", "TEL2:VAC2:HI_RB")
    assert get(*limit) == ["6.500", "6.500"]
    facility.kill("telv")
    assert get(*limit) == ["6.500", "6.500"]
    put("SIM:TEL2:POWER_OFF", 1)
    wait_for(lambda: get("TEL2:PERMIT") == ["0"])
    assert caget("TEL2:VAC2:VOLT.SEVR", "TEL2:VAC2:VOLT.STAT", env=facility.env).split() == [
        "INVALID",
        "COMM",
    ]
    facility.kill("simulator")  # the power comes back to a chassis that has only its flash
    wait_for(lambda: get("TEL2:PERMIT") == ["1"])
    assert get(*limit) == ["6.500", "6.500"]

    result = subprocess.run(
        [sys.executable, "-c", PYEPICS], env=facility.env | {"PATH": ""}, capture_output=True
    )
    assert json.loads(result.stdout.splitlines()[-1]) == [[1, 0], 3.0, 0b110 << 9, "V"], result.stderr
