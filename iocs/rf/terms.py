"""What the conditioning logic is told, and what it answers."""

from enum import IntEnum
from typing import Final, NamedTuple

from drivers.camac.wiring import Switch

CYCLE_SECONDS: Final = 0.2
STALE_SECONDS: Final = 0.5  # a reading that is older cannot raise the power


class State(IntEnum):
    """Where a unit is in its conditioning run."""

    IDLE = 0
    STARTING = 1
    CONDITIONING = 2
    HOLDING = 3
    DONE = 4
    PAUSED = 5
    RECOVERING = 6
    PARKED = 7

    @property
    def label(self) -> str:
        return self.name.capitalize()


# States in which no run is under way, so that the operator has the controls.
AT_REST: Final = frozenset({State.IDLE, State.DONE, State.PARKED})


class Move(IntEnum):
    """What a cycle did, or why it did nothing."""

    NONE = 0
    LARGE_STEP_UP = 1
    SMALL_STEP_UP = 2
    KEEP = 3
    SMALL_STEP_DOWN = 4
    LARGE_STEP_DOWN = 5
    SETTING_REFERENCE = 6
    WAITING_FOR_FAULT = 7
    SWITCHING_ON = 8
    RAMPING = 9
    NO_VALID_READING = 10
    POWER_OFF_REFERENCE = 11
    REFERENCE_IN_DOUBT = 12
    WAITING_FOR_PERMIT = 13
    PROBING_REFERENCE = 14
    LOCKED_OUT = 15

    @property
    def label(self) -> str:
        return (
            "Power does not follow"
            if self is Move.POWER_OFF_REFERENCE
            else self.name.replace("_", " ").capitalize()
        )


class Reading(NamedTuple):
    """What one cycle read from a unit: its vacuum, its power and its status."""

    time: float  # when it was asked for
    pressure: float  # Torr, the worst of the gauges that work
    valid: bool  # all gauges work
    power: float  # kW
    reference: int  # pulses. In doubt, the most that it may be.
    moving: bool  # a pulse train is running
    hv_on: bool
    rf_on: bool
    ramping: bool
    latched: int  # Interlock bits
    present: int
    first: int
    doubt: str = ""  # why the reference is not known
    proven: bool = True  # its readback has been seen to follow its pulses
    located: bool = (
        True  # it has done so at some time since the IOC started, so that the count means something
    )
    power_lives: bool = True  # the power meter shows life


class Order(NamedTuple):
    """What one cycle is to do: move the reference by some pulses, or press a switch. A probe needs neither."""

    move: Move
    pulses: int = 0
    switch: Switch | None = None


class Memory(NamedTuple):
    """What the logic needs after a restart. The rest it reads from the hardware."""

    state: State = State.IDLE
    started: float = 0.0  # when the latest run began
    trips: int = 0
    run_trips: int = 0
    recent_trips: tuple[float, ...] = ()
    restart_level: int | None = None  # the reference must be down to this before the RF goes on
    armed: bool = False  # the RF was on, so that an interlock is a trip
    latched: int = 0  # the interlocks that have been reported


class NotAllowed(Exception):
    """An operator's command does not fit the unit's state."""
