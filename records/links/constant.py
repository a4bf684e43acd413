"""Constant links: a number, a JSON array, or {const: ...}. They give a field its first value."""

from typing import Any

import numpy as np

from records.core.convert import STRING, Array, Dbf, cast, cast_array, encode, fit, parse
from records.core.errors import ConversionError
from records.core.link import Link


class ConstantLink(Link):
    """A link that holds its own value, which is loaded at initialization."""

    __slots__ = ("values",)

    def __init__(self, text: str, values: list[Any]) -> None:
        super().__init__(text)
        self.values = values

    def load(self, dbf: Dbf) -> Any:
        values = self._converted(self.values[:1], dbf)
        return None if values is None or not len(values) else values.tolist()[0]

    def load_array(self, dbf: Dbf) -> Array | None:
        return self._converted(self.values, dbf)

    def load_text(self) -> str | None:
        return self.values[0] if self.values and isinstance(self.values[0], str) else None

    def _converted(self, values: list[Any], dbf: Dbf) -> Array | None:
        try:
            return cast_array(np.array(values, object), dbf)
        except (ValueError, OverflowError):
            return None


class ArrayLink(ConstantLink):
    """A bare JSON array, whose strings are never read as numbers."""

    __slots__ = ()

    def load_text(self) -> str | None:
        return super().load_text() if self.values else ""

    def _converted(self, values: list[Any], dbf: Dbf) -> Array | None:
        if dbf is not STRING and any(isinstance(value, str) for value in self.values):
            return None
        return super()._converted(values, dbf)


class TextLink(ConstantLink):
    """{const: "text"}, which fills an array of CHAR with its characters."""

    __slots__ = ()

    def load_array(self, dbf: Dbf) -> Array | None:
        if dbf is Dbf.CHAR:
            return np.frombuffer(encode(self.values[0]) + b"\0", np.int8)
        return super().load_array(dbf)


class NumberLink(ConstantLink):
    """A bare number. A string field gets it as it was written, and a long string gets nothing of it."""

    __slots__ = ()

    def load_text(self) -> str:
        return ""

    def load(self, dbf: Dbf) -> Any:
        try:
            return fit(self.text) if dbf is STRING else cast(parse(self.text, dbf), dbf)
        except ConversionError:
            return None
