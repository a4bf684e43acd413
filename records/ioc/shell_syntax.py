"""The lines of an IOC shell script."""

import re

from records.core.errors import DatabaseError

_PIECE = re.compile(r"""("[^"]*"|'[^']*')|\\(.)|([\s(),]+)|(<|\d?>>?)|(.)""")
_DOUBLE_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*+"')


def split(line: str) -> list[str]:
    """The command and its arguments. Commas and brackets are spaces, "<" is a word, "> file" is dropped."""
    words: list[str] = []
    word: str | None = None
    position = 0
    while position < len(line):
        if quoted := _DOUBLE_QUOTED.match(line, position):
            word, position = (word or "") + quoted[0][1:-1].replace('\\"', '"'), quoted.end()
            continue
        found = _PIECE.match(line, position)
        assert found is not None
        string, escaped, gap, redirection, char = found.groups()
        position = found.end()
        if char in ('"', "'"):
            raise DatabaseError("a closing quote is missing")
        if char == "#" and word is None:
            break
        if gap is None and redirection is None:
            word = (word or "") + (string[1:-1] if string else escaped or char)
            continue
        words += [] if word is None else [word]
        word = None
        if redirection == "<":
            words.append("<")
        elif redirection:
            break
    return words if word is None else [*words, word]
