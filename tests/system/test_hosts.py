"""One facility file on two hosts that share no folder."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.hosts import two_hosts
from tests.support.network import free_port
from tests.support.waiting import wait_for

FACILITY = """
[facility]
ca_port = {port}
[facility.hosts]
plant = {{ address = "{0.address}", runs = ["simulator", "archiver"] }}
control = {{ address = "{1.address}", runs = ["telv"] }}
[telv.nodes.TEL2]
[archiver]
port = {http}
"""
FETCH = """
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1])
connection.request("GET", "/retrieval/data/getData.json?pv=TEL2:PERMIT")
print(connection.getresponse().read().decode())
"""
IOCSUITE = (sys.executable, "-m", "iocsuite")


def on(host, *command, **variables):
    environment = os.environ | variables
    return subprocess.run(
        [*host.prefix, *map(str, command)], env=environment, capture_output=True, text=True, timeout=150
    )


@contextlib.contextmanager
def up(host, name, file):
    """The shell's variables would have it serve and search on the other network."""
    wrong = dict.fromkeys(("EPICS_CAS_INTF_ADDR_LIST", "EPICS_CA_ADDR_LIST"), host.other_address)
    command = [*host.prefix, *IOCSUITE, "up", file, "--host", name, "--data", file.with_name(name)]
    with subprocess.Popen(command, env=os.environ | wrong, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.mark.timeout(400)
def test_devices_pvs_and_http_cross_the_named_network_and_no_other(tmp_path, ca_port):
    file, http = tmp_path / "facility.toml", free_port()
    with two_hosts() as (plant, control):
        file.write_text(FACILITY.format(plant, control, port=ca_port, http=http))

        def history(address):
            result = on(control, sys.executable, "-c", FETCH, f"{address}:{http}")
            return result.stderr or [sample["val"] for sample in json.loads(result.stdout)[0]["data"]]

        def caget(address, seconds):
            command = Path(sys.executable).with_name("caget"), "-w", seconds, "-t", "SIM:SPEED"
            return on(
                control, *command, EPICS_CA_ADDR_LIST=address, PATH="/usr/bin:/bin:/usr/sbin"
            ).stdout.strip()

        with up(control, "control", file) as first, up(plant, "plant", file) as second:
            for process, parts in ((first, "telv"), (second, "simulator, archiver")):
                assert any(line.startswith(f"ready: {parts};") for line in process.stdout)
            wait_for(lambda: history(plant.address)[-1:] == [1], 90)
            drill = on(control, *IOCSUITE, "drill", "--data", tmp_path / "control", "--slack", 10)
            assert drill.returncode == 0 and "PASS  telv-leak" in drill.stdout, drill.stdout + drill.stderr
            wait_for(lambda: history(plant.address)[-3:] == [1, 0, 1], 90)
            assert caget(plant.address, 60) == "1"

            assert {plant.packets_on_other_network(), control.packets_on_other_network()} <= {0, None}
            assert "1" not in caget(plant.other_address, 0.3).split()
            assert "Connection refused" in history(plant.other_address)
            assert control.packets_on_other_network() != 0  # so the count above meant something
