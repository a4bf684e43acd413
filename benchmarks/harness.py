"""What benchmarks share: loopback ports, child processes and their costs, tables and targets."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import psutil

from iocsuite.facility.addresses import free_port as free_port
from iocsuite.testing import Ports

ROOT = Path(__file__).resolve().parent.parent

_BASE_IOC = """
import sys
from epicscorelibs.ioc import start_ioc
start_ioc(dbs=[(sys.argv[1], "")])
sys.stdin.read()
"""


def child_environment(ca_port: int) -> dict[str, str]:
    """It keeps EPICS software on 127.0.0.1 and off the usual ports."""
    # Without caRepeater on the PATH, libca starts no daemon that would outlive the benchmark.
    paths = {"PYTHONPATH": str(ROOT), "PATH": os.defpath}
    # Where it may, base runs at real-time priority and locks its thread stacks, which count as memory.
    ordinary = {"EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING": "NO"}
    return {**os.environ, **Ports.free()._replace(ca=ca_port).environment(), **paths, **ordinary}


def base_ioc_command(database: Path) -> list[str]:
    return [sys.executable, "-c", _BASE_IOC, str(database)]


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
