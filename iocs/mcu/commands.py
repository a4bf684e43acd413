"""What an axis can be told to do, and how that ends. Positions are the MCU's physical values."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Final, NamedTuple

from drivers.mcu.protocol import Activity


class Pace(NamedTuple):
    """The speed of one drive, in pulses a second, and the seconds of each ramp. None is the axis's own."""

    speed: float | None = None
    ramp: float | None = None


USUAL_PACE: Final = Pace()


@dataclass(frozen=True)
class Move:
    """An order to go to a position."""

    target: float
    backlash: float = 0.0  # the last stretch, whose sign is the direction of every approach
    backlash_pace: Pace = USUAL_PACE
    by_encoder: bool = False
    deadband: float = 0.0  # how near it must come
    retries: int = 0
    settle: float = 0.0
    fraction: float = 1.0  # of the last stretch that each attempt covers
    overshoot: float = 0.0  # by which a drive that is under way may pass the target, rather than be stopped


class Jog(NamedTuple):
    """The MCU jogs only from its panel, so this is a drive to a distant end, to be stopped on the way."""

    end: float
    pace: Pace


class JogRelease(NamedTuple):
    """An order to stop, and then to approach that place again from the side that `backlash` gives."""

    backlash: float
    backlash_pace: Pace


class StepAfterJog(NamedTuple):
    """An order to stop, for the motor record then to move by `distance`, in the user's sense, from there."""

    distance: float


class FixedSequence(NamedTuple):
    """An order to run one of the MCU's own sequences. A speed stands in for the initial speed."""

    activity: Activity
    speed: float | None = None


class Preset(NamedTuple):
    """An order to redefine the present position, without moving."""

    position: float


class AxisCommand(Enum):
    """The orders to an axis that take no argument."""

    HALT = auto()
    WATCH = auto()  # somebody else is moving the axis


Command = Move | Jog | JogRelease | StepAfterJog | FixedSequence | Preset | AxisCommand


class Phase(Enum):
    """How far a move has come."""

    TRAVEL = auto()
    BACKLASH = auto()
    SETTLING = auto()


class Outcome(NamedTuple):
    """How the last of a run of commands ended."""

    done: bool = False  # a later status showed it carried out, as nearly as it could be
    error: str = ""
    on_end_switch: bool = False  # that is the error
    missed: bool = False
