"""Users' text files, in the encodings in which editors and spreadsheets save them."""

import codecs
import contextlib
import logging
import os
from typing import Final

log = logging.getLogger(__name__)

StrPath = str | os.PathLike[str]

_MB: Final = 1 << 20
_MARKS: Final = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


class TextError(ValueError):
    """A file cannot be read as text. The message starts with its name."""


def read_file(path: StrPath, most: int, *, latin: bool = False) -> str:
    """See `decode_file`."""
    data = bytearray()
    try:
        with open(path, "rb") as file:
            while len(data) <= most and (piece := file.read(_MB)):
                data += piece
    except OSError as error:
        raise TextError(f"{path}: {error.strerror}") from None
    return decode_file(data, path, most, latin=latin)


def decode_file(data: bytes | bytearray, name: StrPath, most: int, *, latin: bool = False) -> str:
    """UTF-8, UTF-16 or UTF-32 of at most `most` bytes, as text with plain line ends. Raises TextError.

    With `latin`, a line that is not UTF-8 is taken for Windows Latin-1.
    """
    if len(data) > most:
        raise TextError(f"{name}: too large; such a file may have at most {most / _MB:g} MB")
    try:
        encoding = _wide_encoding(data)
        text = data.decode() if encoding is None else data.decode(encoding, "replace")
    except UnicodeDecodeError as error:
        if not latin:
            line = data.count(b"\n", 0, error.start) + 1
            raise TextError(f"{name}: line {line} is not UTF-8; save the file as UTF-8") from None
        log.info("%s is not UTF-8, and is read as Latin-1", name)
        text = "".join(map(_decode_line, data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")  # joined files have several marks; DOS ends with ^Z


def _wide_encoding(data: bytes | bytearray) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) > 3 and (data[0] == data[2] == 0) != (data[1] == data[3] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None


def _decode_line(line: bytes | bytearray) -> str:
    for encoding in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            return line.decode(encoding)
    return line.decode("latin-1")
