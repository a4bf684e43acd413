"""What the benchmarks of the whole facility share."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Final

import psutil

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
