"""Constant links: a number, a JSON array, or {const: ...}. They give a field its first value."""

from typing import Any

from records.convert import STRING, Array, Dbf, cast, cast_array, fit, parse
from records.errors import ConversionError
from records.links.base import Link


class ConstantLink(Link):
    __slots__ = ("values",)

    def __init__(self, text: str, values: list[Any]) -> None:
        super().__init__(text)
        self.values = values

    def load(self, dbf: Dbf) -> Any:
        if not self.values:
            return None
        value = self.values[0]
        try:
            if dbf is STRING:
                return fit(value if isinstance(value, str) else str(value))
            return cast(value, dbf)
        except ConversionError:
            return None

    def load_array(self, dbf: Dbf) -> Array | None:
        try:
            return cast_array(self.values, dbf)
        except ValueError:
            return None


class NumberLink(ConstantLink):
    """A bare number. A string field gets it as it was written."""

    __slots__ = ()

    def __init__(self, text: str) -> None:
        super().__init__(text, [text])

    def load(self, dbf: Dbf) -> Any:
        value = super().load(dbf)
        return cast(parse(self.text, Dbf.DOUBLE), dbf) if value is None else value
