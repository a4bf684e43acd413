"""From the tree of an expression to a Python function.

Any client can write an expression, so none of its text reaches Python. The function is put together from
the fragments in this file, the parser's fixed words and the `repr` of floats, and it sees no builtins.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, Final

from records.calc.arithmetic import FUNCTIONS
from records.calc.parser import ARGUMENTS, Node, parse

_VARIABLES: Final = frozenset({*ARGUMENTS, "VAL"})
_TESTS: Final = {"<": "<", "<=": "<=", "==": "==", "!=": "!=", ">=": ">=", ">": ">"}
_LOGIC: Final = {"&&": "and", "||": "or"}
_NAMES: Final = {word: f"f{index}" for index, word in enumerate(FUNCTIONS)}
_GLOBALS: Final = {
    "__builtins__": {},
    "inf": math.inf,
    "nan": math.nan,
    **{_NAMES[word]: function for word, function in FUNCTIONS.items()},
}


@dataclass(frozen=True, slots=True)
class Expression:
    """`evaluate(scope)` reads and assigns the float attributes A to U and VAL of `scope`. It never raises."""

    evaluate: Callable[[Any], float]
    reads: frozenset[str]
    assigns: frozenset[str]

    def __call__(self, **values: float) -> float:
        """The result for these values; the others are 0."""
        return self.evaluate(SimpleNamespace(**{name: float(values.get(name, 0)) for name in _VARIABLES}))


@lru_cache(maxsize=4096)
def compile_expression(text: str) -> Expression:
    """Raises CalcError."""
    lines = ["def evaluate(scope):"]
    reads: set[str] = set()
    assigns: set[str] = set()
    for statement in parse(text):
        if statement.word == ":=":
            target, value = statement.operands
            lines.append(f" {_number(target)} = {_number(value)}")
            reads.update(_variables(value))
            assigns.add(target.word)
        else:
            lines.append(f" result = {_number(statement)}")
            reads.update(_variables(statement))
    lines.append(" return result")
    made: dict[str, Any] = {}
    exec("\n".join(lines), _GLOBALS, made)
    return Expression(made["evaluate"], frozenset(reads), frozenset(assigns))


def _variables(node: Node) -> Iterator[str]:
    if node.word in _VARIABLES:
        yield node.word
    for operand in node.operands:
        yield from _variables(operand)


def _number(node: Node) -> str:
    word, operands = node.word, node.operands
    if word == "number":
        return repr(node.number)
    if word in _VARIABLES:
        return f"scope.{word}"
    if word == "?":
        return f"({_number(operands[1])} if {_truth(operands[0])} else {_number(operands[2])})"
    if word in _TESTS or word in _LOGIC or word == "!":
        return f"(1.0 if {_truth(node)} else 0.0)"
    if word == "-" and len(operands) == 1:
        return f"(-{_number(operands[0])})"
    if word in ("+", "-", "*") or (word == "/" and operands[1].number):
        return f"({_number(operands[0])} {word} {_number(operands[1])})"
    return f"{_NAMES[word]}({', '.join(map(_number, operands))})"


def _truth(node: Node) -> str:
    """As a condition. Python and C agree on which floats are true, NaN among them."""
    word, operands = node.word, node.operands
    if word in _TESTS:
        return f"{_number(operands[0])} {_TESTS[word]} {_number(operands[1])}"
    if word in _LOGIC:
        return f"({_truth(operands[0])} {_LOGIC[word]} {_truth(operands[1])})"
    if word == "!":
        return f"(not {_truth(operands[0])})"
    return _number(node)
