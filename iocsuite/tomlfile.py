"""Reading the TOML files that users write."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any, Final

from iocsuite.errors import UserError

MAX_BYTES: Final = 1 << 20


def read_text(path: Path, kind: str, fallback: str | None = None) -> str:
    """`kind` is what to call such a file in a message, and `fallback` its encoding if not Unicode. Raises UserError."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise UserError(f"{path}: {kind} may have at most {MAX_BYTES} bytes")
    try:
        text = data.decode(
            "utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeDecodeError as error:
        if fallback is None:
            line = error.object[: error.start].count(b"\n") + 1
            raise UserError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
        text = data.decode(fallback, "replace")
    return re.sub("\r\n?", "\n", text)


def read_toml(path: Path, kind: str, fallback: str | None = None) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, kind, fallback))
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None
    except RecursionError:
        raise UserError(f"{path}: arrays or tables are nested too deeply") from None
