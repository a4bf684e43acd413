"""The health PVs of an IOC, under the names that devIocStats' screens expect."""

from __future__ import annotations

import itertools
import os
import platform
import resource
import signal
import sys
from datetime import datetime
from typing import TYPE_CHECKING, Any, Final

import psutil

from records.core import clock, host
from records.core.convert import fit
from records.group import Group
from records.types.analog import Ai
from records.types.arrays import Waveform
from records.types.binary import Bo
from records.types.integer import Longin
from records.types.multibit import Mbbo
from records.types.strings import Stringin

if TYPE_CHECKING:
    from records.ioc.ioc import Ioc

_TIME_FORMAT: Final = "%m/%d/%Y %H:%M:%S"
_FAST: Final[dict[str, Any]] = {"SCAN": "1 second", "PINI": "YES"}
_SLOW: Final[dict[str, Any]] = {"SCAN": "5 second", "PINI": "YES"}


def format_uptime(seconds: float) -> str:
    days, rest = divmod(int(seconds), 86_400)
    clock = f"{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02}"
    return f"{days} day{'s' * (days > 1)}, {clock}" if days else clock


def add_stats(ioc: Ioc, pvs: Group) -> None:
    _add_identity(pvs)
    _add_clocks(pvs)
    _add_resources(ioc, pvs)

    def circuits() -> list[Any]:
        return list(ioc.server.circuits) if ioc.server is not None else []

    def channels() -> int:
        return sum(circuit.session.channel_count for circuit in circuits())

    def stop(value: int) -> None:
        if value:
            ioc.defer(lambda: os.kill(os.getpid(), signal.SIGTERM), 0.1)

    pvs.add(Longin, "CA_CLNT_CNT", "Channel Access clients", read=lambda: len(circuits()), **_FAST)
    pvs.add(Longin, "CA_CONN_CNT", "Connected channels", read=channels, **_FAST)
    pvs.add(Longin, "RECORD_CNT", "Records", read=lambda: len(ioc.records), PINI="YES")
    pvs.add(
        Longin, "SUSP_TASK_CNT", "Failed tasks", read=lambda: ioc.failed_tasks, HIHI=1, HHSV="MAJOR", **_FAST
    )
    modes = ("Running", "Maintenance", "Test", "OFFLINE")
    pvs.add(Mbbo, "ACCESS", "Mode", states=modes, VAL=0, ONSV="MINOR", TWSV="MINOR", THSV="MAJOR")
    pvs.add(Bo, "SYSRESET", "Exit, for a supervisor to restart", states=("Run", "Restart"), write=stop, VAL=0)


def _add_identity(pvs: Group) -> None:
    system = platform.uname()
    release = host.release()
    for name, description, text in (
        ("HOSTNAME", "Host name", system.node),
        ("ENGINEER", "From $ENGINEER", os.environ.get("ENGINEER", "")),
        ("LOCATION", "From $LOCATION", os.environ.get("LOCATION", "")),
        ("KERNEL_VERS", "Kernel", f"{system.system} {system.release} {system.machine}"),
        ("EPICS_VERS", "IOC software", release),
    ):
        pvs.add(Stringin, name, description, VAL=fit(text))
    for name, description, text in (
        ("APP_DIR", "Working directory", os.getcwd()),
        ("ST_SCRIPT", "Command line", " ".join(sys.argv)),
    ):
        first = fit(text)
        pvs.add(Waveform, name, description, FTVL="CHAR", NELM=1024, VAL=text)
        pvs.add(Stringin, name + "1", description + ", first part", VAL=first)
        pvs.add(Stringin, name + "2", description + ", second part", VAL=fit(text[len(first) :]))
    pvs.add(Waveform, "EPICS_VERSION", "IOC software", FTVL="CHAR", NELM=128, VAL=release)
    pvs.add(Longin, "PROCESS_ID", "Process id", VAL=os.getpid())
    pvs.add(Longin, "PARENT_ID", "Parent's process id", VAL=os.getppid())
    pvs.add(Longin, "START_CNT", "Starts under this supervisor", VAL=host.start_count())


def _add_clocks(pvs: Group) -> None:
    began, beats = clock.monotonic(), itertools.count()

    def time_of_day() -> str:
        return datetime.now().strftime(_TIME_FORMAT)

    pvs.add(Longin, "HEARTBEAT", "Counts up each second", read=lambda: next(beats), SCAN="1 second")
    pvs.add(Stringin, "TOD", "Time of day", read=time_of_day, **_FAST)
    pvs.add(Stringin, "STARTTOD", "Time of start", VAL=time_of_day())
    pvs.add(
        Stringin, "UPTIME", "Time since start", read=lambda: format_uptime(clock.monotonic() - began), **_FAST
    )
    # The operating system's clock is the only time source, so it never fails over or counts an error.
    pvs.add(Ai, "GTIM_TIME", "Seconds since 1990", read=lambda: pvs.db.now()[0], EGU="s", **_SLOW)
    for name, source in (("CUR", "OS Clock"), ("HI", "OS Clock"), ("EVT", "No Event Provider")):
        pvs.add(Stringin, f"GTIM_{name}_SRC", "Time source", VAL=source)
    errors = pvs.add(Longin, "GTIM_ERR_CNT", "Time source errors", VAL=0)
    pvs.add(
        Bo,
        "GTIM_RESET",
        "Clear the error count",
        states=("Reset", "Reset"),
        VAL=0,
        write=lambda _: errors.set(0),
    )


def _add_resources(ioc: Ioc, pvs: Group) -> None:
    process, cores = psutil.Process(), os.cpu_count() or 1
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    percent: dict[str, Any] = {"EGU": "%", "PREC": 1, "HOPR": 100, "archive": True, **_SLOW}
    pvs.add(Longin, "CPU_CNT", "Processors", VAL=cores)
    load = pvs.add(
        Ai,
        "IOC_CPU_LOAD",
        "This IOC, of all processors",
        read=lambda: process.cpu_percent() / cores,
        **percent,
    )
    ioc.alias(load, pvs.prefix + "LOAD")
    pvs.add(Ai, "SYS_CPU_LOAD", "The host's processors", read=psutil.cpu_percent, **percent)
    size: dict[str, Any] = {"EGU": "byte", **_SLOW}
    pvs.add(Ai, "MEM_USED", "Resident memory", read=lambda: process.memory_info().rss, archive=True, **size)
    pvs.add(Ai, "MEM_FREE", "The host's free memory", read=lambda: psutil.virtual_memory().available, **size)
    pvs.add(Ai, "MEM_MAX", "The host's memory", VAL=psutil.virtual_memory().total, EGU="byte")
    pvs.add(Ai, "FD_MAX", "Most open files", VAL=most_files)
    pvs.add(Ai, "FD_CNT", "Open files", read=process.num_fds, **_SLOW)
    pvs.add(
        Ai, "FD_FREE", "Files that may yet be opened", read=lambda: most_files - process.num_fds(), **_SLOW
    )
