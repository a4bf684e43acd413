"""EPICS base as outside truth: its IOC and its command-line clients."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

_BIN = Path(sys.executable).parent
_BASE_IOC = """
import sys
from epicscorelibs.ioc import start_ioc
start_ioc(dbs=[(path, sys.argv[1]) for path in sys.argv[2:]])
print("\\nready", flush=True)
sys.stdin.read()
"""


@contextlib.contextmanager
def base_ioc(*databases, macros="", env=None):
    """A real base IOC on the port that the environment names. It ends when its input closes."""
    command = [sys.executable, "-c", _BASE_IOC, macros, *map(str, databases)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=env, **pipes) as process:
        try:
            assert b"ready\n" in process.stdout, "base did not start"
            yield process
        finally:
            process.kill()


def tool(name, *arguments, env=None):
    """The output of caget, caput, cainfo or msi. The wrappers hide exit codes, so read the text."""
    # Without caRepeater on the PATH, libca starts no daemon that would outlive the test.
    environment = {**(env or os.environ), "PATH": "/usr/bin:/bin"}
    command = [_BIN / name, *map(str, arguments)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    return without_noise(result.stdout + result.stderr)


def without_noise(output):
    """Less what libca says about its repeater."""
    noise = ("CA Repeater", "caRepeater", "CA client library is unable", "Silence this", "Duplicate EPICS")
    return "\n".join(line for line in output.splitlines() if not any(word in line for word in noise)).strip()


def caget(*arguments, env=None):
    return tool("caget", "-w", "10", "-t", *arguments, env=env)


def caput(*arguments, env=None):
    """A put that waits for completion."""
    return tool("caput", "-c", "-w", "10", "-t", *arguments, env=env)
