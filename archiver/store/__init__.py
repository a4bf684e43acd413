"""Where samples and the list of PVs are kept. Everything else in the archiver sees only `Store`."""

from pathlib import Path
from typing import Literal

from archiver.store.interface import Store
from archiver.store.sqlite import SqliteStore

__all__ = ["Store", "archive_folder", "open_store"]


def archive_folder(data: Path) -> Path:
    """The archiver's part of a data folder."""
    return data / "archive"


def open_store(data: Path, mode: Literal["read", "write", "serve"] = "read") -> Store:
    """Any number of processes may read or write at once, but only one may serve.

    A missing archive is created unless the mode is "read".
    """
    return SqliteStore(archive_folder(data), mode)
