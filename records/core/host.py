"""What a process knows of how, and by whom, it was started."""

import getpass
import os
from typing import Final

START_COUNT_VARIABLE: Final = "IOCSUITE_START_COUNT"  # set by the supervisor


def start_count() -> int:
    starts = os.environ.get(START_COUNT_VARIABLE, "")
    return int(starts) if starts.isdecimal() else 1


def user_name() -> str:
    """Empty for an account that has no name, as in some containers."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return ""


def release() -> str:
    """Such as "iocsuite 1.0". A checkout that is not installed has no number."""
    from importlib import metadata  # here, since it is slow to import

    try:
        return f"iocsuite {metadata.version('iocsuite')}"
    except metadata.PackageNotFoundError:
        return "iocsuite"
