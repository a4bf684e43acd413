"""Which store a data folder's archiver last used, so that the commands which read the folder use it too."""

import json
import logging
import os
from pathlib import Path
from typing import Final

from archiver.errors import BadRequest, StoreError
from archiver.store import archive_folder
from archiver.store.clickhouse.spool import SPOOL_FOLDER
from archiver.store.location import PASSWORD_VARIABLE, Location
from archiver.store.sqlite import FILE_NAME
from records.core.atomic import write_atomically

SQLITE: Final = "sqlite"  # in place of an address: the data folder's own files, whatever was last used
_NOTE: Final = "store.json"
_VERSION: Final = 1

log = logging.getLogger("archiver")


def remember(data: Path, url: str) -> None:
    """The note has no password, and without it the store is SQLite. Raises StoreError."""
    path = archive_folder(data) / _NOTE
    try:
        if url:
            location = Location.parse(url)
            needs_password = bool(location.password or os.environ.get(PASSWORD_VARIABLE))
            _write(path, {"version": _VERSION, "store": str(location), "needs_password": needs_password})
        elif path.exists():
            log.warning("this folder's archiver last used ClickHouse, and now uses SQLite")
            path.unlink()
    except OSError as error:
        raise StoreError(f"cannot write {path}: {error.strerror}") from None


def chosen(data: Path, url: str = "") -> str:
    """The address that a command is to use, given that of its options. It is empty for SQLite."""
    if url:
        return "" if url == SQLITE else url
    location, needs_password = last_used(data)
    if needs_password and not os.environ.get(PASSWORD_VARIABLE):
        raise StoreError(f"the archive of {data} is in {location}: put its password in {PASSWORD_VARIABLE}")
    return str(location or "")


def last_used(data: Path) -> tuple[Location | None, bool]:
    """With whether it needs a password."""
    folder = archive_folder(data)
    try:
        note = json.loads((folder / _NOTE).read_bytes())
        if note["version"] != _VERSION:
            raise StoreError(f"{folder / _NOTE} is from a later release: upgrade iocsuite")
        return Location.parse(note["store"]), bool(note["needs_password"])
    except (FileNotFoundError, NotADirectoryError):
        if (folder / SPOOL_FOLDER).is_dir() and not (folder / FILE_NAME).exists():
            raise StoreError(
                f"the archive of {data} is in ClickHouse: give its address with --store"
            ) from None
        return None, False
    except OSError as error:
        raise StoreError(f"cannot read {folder / _NOTE}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, AttributeError, BadRequest):
        raise StoreError(f"{folder / _NOTE} is damaged: give --store, or start the archiver again") from None


def _write(path: Path, note: object) -> None:
    content = json.dumps(note).encode() + b"\n"
    if not path.exists() or path.read_bytes() != content:  # so that a restart needs no room on the disk
        write_atomically(path, content)
