"""What an IOC must still know after a restart, apart from its autosaved fields."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Final, Protocol, TypeVar

from records.core.atomic import set_aside, write_atomically
from records.core.errors import reason_of

T = TypeVar("T")

VERSION: Final = 1
MAX_BYTES: Final = 64 << 20
_WHOLE: Final = ""  # the key of the wiring that the whole file was made for

# For each key of the content, or for "" and so all of them: anything that JSON can hold and that tells its
# hardware from other hardware, such as an address and a crate number.
Wiring = Mapping[str, object]


class Faults(Protocol):
    """Where a state file reports."""

    def discarded(self, text: str) -> None:
        """Saved state was not used."""

    def cannot_save(self, path: Path, reason: str) -> None:
        """An empty reason says that saving works."""


class StateFile:
    """A JSON object on disk. With no `path` it lives in memory, as for an IOC that is only listed."""

    def __init__(self, path: Path | None, faults: Faults, wiring: Wiring | None = None) -> None:
        self.path = path
        self.was_damaged = False
        self._faults = faults
        self._wiring: dict[str, Any] = json.loads(json.dumps(wiring or {}))
        self._written: bytes | None = None

    def load(self, parse: Callable[[dict[str, Any]], T]) -> T:
        """What `parse` makes of the content, which is empty if nothing sound was saved for this wiring.

        `parse` checks it, and raises ValueError, TypeError or LookupError for damage. A damaged file is set aside.
        """
        try:
            if (data := self._read()) is None:
                return parse({})
            content, rewired = self._sift(json.loads(data))
            result = parse(content)
        except (
            OSError,
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            ArithmeticError,
            RecursionError,
        ) as error:
            cause = (
                "it is empty"
                if isinstance(error, json.JSONDecodeError) and not error.doc
                else reason_of(error)
            )
            self._discard(f"is damaged ({' '.join(cause.split())[:120]})", "damaged")
            self.was_damaged = True
            return parse({})
        if rewired:
            self._discard(f"was saved for other hardware ({', '.join(rewired)[:120]})", "rewired")
            self.save(content)
        return result

    def save(self, content: Mapping[str, Any]) -> bool:
        """It is on the disk when this returns True. A full disk raises an alarm, and does not stop the machine.

        This blocks on purpose: call it before the step that it describes, and before the put is confirmed.
        """
        header = {"version": VERSION} | ({"wiring": self._wiring} if self._wiring else {})
        data = json.dumps(header | dict(content), indent=1).encode()
        if self.path is not None and data != self._written:
            try:
                write_atomically(self.path, data, mode=0o600)
            except OSError as error:
                self._written = None
                self._faults.cannot_save(self.path, error.strerror or str(error))
                return False
            self._faults.cannot_save(self.path, "")
        self._written = data
        return True

    def _read(self) -> bytes | None:
        if self.path is None:
            return self._written
        try:
            with self.path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except (FileNotFoundError, NotADirectoryError):
            return None
        if len(data) > MAX_BYTES:
            raise ValueError(f"it has over {MAX_BYTES} bytes")
        return data

    def _sift(self, saved: Any) -> tuple[dict[str, Any], list[str]]:
        """The content that was saved for the present wiring, and the keys that were not."""
        if not isinstance(saved, dict) or saved.pop("version", None) != VERSION:
            raise ValueError(f"expected format version {VERSION}")
        then = saved.pop("wiring", {})  # the first release wrote none, and its files are taken as they are
        if _WHOLE in then and then[_WHOLE] != self._wiring.get(_WHOLE):
            return {}, [f"{then[_WHOLE]} is now {self._wiring.get(_WHOLE)}"] if saved else []
        rewired = [key for key in saved if key in then and then[key] != self._wiring.get(key)]
        return {key: value for key, value in saved.items() if key not in rewired}, rewired

    def _discard(self, problem: str, mark: str) -> None:
        self._written = None
        if self.path is not None:
            try:
                where = f"is kept as {set_aside(self.path, mark).name}"
            except OSError as error:
                where = f"cannot be set aside: {error.strerror}"
            self._faults.discarded(f"{self.path} {problem}, and {where}")
