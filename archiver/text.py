"""Text that people, editors and IOCs have written, and numbers as Java spells them."""

from pathlib import Path
from typing import Final

from archiver.errors import ArchiverError
from records.files.decoding import TextError, read_file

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
        return read_file(path, MAX_TEXT_FILE, latin=lenient)
    except TextError as error:
        raise ArchiverError(str(error)) from None
