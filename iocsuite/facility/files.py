"""Small files that must never be seen half written."""

import json
import os
from pathlib import Path
from typing import Any

from iocsuite.userio.errors import UserError


def write_json(path: Path, version: int, content: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8") as file:
        json.dump({"version": version, **content}, file, indent=1)
    draft.replace(path)


def read_json(path: Path, version: int, **required: type) -> dict[str, Any] | None:
    """What `write_json` wrote, or None if there is no such file. Keywords give the types of keys that it must have."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, RecursionError) as error:
        raise UserError(f"{path}: cannot be read ({error}); move it away to start afresh") from None
    if not isinstance(content, dict) or content.pop("version", None) != version:
        raise UserError(f"{path}: expected format version {version}; was it written by a newer iocsuite?")
    for key, kind in required.items():
        if not isinstance(content.get(key), kind):
            raise UserError(f"{path}: {key} is missing or damaged; move the file away to start afresh")
    return content
