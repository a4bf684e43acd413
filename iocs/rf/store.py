"""The file from which a restarted IOC takes up a unit's run."""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from drivers.camac.modules import BIPOLAR, UNIPOLAR
from iocs.rf.parameters import MAX_KW
from iocs.rf.terms import Memory, State
from iocs.state_file import StateFile

_Count = Annotated[int, Field(ge=0, lt=2**31)]
_Time = Annotated[float, Field(ge=0, lt=1e11)]


class LastInterlock(NamedTuple):
    """When a unit last tripped, on which interlocks, and which came first."""

    time: _Time = 0.0
    bits: _Count = 0
    first: _Count = 0


class Saved(NamedTuple):
    """All that a unit keeps. The first release kept the first two."""

    memory: Memory = Memory()
    last_interlock: LastInterlock = LastInterlock()
    target: float | None = None  # kW, of a run that is under way
    level: int = 0  # the counts of the references, while they stand still
    phase: int = 0
    forced_off: str = ""  # why the RF must go off, until it is seen to be
    orders: tuple[str, ...] = ()  # those that are open
    unmet_offs: tuple[str, ...] = ()  # names of switches
    parameters: tuple[
        tuple[str, float], ...
    ] = ()  # those unlike the facility file's, in case autosave loses them


class _File(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    state: Literal["IDLE", "STARTING", "CONDITIONING", "HOLDING", "DONE", "PAUSED", "RECOVERING", "PARKED"]
    started: _Time
    trips: _Count
    run_trips: _Count
    recent_trips: tuple[_Time, ...]
    restart_level: _Count | None
    armed: bool
    latched: _Count
    last_interlock: LastInterlock
    target: Annotated[float, Field(ge=1, le=MAX_KW)] | None = None
    level: int = Field(default=0, ge=UNIPOLAR.lowest, le=UNIPOLAR.highest)
    phase: int = Field(default=0, ge=BIPOLAR.lowest, le=BIPOLAR.highest)
    forced_off: str = ""
    orders: tuple[str, ...] = ()
    unmet_offs: tuple[Literal["RF_OFF", "HV_OFF"], ...] = ()
    parameters: tuple[tuple[str, int | float], ...] = ()


def _parse(content: dict[str, Any]) -> Saved:
    if not content:
        return Saved()
    saved = _File.model_validate(content)
    memory = Memory(*(getattr(saved, name) for name in Memory._fields))._replace(state=State[saved.state])
    return Saved(memory, *(getattr(saved, name) for name in Saved._fields[1:]))


class Store:
    """Loads and saves the state of one unit's run."""

    def __init__(self, file: StateFile) -> None:
        self._file = file
        self._written: Saved | None = Saved()

    def load(self) -> Saved:
        saved = self._file.load(_parse)
        self.save(saved)  # which ties a file of the first release to its wiring
        return saved

    def save(self, saved: Saved) -> None:
        """This blocks on purpose: the file must be ahead of the pulses, or a restart could count a trip twice."""
        if saved != self._written:
            content = saved.memory._asdict() | saved._asdict() | {"state": saved.memory.state.name}
            del content["memory"]
            self._written = saved if self._file.save(content) else None
