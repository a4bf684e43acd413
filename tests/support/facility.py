"""A private facility for system tests."""

import contextlib
import json
import os
import subprocess
import sys
import threading

import psutil

from tests.support.network import free_port, loopback_environment
from tests.support.waiting import wait_for


def iocsuite(*arguments, **options):
    """Run the command to its end."""
    command = [sys.executable, "-m", "iocsuite", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


class RunningFacility:
    """`iocsuite up` on free ports. Give `env` to the clients that should find it."""

    def __init__(self, data, only, file=None):
        self.data = data
        self.ca_port, self.http_port, self.web_port = free_port(), free_port(), free_port()
        self.env = os.environ | loopback_environment(self.ca_port)
        self.arguments = [
            "up",
            *([file] if file else []),
            "--data",
            data,
            *(["--only", only] if only else []),
        ]
        self.arguments += [
            "--ca-port",
            self.ca_port,
            "--http-port",
            self.http_port,
            "--web-port",
            self.web_port,
        ]
        self.output = []

    def start(self):
        command = [sys.executable, "-m", "iocsuite", *map(str, self.arguments)]
        self.output = []
        self.process = subprocess.Popen(
            command, env=self.env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        self._reader = threading.Thread(
            target=lambda: [self.output.append(line) for line in self.process.stdout]
        )
        self._reader.start()
        wait_for(lambda: self.said("ready") or not self._reader.is_alive(), timeout=120)
        assert self.said("ready"), "".join(self.output)

    def said(self, start):
        return any(line.startswith(start) for line in self.output)

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()
            self._reader.join()
            self.process.stdout.close()

    def status(self):
        """The supervisor's row for each process, by name."""
        return {row["name"]: row for row in json.loads((self.data / "status.json").read_text())["processes"]}

    def device_port(self, device):
        return json.loads((self.data / "addresses.json").read_text())["ports"][device]

    def kill(self, name):
        """kill -9 one process, and wait until its successor is ready."""
        pid = self.status()[name]["pid"]
        psutil.Process(pid).kill()
        wait_for(lambda: (row := self.status()[name])["pid"] != pid and row["state"] == "running", timeout=90)


@contextlib.contextmanager
def running_facility(data, only=None, file=None):
    facility = RunningFacility(data, only, file)
    try:
        facility.start()
        yield facility
    finally:
        facility.stop()
