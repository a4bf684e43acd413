"""Writing a file so that a crash or a power cut leaves either the old content or the new."""

import contextlib
import itertools
import os
import threading
from pathlib import Path


def write_atomically(path: Path, content: bytes, *, mode: int = 0o666, replace: bool = True) -> None:
    """The content and its name are on the disk when this returns. Makes the folder if need be.

    Raises OSError; without `replace`, that is FileExistsError if the file exists.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    # Hidden, and of this thread alone. Its name is short whatever the file's, so that it cannot be too long.
    draft = path.with_name(f".{os.getpid()}-{threading.get_native_id()}.tmp")
    try:
        draft.unlink(missing_ok=True)
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if replace else os.link)(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    _sync_folder(path.parent)


def set_aside(path: Path, mark: str) -> Path:
    """Rename a file that cannot be used to NAME.MARK-1, or the next such name that is free. Raises OSError."""
    names = (path.with_name(f"{path.name}.{mark}-{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
