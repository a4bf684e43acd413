"""PV names and globs."""

import fnmatch
import re
from typing import Final

from archiver.errors import BadRequest

MAX_NAME: Final = 255
_ILLEGAL: Final = re.compile(r"""[^!-~]|[*?(),"'`\\]""")


def normalize(name: str) -> str:
    """The name without a protocol or `.VAL`."""
    return name.strip().removeprefix("ca://").removeprefix("pva://").removesuffix(".VAL")


def checked(name: str) -> str:
    """The normalized name, if it is one that can be archived."""
    name = normalize(name)
    if not name:
        raise BadRequest("a PV name is empty")
    if len(name) > MAX_NAME:
        raise BadRequest(f"the PV name {name[:40]!r}... is longer than {MAX_NAME} characters")
    if illegal := _ILLEGAL.search(name):
        raise BadRequest(f"{name!r} is not a PV name: it contains {illegal[0]!r}")
    return name


def is_glob(text: str) -> bool:
    return "*" in text or "?" in text


def glob_pattern(glob: str) -> str:
    """A regular expression for a glob. Only `*` and `?` are special, since PV names may hold brackets."""
    return fnmatch.translate(glob.replace("[", "[[]"))
