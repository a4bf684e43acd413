"""What benchmarks share: loopback ports, child processes and their costs, tables and targets."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import psutil

from iocsuite.addresses import free_port as free_port

ROOT = Path(__file__).resolve().parent.parent

_BASE_IOC = """
import sys
from epicscorelibs.ioc import start_ioc
start_ioc(dbs=[(sys.argv[1], "")])
sys.stdin.read()
"""


def loopback(ca_port: int) -> dict[str, str]:
    """The variables that keep EPICS software on 127.0.0.1 and off the usual ports."""
    variables = dict.fromkeys(("EPICS_CA_SERVER_PORT", "EPICS_CAS_SERVER_PORT"), str(ca_port))
    for name in ("CA_REPEATER", "CAS_BEACON", "PVA_SERVER", "PVA_BROADCAST"):
        variables[f"EPICS_{name}_PORT"] = str(free_port())
    for protocol in ("EPICS_CA", "EPICS_PVA"):
        variables |= dict.fromkeys((f"{protocol}_AUTO_ADDR_LIST", f"{protocol}S_AUTO_BEACON_ADDR_LIST"), "NO")
        for name in ("_ADDR_LIST", "S_INTF_ADDR_LIST", "S_BEACON_ADDR_LIST"):
            variables[protocol + name] = "127.0.0.1"
    return variables


def child_environment(ca_port: int) -> dict[str, str]:
    # Without caRepeater on the PATH, libca starts no daemon that would outlive the benchmark.
    paths = {"PYTHONPATH": str(ROOT), "PATH": os.defpath}
    # Where it may, base runs at real-time priority and locks its thread stacks, which count as memory.
    ordinary = {"EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING": "NO"}
    return {**os.environ, **loopback(ca_port), **paths, **ordinary}


def base_ioc_command(database: Path) -> list[str]:
    return [sys.executable, "-c", _BASE_IOC, str(database)]


def facility_command(only: str, data: str, ca_port: int) -> list[str]:
    return [sys.executable, "-m", "iocsuite", "up", "--only", only, "--data", data, "--ca-port", str(ca_port)]


@contextlib.contextmanager
def running(command: Sequence[str], ca_port: int) -> Iterator[psutil.Process]:
    """A silent child process on loopback, killed when the block ends."""
    silent = subprocess.DEVNULL
    environment = child_environment(ca_port)
    with subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=silent, stderr=silent
    ) as child:
        try:
            yield psutil.Process(child.pid)
        finally:
            child.kill()


def cpu_seconds(process: psutil.Process) -> float:
    """User and system time of all its threads."""
    times = process.cpu_times()
    return times.user + times.system


def memory_mb(process: psutil.Process) -> float:
    return float(process.memory_info().rss) / 2**20


def print_table(title: str, rows: Sequence[Mapping[str, object]]) -> None:
    """A Markdown table, whose columns are the keys of the first row."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    cells = [list(rows[0]), *([text(row[key]) for key in rows[0]] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in cells:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def report_targets(targets: Iterable[tuple[str, float, float]]) -> int:
    """Print each (what, measured, upper limit). Returns an exit status, which is 1 if any was missed."""
    print()
    status = 0
    for what, measured, limit in targets:
        status |= not measured <= limit
        print(f"{'met   ' if measured <= limit else 'MISSED'} {what}: {measured:.3g} (at most {limit:g})")
    return status
