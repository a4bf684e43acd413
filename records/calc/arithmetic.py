"""The operations of the calc language, with C's results where Python would raise."""

import math
import random
from collections.abc import Callable
from typing import Any, Final

import numpy as np

_INT_MIN: Final = -(2**31)


def _ieee(function: Callable[..., float], fallback: np.ufunc) -> Callable[..., float]:
    def total(*arguments: float) -> float:
        try:
            return function(*arguments)
        except (ValueError, OverflowError):
            with np.errstate(all="ignore"):
                return float(fallback(*arguments))

    return total


def _whole(value: float) -> int:
    """A C cast to a 32-bit integer."""
    return int(value) if _INT_MIN - 1 < value < 2**31 else _INT_MIN


def _signed(bits: int) -> int:
    return ((bits - _INT_MIN) & 0xFFFF_FFFF) + _INT_MIN


def _bits(value: float) -> int:
    """The operand of a bitwise operator, which may be written signed or unsigned."""
    if 0 <= value < 2**31:
        return int(value)
    return _whole(value) if value < 0 else _signed(int(value)) if value < 2**63 else 0


def divide(left: float, right: float) -> float:
    return left / right if right else left * math.copysign(math.inf, right)


def modulo(left: float, right: float) -> float:
    divisor = _whole(right)
    return math.fmod(_whole(left), divisor) + 0.0 if divisor else math.nan


def minimum(least: float, *others: float) -> float:
    for value in others:
        if value < least or value != value:
            least = value
    return least


def maximum(most: float, *others: float) -> float:
    for value in others:
        if value > most or value != value:
            most = value
    return most


def _rounded(function: Callable[[float], int]) -> Callable[[float], float]:
    return lambda value: math.copysign(function(value), value) if math.isfinite(value) else value


# Keyed by the parser's words.
FUNCTIONS: Final[dict[str, Callable[..., Any]]] = {
    "/": divide,
    "%": modulo,
    "^": _ieee(math.pow, np.power),
    "|": lambda left, right: float(_bits(left) | _bits(right)),
    "&": lambda left, right: float(_bits(left) & _bits(right)),
    "XOR": lambda left, right: float(_bits(left) ^ _bits(right)),
    "~": lambda value: float(~_bits(value)),
    "<<": lambda left, right: float(_signed(_bits(left) << (_bits(right) & 31))),
    ">>": lambda left, right: float(_bits(left) >> (_bits(right) & 31)),
    ">>>": lambda left, right: float((_bits(left) & 0xFFFF_FFFF) >> (_bits(right) & 31)),
    "ABS": abs,
    "CEIL": _rounded(math.ceil),
    "FLOOR": _rounded(math.floor),
    "NINT": lambda value: float(_whole(value + 0.5 if value >= 0 else value - 0.5)),
    "FMOD": _ieee(math.fmod, np.fmod),
    "MIN": minimum,
    "MAX": maximum,
    "FINITE": lambda *values: float(all(map(math.isfinite, values))),
    "ISNAN": lambda *values: float(any(map(math.isnan, values))),
    "ISINF": lambda value: math.copysign(1, value) if math.isinf(value) else 0.0,
    "SQRT": _ieee(math.sqrt, np.sqrt),
    "EXP": _ieee(math.exp, np.exp),
    "LN": _ieee(math.log, np.log),
    "LOG": _ieee(math.log10, np.log10),
    "SIN": _ieee(math.sin, np.sin),
    "COS": _ieee(math.cos, np.cos),
    "TAN": _ieee(math.tan, np.tan),
    "ASIN": _ieee(math.asin, np.arcsin),
    "ACOS": _ieee(math.acos, np.arccos),
    "ATAN": math.atan,
    "ATAN2": lambda x, y: math.atan2(y, x),  # base's order, the reverse of C's
    "SINH": _ieee(math.sinh, np.sinh),
    "COSH": _ieee(math.cosh, np.cosh),
    "TANH": math.tanh,
    "RNDM": random.random,
}
