"""The numeric inputs A, B, ... that calc, calcout, sel and sub records read through INPA, INPB, ..."""

from collections.abc import Callable
from functools import cache
from operator import attrgetter
from typing import Any, ClassVar, Final

from records.calc import ARGUMENTS
from records.core.alarm import DBE_CHANGE
from records.core.convert import DOUBLE, FLOAT, Dbf
from records.core.fields import PROP, Field, integer, state
from records.core.link import NO_LINK, Link
from records.core.meta import Meta
from records.types.limits import Limits

_LINK_OF: Final = {key: f"INP{key}" for key in ARGUMENTS}
_LAST_OF: Final = {key: f"L{key}" for key in ARGUMENTS}
_KEY_OF: Final = {name: key for key in ARGUMENTS for name in (key, _LAST_OF[key])}
_LINKS: Final = frozenset(_LINK_OF.values())


@cache
def _link_getter(keys: tuple[str, ...]) -> Callable[[object], tuple[Link, ...]]:
    return attrgetter(*(_LINK_OF[key] for key in keys))


def borrowed_meta(own: Meta, link: Link) -> Meta:
    """The description of a field that mirrors the target of `link`."""
    theirs, shape = link.meta(), link.shape()
    if theirs is None or shape is None:
        return Meta(precision=own.precision, control=own.control)
    precision = (theirs.precision or 0) if shape[0] in (FLOAT, DOUBLE) else 0
    return Meta(theirs.units, precision, theirs.display, own.control, theirs.alarm)


class Arguments(Limits):
    """Most records use few of their arguments, so a cycle visits only those that can have changed.

    A type declares its arguments, their links and their last values, with MOD on the first two.
    """

    KEYS: ClassVar[tuple[str, ...]]

    VAL: Any
    PREC = integer(Dbf.SHORT, PROP)

    _inputs: tuple[tuple[str, Link], ...] = state(())  # the arguments that have a live link
    _moving: tuple[str, ...] = state(())  # those that any cycle may change
    _suspects: tuple[str, ...] = state(())  # `_moving`, and others that may differ from their last value

    def assigned_arguments(self) -> frozenset[str]:
        """The arguments that the record's own computation may change."""
        return frozenset()

    def load_arguments(self) -> None:
        for key, link in self._linked():
            self.load_constant(link, key)
        self.find_variable_arguments()

    def _linked(self) -> list[tuple[str, Link]]:
        links = _link_getter(self.KEYS)(self)
        if links.count(NO_LINK) == len(links):
            return []
        return [pair for pair in zip(self.KEYS, links, strict=True) if pair[1] is not NO_LINK]

    def find_variable_arguments(self) -> None:
        self._inputs = tuple([(key, link) for key, link in self._linked() if not link.constant])
        self._moving = tuple(sorted(self.assigned_arguments().union([key for key, _ in self._inputs])))
        self._suspects = self.KEYS

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field in _LINKS:
            self.find_variable_arguments()
        elif field in _LINK_OF and field not in self._suspects:
            self._suspects += (field,)

    def fetch_arguments(self) -> bool:
        """Read every input, even after one has failed."""
        complete = True
        for key, link in self._inputs:
            value = link.get(DOUBLE)
            if value is None:
                complete = False
            else:
                setattr(self, key, value)
        return complete

    def post_arguments(self, events: int, *, everything: bool) -> None:
        """Post the arguments that changed, or `everything`."""
        everything = everything and self._field_monitors is not None
        suspects, self._suspects = self._suspects, self._moving
        for key in self.KEYS if everything else suspects:
            value, last = getattr(self, key), _LAST_OF[key]
            if everything or value != getattr(self, last):
                setattr(self, last, value)
                if self._field_monitors is not None:
                    self.post(key, events | DBE_CHANGE)
                if value != value and key not in self._moving:  # NaN counts as a change every time
                    self._suspects += (key,)

    def describe(self, field: Field) -> Meta:
        meta = super().describe(field)
        if field.name not in _KEY_OF:
            return meta
        meta.precision = self.PREC
        return borrowed_meta(meta, getattr(self, _LINK_OF[_KEY_OF[field.name]]))
