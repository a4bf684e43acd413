"""From the text of a calc expression to a tree.

Spaces are optional and case is ignored, so a word is the longest one that fits its place: "AANDB" is three.
"""

import math
import re
from collections.abc import Iterable
from typing import Final, NamedTuple

ARGUMENTS: Final = "ABCDEFGHIJKLMNOPQRSTU"
MAX_LENGTH: Final = 1000
MAX_DEPTH: Final = 80

_CONSTANTS: Final = {"PI": math.pi, "D2R": math.pi / 180, "R2D": 180 / math.pi}
_UNARY: Final = (
    "!", "-", "~", "NOT", "ABS", "CEIL", "FLOOR", "NINT", "ISINF", "SQR", "SQRT", "EXP", "LN", "LOG", "LOGE",
    "SIN", "COS", "TAN", "ASIN", "ACOS", "ATAN", "SINH", "COSH", "TANH",
)  # fmt: skip
_PAIRED: Final = ("ATAN2", "FMOD")
_VARIADIC: Final = ("MIN", "MAX", "FINITE", "ISNAN")
# From the loosest to the tightest. All group to the left, and prefix operators bind tighter still.
_LEVELS: Final = ("| || OR XOR", "& && AND << >> >>>", "< <= = == != # >= >", "+ -", "* / %", "^ **")
_PRECEDENCE: Final = {word: level for level, words in enumerate(_LEVELS, 1) for word in words.split()}
_SYNONYMS: Final = {
    "NOT": "~", "SQR": "SQRT", "LOGE": "LN", "OR": "|", "AND": "&", "=": "==", "#": "!=", "**": "^",
}  # fmt: skip


def _any_of(words: Iterable[str]) -> re.Pattern[str]:
    longest_first = sorted(words, key=len, reverse=True)
    return re.compile(rf"\s*({'|'.join(map(re.escape, longest_first))})", re.IGNORECASE | re.ASCII)


_OPERAND = _any_of((*ARGUMENTS, *_CONSTANTS, *_UNARY, *_PAIRED, *_VARIADIC, "VAL", "RNDM", "("))
_OPERATOR = _any_of((*_PRECEDENCE, ")", ",", "?", ":", ":=", ";"))
_LITERAL = re.compile(
    r"\s*(0x[0-9a-f]+|([0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?|nan)",
    re.IGNORECASE | re.ASCII,
)
_SMALLEST_NORMAL: Final = 2.2250738585072014e-308


class CalcError(ValueError):
    """The text is not an expression."""


class Node(NamedTuple):
    """An operation on its `operands`. `word` is from the tables above, or "number", "?" or ":="."""

    word: str
    operands: tuple["Node", ...] = ()
    number: float = 0.0
    depth: int = 0


def parse(text: str) -> list[Node]:
    """The statements of an expression: one result, and any assignments. Raises CalcError."""
    if len(text) > MAX_LENGTH:
        raise CalcError(f"an expression may have {MAX_LENGTH} characters, not {len(text)}")
    return _Parser(text).statements()


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0
        self._nesting = 0

    def statements(self) -> list[Node]:
        statements = [self._statement()]
        while self._take(";"):
            statements.append(self._statement())
        if self._text[self._at :].strip(" \t\n\v\f\r"):
            raise self._error("an operator was expected")
        results = sum(statement.word != ":=" for statement in statements)
        if results != 1:
            raise CalcError(f"{self._text!r} must give one result, not {results}")
        return statements

    def _statement(self) -> Node:
        node = self._conditional()
        if not self._take(":="):
            return node
        if node.word not in tuple(ARGUMENTS):
            raise self._error("only A to U can be assigned to")
        return self._node(":=", node, self._conditional())

    def _conditional(self) -> Node:
        condition = self._binary(1)
        if not self._take("?"):
            return condition
        self._nest(1)
        chosen = self._conditional()
        self._expect(":")
        node = self._node("?", condition, chosen, self._conditional())
        self._nest(-1)
        return node

    def _binary(self, loosest: int) -> Node:
        node = self._operand()
        while (found := _OPERATOR.match(self._text, self._at)) is not None:
            word = found[1].upper()
            if _PRECEDENCE.get(word, 0) < loosest:
                break
            self._at = found.end()
            node = self._node(word, node, self._binary(_PRECEDENCE[word] + 1))
        return node

    def _operand(self) -> Node:
        if (found := _LITERAL.match(self._text, self._at)) is not None:
            return self._literal(found)
        if (found := _OPERAND.match(self._text, self._at)) is None:
            raise self._error("an operand was expected")
        self._at, word = found.end(), found[1].upper()
        self._nest(1)
        if word in _CONSTANTS:
            node = Node("number", number=_CONSTANTS[word])
        elif word == "(":
            node = self._conditional()
            self._expect(")")
        elif word in _UNARY:
            node = self._node(word, self._operand())
        elif word in _PAIRED or word in _VARIADIC:
            node = self._node(word, *self._arguments())
            if word in _PAIRED and len(node.operands) != 2:
                raise self._error(f"{word} takes two arguments")
        else:
            node = Node(word)
        self._nest(-1)
        return node

    def _arguments(self) -> list[Node]:
        found = _OPERAND.match(self._text, self._at)
        if found is None or found[1] != "(":
            return [self._operand()]
        self._at = found.end()
        arguments = [self._conditional()]
        while self._take(","):
            arguments.append(self._conditional())
        self._expect(")")
        return arguments

    def _literal(self, found: re.Match[str]) -> Node:
        word, digits = found[1].lower(), found[2]
        if word.startswith("0x"):
            bits = int(word, 16)
            in_range, number = bits < 2**32, float((bits + 2**31) % 2**32 - 2**31)
        else:
            number = float(word)
            in_range = not (digits or "").strip("0.") or _SMALLEST_NORMAL <= number < math.inf
        if not in_range:
            raise self._error("the number is out of range")
        self._at = found.end()
        return Node("number", number=number)

    def _node(self, word: str, *operands: Node) -> Node:
        depth = 1 + max(operand.depth for operand in operands)
        if depth > MAX_DEPTH:
            raise self._error(f"operations nest more than {MAX_DEPTH} deep")
        return Node(_SYNONYMS.get(word, word), operands, depth=depth)

    def _nest(self, step: int) -> None:
        self._nesting += step
        if self._nesting > MAX_DEPTH:
            raise self._error(f"operations nest more than {MAX_DEPTH} deep")

    def _take(self, word: str) -> bool:
        found = _OPERATOR.match(self._text, self._at)
        if found is None or found[1] != word:
            return False
        self._at = found.end()
        return True

    def _expect(self, word: str) -> None:
        if not self._take(word):
            raise self._error(f"{word!r} was expected")

    def _error(self, cause: str) -> CalcError:
        return CalcError(f"{cause} at character {self._at + 1} of {self._text!r}")
