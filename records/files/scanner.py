"""What the parsers of .db, .substitutions and .acf files share: words, punctuation and comments."""

import re
from collections.abc import Callable
from typing import Final

from records.core.errors import DatabaseError
from records.files.macros import check_expanded
from records.files.text import QUOTED, FileError, Place

GAP: Final = r"(?:\s++|#[^\n]*+)*+"
_WORD = re.compile(r"[\w\-+:.\[\]<>;]+")
_GAP = re.compile(GAP)
_QUOTED = re.compile(QUOTED)
_NEXT = re.compile(r"[\w:.+-]{1,40}|[^\n]{1,20}")


class Scanner:
    """Reads a text token by token, and names the place of each syntax error."""

    def __init__(self, text: str, place: Callable[[int], Place], bare_word: re.Pattern[str] = _WORD) -> None:
        self.text = text
        self.position = 0
        self.place = place
        self._bare_word = bare_word

    def peek(self) -> str:
        """The next character that counts, or "" at the end."""
        self.position = _GAP.match(self.text, self.position).end()  # type: ignore[union-attr]
        return self.text[self.position : self.position + 1]

    def accept(self, char: str) -> bool:
        found = self.peek() == char
        self.position += found
        return found

    def expect(self, char: str) -> None:
        if not self.accept(char):
            raise self.unexpected(f"'{char}'")

    def match(self, pattern: re.Pattern[str]) -> str | None:
        self.peek()
        found = pattern.match(self.text, self.position)
        if found is None:
            return None
        self.position = found.end()
        return found[0]

    def word(self, what: str) -> str:
        """A bare word, or what stands between double quotes."""
        if (quoted := self.match(_QUOTED)) is not None:
            return quoted[1:-1]
        if (bare := self.match(self._bare_word)) is not None:
            return bare
        raise self.unexpected(what)

    def keyword(self, *allowed: str) -> str:
        self.peek()
        start = self.position
        word = self.match(self._bare_word)
        if word is None or word not in allowed:
            self.position = start
            raise self.unexpected(" or ".join(filter(None, (", ".join(allowed[:-1]), allowed[-1]))))
        return word

    def error(self, cause: object) -> FileError:
        return self.place(min(self.position, len(self.text.rstrip()))).error(cause)

    def unexpected(self, what: str) -> FileError:
        char = self.peek()
        if not char:
            return self.error(f"expected {what}, but the file ends")
        if char == '"' and not _QUOTED.match(self.text, self.position):
            return self.error("a closing quote is missing")
        if char in "“”„‘’":
            return self.error(f"expected {what}, found the curly quote {char}: type a plain one")
        if char == "$":
            try:
                check_expanded(self.text[self.position : self.position + 100].partition("\n")[0])
            except DatabaseError as error:
                return self.error(error)
        found = _NEXT.match(self.text, self.position)[0]  # type: ignore[index]
        return self.error(f"expected {what}, found {found!r}")


def places_in(text: str, start: Place) -> Callable[[int], Place]:
    """Gives the place of a position in `text`. It is quick while positions go forward."""
    last, line = 0, start.line

    def place(position: int) -> Place:
        nonlocal last, line
        line += text.count("\n", last, position) - text.count("\n", position, last)
        last = position
        return start._replace(line=line)

    return place
