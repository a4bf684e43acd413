"""Where samples and the list of PVs are kept. Everything else in the archiver sees only `Store`."""

from pathlib import Path
from typing import Literal

from archiver.store.interface import Store
from archiver.store.location import Location, Part
from archiver.store.sqlite import SqliteStore

__all__ = ["Store", "archive_folder", "open_store"]


def archive_folder(data: Path) -> Path:
    """The archiver's part of a data folder."""
    return data / "archive"


def open_store(
    data: Path, mode: Literal["read", "write", "serve"] = "read", url: str = "", part: str = "1/1"
) -> Store:
    """Any number of processes may read or write at once, but only one may serve.

    A missing archive is created unless the mode is "read". With `url` it is in ClickHouse, and one
    process may serve for each data folder, recording its `part` of the PVs.
    """
    if url:
        from archiver.store.clickhouse.store import ClickHouseStore

        return ClickHouseStore(Location.parse(url), archive_folder(data), mode, Part.parse(part))
    return SqliteStore(archive_folder(data), mode)
