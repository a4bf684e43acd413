"""The grammar of .db files, after macros and includes."""

import re
from collections.abc import Iterator
from typing import Literal

from records.files.scanner import GAP, Scanner
from records.files.source import Source
from records.files.text import QUOTED, SINGLE_QUOTED, unescape
from records.links.syntax import MAX_JSON_DEPTH

# A kind, a position in the text, and two arguments. "field", "info" and "own alias" belong to the last
# "record"; the second argument of "breaktable" is its numbers, with spaces between.
Statement = tuple[Literal["record", "field", "info", "own alias", "alias", "breaktable"], int, str, str]


_STRING = re.compile(f"{QUOTED}|{SINGLE_QUOTED}")
_BARE_VALUE = re.compile(r"""[^"'“”„‘’(){},#$\n]+""")
_JSON_TOKEN = re.compile(rf"{QUOTED}|{SINGLE_QUOTED}|[\w\-+.]+|[:,\[\]{{}}]")
_JSON_LITERAL = re.compile(
    r"null|true|false|NaN|[-+]?(Infinity|0[xX][0-9a-fA-F]+|([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)"
)
# Nearly every statement has one of these two forms, and one match is much faster than six.
_PLAIN_RECORD = re.compile(GAP + r'(record) ?\( ?(\w+) ?, *"([^"\\\n]*)" ?\)\s*+\{')
_PLAIN_FIELD = re.compile(GAP + r'(?:field ?\( ?(\w+) *, *(?:"([^"\\\n]*)"|([\w.+-]+)) ?\)|\})')


def parse(source: Source) -> Iterator[Statement]:
    """Raises DatabaseError."""
    scanner = Scanner(source.text, source.place)
    while True:
        if plain := _PLAIN_RECORD.match(source.text, scanner.position):
            yield "record", plain.start(1), plain[2], plain[3]
            scanner.position = plain.end()
            yield from _body(scanner)
            continue
        if not scanner.peek():
            return
        start = scanner.position
        if source.text.startswith("grecord", start):
            scanner.position += 1
        keyword = scanner.keyword("record", "alias", "breaktable", "include")
        if keyword == "record":
            yield "record", start, *_pair(scanner, "a record type", "a record name")
            if scanner.accept("{"):
                yield from _body(scanner)
        elif keyword == "alias":
            yield "alias", start, *_pair(scanner, "a record name", "an alias")
        elif keyword == "breaktable":
            yield "breaktable", start, _single(scanner, "a table name"), _numbers(scanner)
        else:
            raise scanner.error("include needs a file name on the same line")


def _body(scanner: Scanner) -> Iterator[Statement]:
    text, match = scanner.text, _PLAIN_FIELD.match
    while True:
        if plain := match(text, scanner.position):
            scanner.position = plain.end()
            name, quoted, bare = plain.groups()
            if name is None:
                return
            yield "field", plain.start(1), name, bare or quoted
            continue
        keyword = scanner.keyword("field", "info", "alias", "'}'")
        start = scanner.position
        if keyword == "alias":
            yield "own alias", start, _single(scanner, "an alias"), ""
            continue
        scanner.expect("(")
        name = scanner.word("a name")
        scanner.expect(",")
        value = _value(scanner)
        scanner.expect(")")
        yield "field" if keyword == "field" else "info", start, name, value


def _single(scanner: Scanner, what: str) -> str:
    scanner.expect("(")
    word = scanner.word(what)
    scanner.expect(")")
    return word


def _pair(scanner: Scanner, first: str, second: str) -> tuple[str, str]:
    scanner.expect("(")
    one = scanner.word(first)
    scanner.expect(",")
    other = scanner.word(second)
    scanner.expect(")")
    return one, other


def _numbers(scanner: Scanner) -> str:
    scanner.expect("{")
    words = []
    while not scanner.accept("}"):
        words.append(scanner.word("a number or '}'"))
        scanner.accept(",")
    return " ".join(words)


def _value(scanner: Scanner) -> str:
    if scanner.peek() in ("[", "{"):
        return _json(scanner)
    if (string := scanner.match(_STRING)) is not None:
        return unescape(string[1:-1])
    if (bare := scanner.match(_BARE_VALUE)) is not None:
        return bare.strip()
    raise scanner.unexpected("a value")


def _json(scanner: Scanner) -> str:
    """An array or object as base keeps it: without spaces or comments, and with bare values quoted."""
    tokens: list[str] = []
    closers: list[str] = []
    while closers or not tokens:
        token = scanner.match(_JSON_TOKEN)
        if token is None:
            raise scanner.unexpected(f"JSON or '{closers[-1]}'")
        if token in "[{":
            closers.append("]" if token == "[" else "}")
            if len(closers) > MAX_JSON_DEPTH:
                raise scanner.error(f"JSON is nested more than {MAX_JSON_DEPTH} deep")
        elif token in "]}":
            if token != (closer := closers.pop()):
                raise scanner.error(f"expected '{closer}', found '{token}'")
            if token == "}" and tokens[-1] == ",":
                tokens.pop()
        elif token not in ":,":
            if tokens[-1] not in "[{:,":
                raise scanner.error(f"a comma is missing before {token[:40]}")
            is_key = scanner.peek() == ":" and token.isidentifier()
            if token[0] not in "\"'" and not is_key and not _JSON_LITERAL.fullmatch(token):
                token = f'"{token}"'
        tokens.append(token)
    return "".join(tokens)
