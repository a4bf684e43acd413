"""Checking a table of a user's file against its model, and saying plainly what is wrong."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from iocsuite.userio.errors import UserError

M = TypeVar("M", bound=BaseModel)

_MOST_ERRORS: Final = 10
_SECRET_KEYS: Final = {"token", "store"}  # never quoted back: a store's address may hold a password
_REWORDING: Final = (
    (r"^Value error, ", ""),
    (r"^\w+ should (be|have|match) ", "expected "),
    (r"a valid dictionary( or instance of \w+)?", "a table"),
    (r"a valid (tuple|list)", "a list"),
    (r"a valid integer", "an integer"),
    (r"a valid ", "a "),
    (r",? (unable to parse|after validation).*", ""),
)


def validate(model: type[M], table: object, source: str, name: str) -> M:
    """Raises UserError with a line for each problem: the file, the key, and what was expected."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        problems = error.errors()[:_MOST_ERRORS]
    lines = (
        f"{source}: {(name + _key(problem)).lstrip('.')}: {_explain(model, problem)}" for problem in problems
    )
    raise UserError("\n".join(lines))


def suggest(found: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(found.lower(), known, 1)
    return f"did you mean {close[0]}?" if close else f"expected one of {', '.join(known) or 'nothing'}"


def _key(problem: ErrorDetails) -> str:
    parts = (part for part in problem["loc"] if part != "[key]")
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts)


def _explain(model: type[BaseModel], problem: ErrorDetails) -> str:
    if problem["type"] == "extra_forbidden":
        *path, key = problem["loc"]
        return f"unknown key; {suggest(str(key), _keys_at(model, path))}"
    if problem["type"] == "missing":
        return "expected this key, but it is missing"
    text = problem["msg"]
    for pattern, replacement in _REWORDING:
        text = re.sub(pattern, replacement, text)
    if isinstance(problem["input"], Mapping) or _SECRET_KEYS & set(problem["loc"]):
        return text
    return f"{text}, found {repr(problem['input'])[:80]}"


def _keys_at(model: type[BaseModel], path: Sequence[int | str]) -> list[str]:
    """The keys of the table at `path`, whose other parts are list indices and the user's own names."""
    models = [model]
    for part in path:
        fields = [each.model_fields[str(part)] for each in models if part in each.model_fields]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or models
    return list(
        dict.fromkeys(field.alias or key for each in models for key, field in each.model_fields.items())
    )


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
