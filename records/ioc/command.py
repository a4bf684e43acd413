"""A command of st.cmd: a Python function, called with the words of its line."""

import inspect
from collections.abc import Callable, Sequence
from typing import Final

from records.core.errors import DatabaseError, reason_of
from records.files import values
from records.files.macros import check_expanded

_POSITIONAL: Final = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_NUMBERS: Final[dict[str, Callable[[str], float]]] = {
    "int": values.integer,
    "float": values.real,
    "bool": lambda text: bool(values.integer(text)),
}


class Command:
    """Arguments are text, or numbers for parameters annotated `int`, `float` or `bool`. Raises DatabaseError."""

    def __init__(self, name: str, function: Callable[..., object]) -> None:
        if not callable(function) or inspect.iscoroutinefunction(function):
            raise DatabaseError(
                f"the command {name} needs a plain function: a script runs before the event loop"
            )
        self.name = name
        self._function = function
        try:
            parameters = inspect.signature(function).parameters.values()
        except ValueError:
            raise DatabaseError(f"the command {name} needs a function whose parameters are known") from None
        self._fixed = [each for each in parameters if each.kind in _POSITIONAL]
        self._rest = next((each for each in parameters if each.kind is each.VAR_POSITIONAL), None)

    @property
    def usage(self) -> str:
        names = [each.name for each in self._fixed] + (["..."] if self._rest else [])
        return f"{self.name}({', '.join(names)})"

    def run(self, words: Sequence[str], warn: Callable[[str], object]) -> None:
        if len(words) < sum(each.default is each.empty for each in self._fixed):
            raise DatabaseError(f"expected {self.usage}, found {len(words)} arguments")
        parameters = self._fixed + ([self._rest] * len(words) if self._rest else [])
        if any(words[len(parameters) :]):
            warn(f"ignored the arguments beyond {self.usage}")
        arguments = [self._argument(*pair) for pair in zip(words, parameters, strict=False)]
        try:
            result = self._function(*arguments)
        except DatabaseError:
            raise
        except Exception as error:
            raise DatabaseError(f"{self.name} failed: {type(error).__name__}: {reason_of(error)}") from error
        if inspect.iscoroutine(result) or inspect.isgenerator(result):
            result.close()
            raise DatabaseError(
                f"{self.name} needs a plain function, and gave a {type(result).__name__} that nothing runs"
            )

    def _argument(self, word: str, parameter: inspect.Parameter) -> object:
        if parameter.name != "macros":  # those may refer to each other
            check_expanded(word)
        annotation = getattr(parameter.annotation, "__name__", str(parameter.annotation))
        number = _NUMBERS.get(annotation.removesuffix(" | None"))
        if number is None:
            return word
        if not word:  # as in iocsh
            return number("0") if parameter.default is parameter.empty else parameter.default
        try:
            return number(word)
        except ValueError as error:
            raise DatabaseError(f"{self.usage}: {parameter.name}: {error}") from None
