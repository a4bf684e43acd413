"""The ten equations with which an MCU turns counts into physical values and back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Final, Self

COEFFICIENTS: Final = 10

Equation = Callable[[Sequence[float], float], float]


def _polynomial(c: Sequence[float], x: float) -> float:
    total = 0.0
    for coefficient in reversed(c):
        total = total * x + coefficient
    return total


def _scaled(function: Callable[[float], float]) -> Equation:
    return lambda c, x: c[0] + c[1] * function(c[2] * x + c[3])


EQUATIONS: Final[tuple[Equation, ...]] = (
    lambda c, x: c[0] + c[1] * x,
    _polynomial,
    *map(_scaled, (math.sin, math.asin, math.tan, math.atan, math.exp, math.log, math.sqrt)),
    lambda c, x: _polynomial(c[:5], x) / _polynomial(c[5:], x),
)


def tidy(value: float) -> float:
    """Without the noise of binary arithmetic, so that 300 steps of 0.001 read 0.3."""
    return round(value, 12) + 0.0


@dataclass(frozen=True)
class Conversion:
    """One of the MCU's equations, with its coefficients."""

    equation: int
    coefficients: tuple[float, ...]

    @classmethod
    def of(cls, numbers: Sequence[float]) -> Self:
        """From the equation's number and its coefficients, of which the missing are 0. Raises ValueError."""
        if not 2 <= len(numbers) <= 1 + COEFFICIENTS:
            raise ValueError(f"expected an equation's number and 1 to {COEFFICIENTS} coefficients")
        equation, *given = map(float, numbers)
        if equation not in range(len(EQUATIONS)):
            raise ValueError(f"there is no equation {equation:g}: they are 0 to {len(EQUATIONS) - 1}")
        if not all(map(math.isfinite, given)):
            raise ValueError("expected finite coefficients")
        return cls(int(equation), (*given, *[0.0] * (COEFFICIENTS - len(given))))

    @classmethod
    def linear(cls, slope: float) -> Self:
        return cls.of((0, 0, slope))

    def numbers(self) -> tuple[float, ...]:
        return self.equation, *self.coefficients

    def __call__(self, x: float) -> float:
        """NaN where the equation has no finite value."""
        try:
            value = EQUATIONS[self.equation](self.coefficients, x)
        except (ArithmeticError, ValueError):
            return math.nan
        return tidy(value) if math.isfinite(value) else math.nan

    def slope(self) -> float:
        """The worth of one count at the origin."""
        return self.coefficients[1] if self.equation == 0 else float(f"{(self(1) - self(-1)) / 2:.6g}")
