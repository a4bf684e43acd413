"""The calc language of EPICS base, compiled once for each expression."""

from records.calc.compiler import Expression, compile_expression
from records.calc.parser import ARGUMENTS, CalcError

__all__ = ["ARGUMENTS", "CalcError", "Expression", "compile_expression"]
