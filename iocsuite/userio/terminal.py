"""Printing for a person at a terminal."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from typing import Final

# What would steer a terminal, and what XML 1.0 cannot hold even when escaped.
_UNPRINTABLE: Final = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def say(text: str) -> None:
    """For work that must go on when its terminal or pipe has gone."""
    with contextlib.suppress(OSError):
        print(text, flush=True)


def printable(text: str) -> str:
    """Text from a file or a PV, with its control characters spelt out. Line breaks and tabs stay."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def one_line(text: str) -> str:
    return printable(re.sub(r"[\t\r\n]", " ", text))


def print_table(rows: Iterable[Sequence[str]]) -> None:
    lines = [list(map(one_line, cells)) for cells in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for cells in lines:
        print("  ".join(map(str.ljust, cells, widths)).rstrip())
