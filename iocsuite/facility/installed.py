"""Checks on a subsystem from another package, so that a mistake in it is named and never passes in silence."""

import functools
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Final

from pydantic import BaseModel

from iocsuite.facility.subsystem import Subsystem, Tile
from iocsuite.userio.errors import UserError

_DRAWING: Final = (1060, 200)
_BUTTON: Final = (90, 28)


def checked(name: str, subsystem: Subsystem[Any]) -> Subsystem[Any]:
    """The subsystem, with hooks that raise UserError if they fail or return the wrong thing. Raises UserError."""
    if problem := _problem(subsystem):
        raise UserError(f"the subsystem {name}: {problem}")
    checks: dict[str, Callable[[str, Any], str]] = {
        "build_ioc": _check_ioc, "screens": _check_screens, "hints": _check_hints, "simulate": lambda *_: "",
    }  # fmt: skip
    hooks = {hook: getattr(subsystem, hook) for hook in checks}
    return replace(
        subsystem, **{hook: _guarded(name, hook, call, checks[hook]) for hook, call in hooks.items() if call}
    )


def _problem(subsystem: Subsystem[Any]) -> str:
    if not (isinstance(subsystem.config, type) and issubclass(subsystem.config, BaseModel)):
        return "config must be a subclass of Table"
    if subsystem.build_ioc is None and subsystem.run is None:
        return "it needs build_ioc"
    if isinstance(subsystem.needs, str):
        return f'needs must be a tuple, as in ("{subsystem.needs}",)'
    if (tile := subsystem.tile) is None:
        return ""
    if not isinstance(tile, Tile) or subsystem.screens is None:
        return "tile must be a Tile, and needs screens to lead to"
    right, bottom = (room - size for room, size in zip(_DRAWING, _BUTTON, strict=True))
    is_inside = 0 <= tile.x <= right and 0 <= tile.y <= bottom
    return "" if is_inside else f"its tile must have an x of 0 to {right} and a y of 0 to {bottom}"


def _guarded(name: str, hook: str, call: Callable[..., Any], check: Callable[[str, Any], str]) -> Any:
    @functools.wraps(call)
    def guarded(*arguments: object) -> object:
        from records import DatabaseError

        try:
            result = call(*arguments)
        except (UserError, DatabaseError):
            raise
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__}: {error} ({frame.filename}:{frame.lineno})"
            raise UserError(f"the subsystem {name}: {hook} failed: {cause}") from error
        if expected := check(name, result):
            raise UserError(f"the subsystem {name}: {hook} must return {expected}")
        return result

    return guarded


def _check_ioc(name: str, ioc: object) -> str:
    from records import Ioc

    return "" if isinstance(ioc, Ioc) and ioc.name == name.upper() else f'Ioc("{name.upper()}")'


def _check_screens(name: str, screens: object) -> str:
    from opi.display.screen import Screen

    if isinstance(screens, list | tuple) and all(isinstance(each, Screen) for each in screens):
        return "" if not screens or screens[0].file == f"{name}.bob" else f"a list whose first is {name}.bob"
    return "a list of Screen"


def _check_hints(name: str, hints: object) -> str:
    is_good = isinstance(hints, list | tuple) and all(
        isinstance(each, list | tuple) and len(each) == 2 for each in hints
    )
    return "" if is_good else "a list of pairs: a command and its purpose"
