"""Reading the TOML files that users write."""

import tomllib
from pathlib import Path
from typing import Any, Final

from iocsuite.userio.errors import UserError
from records.files.decoding import TextError, read_file

MAX_BYTES: Final = 1 << 20


def read_text(path: Path, *, latin: bool = False) -> str:
    """Raises UserError."""
    try:
        return read_file(path, MAX_BYTES, latin=latin)
    except TextError as error:
        raise UserError(str(error)) from None


def read_toml(path: Path, *, latin: bool = False) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, latin=latin))
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None
    except RecursionError:
        raise UserError(f"{path}: arrays or tables are nested too deeply") from None
