"""The file from which a restarted IOC takes up a unit's run."""

from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from iocs.rf.terms import Memory, State
from records.core import clock
from records.core.atomic import write_atomically

_Count = Annotated[int, Field(ge=0, lt=2**31)]
_Time = Annotated[float, Field(ge=0, lt=1e11)]


class LastInterlock(NamedTuple):
    """When a unit last tripped, on which interlocks, and which came first."""

    time: _Time = 0.0
    bits: _Count = 0
    first: _Count = 0


class _File(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    version: Literal[1]
    state: Literal["IDLE", "STARTING", "CONDITIONING", "HOLDING", "DONE", "PAUSED", "RECOVERING", "PARKED"]
    started: _Time
    trips: _Count
    run_trips: _Count
    recent_trips: tuple[_Time, ...]
    restart_level: _Count | None
    armed: bool
    latched: _Count
    last_interlock: LastInterlock


class UnreadableStore(Exception):
    """A unit's state file exists, but cannot be used."""


class Store:
    """Loads and saves the state of one unit's run."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._written = (Memory(), LastInterlock())

    def load(self) -> tuple[Memory, LastInterlock]:
        """A file that cannot be understood is moved aside, and UnreadableStore says where."""
        try:
            saved = _File.model_validate_json(self._path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return self._written
        except ValidationError:
            aside = self._path.replace(self._path.with_suffix(f".{int(clock.time())}.bad"))
            raise UnreadableStore(
                f"the saved run is damaged or of a later version: kept as {aside}"
            ) from None
        memory = Memory(*(getattr(saved, name) for name in Memory._fields))
        self._written = memory._replace(state=State[saved.state]), saved.last_interlock
        return self._written

    def save(self, memory: Memory, last: LastInterlock) -> None:
        """Write if anything has changed. Raises OSError.

        This blocks on purpose: the file must be ahead of the pulses, or a restart could count a trip twice.
        """
        if (memory, last) == self._written:
            return
        fields = memory._asdict() | {"version": 1, "state": memory.state.name, "last_interlock": last}
        text = _File.model_validate(fields).model_dump_json()
        write_atomically(self._path, text.encode())
        self._written = memory, last
