"""Text that people, editors and IOCs have written, and numbers as Java spells them."""

import codecs
from pathlib import Path
from typing import Final

from archiver.errors import ArchiverError

MAX_TEXT_FILE: Final = 256 << 20
NOT_FINITE: Final = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


def java_double(number: float) -> str:
    """A spelling that Java's parser accepts, as Phoebus needs."""
    text = repr(float(number))
    return NOT_FINITE.get(text, text)


def decode(data: bytes) -> str:
    """UTF-8, or else Latin-1, in which older IOCs spell units such as µA."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def read_text(path: Path, lenient: bool = False) -> str:
    """A whole file with plain newlines, in UTF-8 or the encoding that its byte-order mark names.

    Where only ASCII matters, `lenient` lets other code pages pass as Latin-1.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_FILE + 1)
    except OSError as error:
        raise ArchiverError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_TEXT_FILE:
        raise ArchiverError(f"{path}: larger than {MAX_TEXT_FILE >> 20} MB")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", errors="replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = decode(data) if lenient else data.decode()
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise ArchiverError(f"{path}: line {line} is not UTF-8 text") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
