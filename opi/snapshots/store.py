"""Snapshots on disk: a JSON file for each, in one folder."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Final, NamedTuple

from pydantic import TypeAdapter, ValidationError

from opi.snapshots.model import Entry, Snapshot, SnapshotError, check_name
from records.core.atomic import write_atomically

MAX_BYTES: Final = 32 << 20
_VERSION: Final = 1
_SUFFIX: Final = ".json"
_SNAPSHOT: Final = TypeAdapter(Snapshot)


class Summary(NamedTuple):
    """A snapshot's row in a listing. `problem` says why its file cannot be read."""

    name: str
    created: datetime
    author: str
    comment: str
    size: int  # PVs with a value
    problem: str = ""  # why the file cannot be loaded
    missing: int = 0  # PVs that could not be read when it was saved


class Store:
    """Saves, loads and lists the snapshots in one folder.

    The folder is made at the first save. Methods block on the disk, and raise SnapshotError.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def __contains__(self, name: str) -> bool:
        return self._path(name).exists()

    def save(self, snapshot: Snapshot, *, replace: bool = False) -> Path:
        """The file appears whole or not at all. An existing snapshot is kept, unless `replace`."""
        path, data = self._path(snapshot.name), _encode(snapshot)
        if len(data) > MAX_BYTES:
            raise SnapshotError(f"{snapshot.name}: a snapshot may have at most {MAX_BYTES} bytes")
        try:
            write_atomically(path, data, replace=replace)
        except OSError as error:
            if isinstance(error, FileExistsError) and path.exists():
                raise SnapshotError(f"there is already a snapshot named {snapshot.name}") from None
            raise SnapshotError(f"{path}: {error.strerror}") from None
        return path

    def load(self, name: str) -> Snapshot:
        path = self._path(name)
        try:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except FileNotFoundError:
            raise self._absent(name) from None
        except OSError as error:
            raise SnapshotError(f"{path}: {error.strerror}") from None
        try:
            return _decode(data, name)
        except ValueError as error:
            raise SnapshotError(f"{path}: {error}") from None

    def delete(self, name: str) -> None:
        try:
            self._path(name).unlink()
        except FileNotFoundError:
            raise self._absent(name) from None
        except OSError as error:
            raise SnapshotError(f"{self._path(name)}: {error.strerror}") from None

    def list(self) -> list[Summary]:
        """Newest first. A damaged file is listed too, with its `problem`."""
        summaries = [self._summary(path.stem) for path in self.folder.glob(f"[!.]*{_SUFFIX}")]
        return sorted(summaries, key=lambda summary: summary.created, reverse=True)

    def _summary(self, name: str) -> Summary:
        try:
            found = self.load(name)
        except SnapshotError as error:
            return Summary(name, datetime.fromtimestamp(0, UTC), "", "", 0, str(error))
        return Summary(
            name, found.created, found.author, found.comment, len(found.entries), "", len(found.missing)
        )

    def _path(self, name: str) -> Path:
        return self.folder / f"{check_name(name)}{_SUFFIX}"

    def _absent(self, name: str) -> SnapshotError:
        return SnapshotError(f"there is no snapshot named {name} in {self.folder}")


def _encode(snapshot: Snapshot) -> bytes:
    """A line for each PV, so that the files suit diff and version control."""
    head = {
        "version": _VERSION,
        "created": snapshot.created.isoformat(),
        "author": snapshot.author,
        "comment": snapshot.comment,
        "missing": dict(snapshot.missing),
    }
    lines = (f"{json.dumps(pv)}: {json.dumps(_fields(entry))}" for pv, entry in snapshot.entries.items())
    return (json.dumps(head)[:-1] + ', "entries": {\n' + ",\n".join(lines) + "\n}}\n").encode()


def _fields(entry: Entry) -> dict[str, object]:
    return {key: value for key, value in vars(entry).items() if key != "single" or value}


def _decode(data: bytes, name: str) -> Snapshot:
    """The name is the file's, so that renaming one renames the other. Raises ValueError."""
    if len(data) > MAX_BYTES:
        raise ValueError(f"a snapshot may have at most {MAX_BYTES} bytes")
    try:
        content = json.loads(data)
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    if not isinstance(content, dict) or content.get("version") != _VERSION:
        raise ValueError(f"expected format version {_VERSION}; was it written by a newer iocsuite?")
    try:
        snapshot = _SNAPSHOT.validate_python({**content, "name": name})
    except ValidationError as error:
        problem = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, problem['loc'][:3]))}: {problem['msg']}") from None
    if snapshot.created.tzinfo is None:
        raise ValueError("created: expected a time zone")
    return snapshot
