"""Whether a facility is running in a data folder."""

from pathlib import Path
from typing import Final

import psutil

from iocsuite.facility.site import Site

LOCK: Final = "supervisor.lock"


def supervisor_pid(data: Path) -> int | None:
    """The supervisor that is running in a data folder."""
    try:
        pid, created = (data / LOCK).read_text().split()
        process = psutil.Process(int(pid))
        alive = abs(process.create_time() - float(created)) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except (OSError, ValueError, psutil.Error):
        return None
    return int(pid) if alive else None


def site_running_in(data: Path) -> Site | None:
    """The facility that runs in a data folder, with just the subsystems that were started."""
    return None if supervisor_pid(data) is None else Site.last_started(data, listing=True)
