"""A .sav file and its backup on disk."""

import logging
import os
import shutil
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from records.autosave import sav
from records.core.atomic import write_atomically
from records.core.convert import encode
from records.core.errors import DatabaseError
from records.files.text import read_text

log = logging.getLogger(__name__)


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def read(path: Path, report: Callable[[str], object] = lambda text: None) -> tuple[Path, list[sav.Saved]]:
    """The first sound file of NAME.sav, NAME.savB and synApps' NAME.sav0 to 9, newest first."""
    numbered = [each for digit in "0123456789" if os.path.exists(each := _beside(path, digit))]
    damaged = False
    for candidate in (path, _beside(path, "B"), *sorted(numbered, key=os.path.getmtime, reverse=True)):
        if not os.path.exists(candidate):
            continue
        if not (candidate.is_file() and os.access(candidate, os.R_OK)):
            raise DatabaseError(f"cannot read {candidate}: it is not a readable file")
        try:
            entries = sav.parse(read_text(candidate))
        except ValueError as error:
            damaged = True
            text = f"{candidate} is damaged ({error}): kept as {keep_copy(candidate, '_RBAD_')}"
            log.error("%s", text)
            report(text)
            continue
        if candidate != path:
            log.warning("restoring from the backup %s", candidate)
        return candidate, entries
    if damaged:
        log.error("%s has no sound backup: nothing is restored", path)
    return path, []


def keep_copy(path: Path, mark: str) -> Path:
    """Copy a file that holds something which the next save would overwrite."""
    copy = _beside(path, mark + sav.timestamp(datetime.now()))
    try:
        shutil.copyfile(path, copy)
    except OSError as error:
        raise DatabaseError(f"cannot copy {path} to {copy}: {error.strerror}") from None
    return copy


def write(path: Path, text: str) -> None:
    """Replace the file, then its backup. After a crash at any point both are whole. Raises OSError."""
    for target in (path, _beside(path, "B")):
        write_atomically(target, encode(text))
