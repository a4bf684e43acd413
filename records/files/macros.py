"""Macros as in base's macLib: $(NAME), ${NAME}, $(NAME=default), $($(INNER)) and $(NAME,LOCAL=value)."""

import re
from collections.abc import Mapping
from typing import Final

from records.core.errors import DatabaseError

MAX_DEPTH: Final = 40
MAX_REFERENCES: Final = 10_000  # followed for one line
MAX_LENGTH: Final = 1 << 20  # of one expanded line

_SIMPLE = re.compile(r"\$\((\w+)\)")
_SPECIAL = re.compile(r"""["'\\$=,)}]""")
_DEFINITION_PIECE = re.compile(r""""(?:[^"\\]|\\.)*+"?|'(?:[^'\\]|\\.)*+'?|\\.?|[=,]|[^"'\\=,]+""", re.DOTALL)
_LEFT_OVER = re.compile(r"\$[({]([^)}]{0,80})")


def parse_definitions(text: str) -> dict[str, str | None]:
    """The pairs of "A=1, B='x,y'". Values keep their quotes until used; a name alone undefines."""
    definitions: dict[str, str | None] = {}
    parts: list[list[str]] = [[]]
    for piece in (*_DEFINITION_PIECE.findall(text), ","):
        if piece == ",":
            name, *value = ("".join(part).strip() for part in parts)
            if name:
                definitions[name.strip("\"'")] = value[0] if value else None
            parts = [[]]
        elif piece == "=" and len(parts) == 1:
            parts.append([])
        else:
            parts[-1].append(piece)
    return definitions


def literal(value: str) -> str:
    """A definition that expands to exactly `value`."""
    return re.sub(r"""(["'\\$])""", r"\\\1", value)


def check_expanded(text: str) -> None:
    """Refuse text in which a reference is left."""
    if "$" in text and (found := _LEFT_OVER.search(text)):
        raise DatabaseError(f"macro {found[1]} is undefined, or is defined by itself")


class Macros:
    """A set of definitions. What cannot be expanded is left as $(NAME), for the reader to refuse."""

    def __init__(self, definitions: Mapping[str, str | None]) -> None:
        self.definitions = {name: value for name, value in definitions.items() if value is not None}
        self._active: set[str] = set()
        self._references = 0

    @classmethod
    def of(cls, macros: "str | Mapping[str, object] | Macros") -> "Macros":
        """From "A=1,B=2", or from a mapping whose values are taken literally."""
        if isinstance(macros, Macros):
            return macros
        if isinstance(macros, str):
            return cls(parse_definitions(macros))
        return cls({name: literal(str(value)) for name, value in macros.items()})

    def updated(self, definitions: Mapping[str, str | None]) -> "Macros":
        return Macros({**self.definitions, **definitions})

    def expand(self, line: str) -> str:
        """One line. Its own quotes and backslashes stay, and single quotes protect from expansion."""
        if "$" not in line:
            return line
        if "'" not in line and "\\" not in line and (plain := self._expand_plain(line)) is not None:
            return plain
        self._references = 0
        self._active.clear()
        return self._translate(line, 0, "", 0, self.definitions)[0]

    def _expand_plain(self, line: str) -> str | None:
        """The usual case, several times faster: bare names whose values need no further work."""
        pieces = _SIMPLE.split(line)
        if line.count("$") * 2 + 1 != len(pieces) or len(pieces) > 100:
            return None
        for index in range(1, len(pieces), 2):
            value = self.definitions.get(pieces[index])
            if value is None or len(value) > 1000 or _SPECIAL.search(value):
                return None
            pieces[index] = value
        return "".join(pieces)

    def _translate(
        self, text: str, at: int, stops: str, depth: int, scope: Mapping[str, str] | None
    ) -> tuple[str, int]:
        """Expand up to one of `stops`, and say where that is. Without a scope, only find the end."""
        out, quote = "", ""
        while found := _SPECIAL.search(text, at):
            out += text[at : found.start()]
            char, at = found[0], found.end()
            if char in stops:
                return out, at - 1
            if char in "\"'" and quote in ("", char):
                quote = "" if quote else char
                out += "" if depth else char
            elif char == "\\" and at < len(text):
                out += text[at] if depth else text[at - 1 : at + 1]
                at += 1
            elif char == "$" and quote != "'" and text[at : at + 1] in ("(", "{"):
                value, at = self._refer(text, at, depth + 1, scope)
                out += value
                if len(out) > MAX_LENGTH:
                    raise DatabaseError(f"macros expand to more than {MAX_LENGTH} characters")
            else:
                out += char
        return out + text[at:], len(text)

    def _refer(self, text: str, at: int, depth: int, scope: Mapping[str, str] | None) -> tuple[str, int]:
        """The value of the reference whose bracket is at `at`, and the position after it."""
        self._references += 1
        if depth > MAX_DEPTH:
            raise DatabaseError(f"macros are nested more than {MAX_DEPTH} deep")
        if self._references > MAX_REFERENCES:
            raise DatabaseError(f"a line needs more than {MAX_REFERENCES} macro expansions")
        stops = "=,)" if text[at] == "(" else "=,}"
        name, at = self._translate(text, at + 1, stops, depth, scope)
        default = None
        if text[at : at + 1] == "=":
            default = at + 1
            _, at = self._translate(text, default, stops[1:], depth, None)
        while text[at : at + 1] == ",":
            local, at = self._translate(text, at + 1, stops, depth, scope)
            if text[at : at + 1] == "=":
                value, at = self._translate(text, at + 1, stops[1:], depth, scope)
                scope = None if scope is None else {**scope, local: value}
        if scope is None:
            return "", at + 1
        if name in scope and name not in self._active:
            self._active.add(name)
            value = self._translate(scope[name], 0, "", depth, scope)[0]
            self._active.remove(name)
        elif name not in scope and default is not None:
            value = self._translate(text, default, stops[1:], depth, scope)[0]
        else:
            value = f"$({name})"
        return value, at + 1
