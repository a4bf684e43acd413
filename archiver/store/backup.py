"""Copying an archive while it is being written."""

import contextlib
import sqlite3
from pathlib import Path

from archiver.errors import StoreError
from archiver.store import archive_folder, open_store
from archiver.store.choice import SQLITE, last_used
from archiver.store.location import Location


def back_up(data: Path, destination: Path, url: str = "") -> list[Path]:
    """Make `destination` a data folder with a snapshot of each database in the archive's folder."""
    if url != SQLITE and (location := Location.parse(url) if url else last_used(data)[0]):
        raise StoreError(
            f"the archive of {data} is in {location}: back it up with ClickHouse's own tools,"
            f" or copy the folder's earlier SQLite files with --store {SQLITE}"
        )
    open_store(data).close()
    sources = sorted(archive_folder(data).glob("*.sqlite"))
    copies = [archive_folder(destination) / source.name for source in sources]
    for copy in copies:
        if copy.exists():
            raise StoreError(f"{copy} exists already: choose another folder")
    for source, copy in zip(sources, copies, strict=True):
        try:
            _copy(source, copy)
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"cannot copy {source} to {copy}: {error}") from None
    return copies


def _copy(source: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    partial = copy.with_suffix(".partial")
    partial.unlink(missing_ok=True)
    try:
        with (
            contextlib.closing(sqlite3.connect(source, timeout=20)) as reader,
            contextlib.closing(sqlite3.connect(partial)) as writer,
        ):
            reader.backup(writer)  # in one step, and so from one snapshot
        partial.rename(copy)
    finally:
        partial.unlink(missing_ok=True)
