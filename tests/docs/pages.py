"""The manual's pages, and the fenced blocks in them."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

FENCE = re.compile(r"^( *)(```+|~~~+)(.*)\n((?:.*\n)*?) *\2 *$", re.MULTILINE)


class Block(NamedTuple):
    page: str
    line: int
    language: str
    text: str


class Step(NamedTuple):
    command: str  # with its comment
    shown: str = ""  # as its output


def blocks(page):
    text = page.read_text()
    return [
        Block(
            page.name,
            text.count("\n", 0, match.start()) + 1,
            match[3].strip(),
            re.sub(f"(?m)^{match[1]}", "", match[4]),
        )
        for match in FENCE.finditer(text)
    ]


def prose(page):
    return FENCE.sub("", page.read_text())


def steps(language, text):
    """In "sh" each line is a command. In "console" a command follows "$ ", and its output follows it."""
    text = text.replace("\\\n", " ")
    if language == "sh":
        return [Step(line) for line in text.splitlines() if line.strip() and not line.startswith("#")]
    before, *pieces = re.split(r"^\$ ", text, flags=re.MULTILINE)
    assert not before, f"expected a $ before {before!r}"
    return [Step(*piece.partition("\n")[::2]) for piece in pieces]
