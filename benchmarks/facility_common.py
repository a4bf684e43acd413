"""What the benchmarks that run a facility share."""

import asyncio
import contextlib
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Final

import psutil

from benchmarks.harness import cpu_seconds
from iocsuite.testing import PrivateFacility

SHOT_RATE: Final = 60
MEMORY_LIMIT_MB: Final = 1500


@contextlib.contextmanager
def data_folder(chosen: Path | None) -> Iterator[Path]:
    """The one that was chosen, which must be new and is kept, or else a temporary one."""
    if chosen is None:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    elif chosen.exists():
        raise SystemExit(f"{chosen} exists; name a new folder")
    else:
        yield chosen


@contextlib.contextmanager
def private_facility(only: str, file_text: str | None = None) -> Iterator[PrivateFacility]:
    """A running facility with a temporary data folder."""
    with data_folder(None) as folder:
        file = None
        if file_text is not None:
            (file := folder / "facility.toml").write_text(file_text, "utf-8")
        with PrivateFacility(folder / "data", only, file) as facility:
            yield facility


async def cpu_percent(running: Mapping[str, psutil.Process], seconds: float) -> dict[str, float]:
    """Each process's share of a core over the next so many seconds."""
    before, began = {name: cpu_seconds(process) for name, process in running.items()}, time.monotonic()
    await asyncio.sleep(seconds)
    elapsed = time.monotonic() - began
    return {name: 100 * (cpu_seconds(process) - before[name]) / elapsed for name, process in running.items()}


def processes(facility: PrivateFacility) -> dict[str, psutil.Process]:
    """Those that run now, by name. Nothing but the supervisor and its own children can be among them."""
    found = {"supervisor": psutil.Process(facility.process.pid)}
    for name, row in facility.status().items():
        with contextlib.suppress(psutil.NoSuchProcess):
            if row["pid"] and (process := psutil.Process(row["pid"])).ppid() == facility.process.pid:
                found[name] = process
    return found


def archived_pvs(facility: PrivateFacility) -> list[str]:
    return (facility.data / "archive-pvs.txt").read_text("utf-8").split()


def heartbeat(process: str) -> str:
    return f"IOC:{'SIM' if process == 'simulator' else process.upper()}:HEARTBEAT"
