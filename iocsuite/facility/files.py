"""Small files that must never be seen half written."""

import json
import logging
from pathlib import Path
from typing import Any

from iocsuite.userio.errors import UserError
from records.core.atomic import set_aside, write_atomically

log = logging.getLogger(__name__)


class DamagedFile(UserError):
    """A file cannot be understood, and it is not for being of a later format."""


def write_json(path: Path, version: int, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps({"version": version, **content}, indent=1).encode(), mode=0o600)


def read_json(path: Path, version: int, **required: type) -> dict[str, Any] | None:
    """What `write_json` wrote, or None if there is no such file. Keywords give the types of keys that it must have."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, RecursionError) as error:
        raise DamagedFile(f"{path}: cannot be read ({error}); move it away to start afresh") from None
    if not isinstance(content, dict) or "version" not in content:
        raise DamagedFile(f"{path}: has no format version; move it away to start afresh")
    if content.pop("version", None) != version:
        raise UserError(f"{path}: expected format version {version}; was it written by a newer iocsuite?")
    for key, kind in required.items():
        if not isinstance(content.get(key), kind):
            raise DamagedFile(f"{path}: {key} is missing or damaged; move the file away to start afresh")
    return content


def read_or_set_aside(path: Path, version: int, **required: type) -> dict[str, Any] | None:
    """As `read_json`, for a file that the facility can start without. A damaged one is renamed, with a warning."""
    try:
        return read_json(path, version, **required)
    except DamagedFile as error:
        log.warning("%s; it is kept as %s", str(error).rpartition(";")[0], set_aside(path, "damaged").name)
        return None
