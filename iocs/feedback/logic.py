"""What a loop decides from some shots. No PVs and no clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

LEAST_SHOTS: Final = 3  # for a decision: their median is then safe from one wild shot
_ACT_AT: Final = 0.5  # of the tolerance, so that the beam is caught before it leaves it
_SETTLED: Final = 2  # tolerances
_LEAST_RESPONSE: Final = 0.03  # mm between the two probes, in the weakest direction
_MOST_STEPS: Final = (
    5  # of the largest size, that an actuator may travel without a sign that the beam follows
)
_FOLLOWED: Final = 0.4  # the least share of the expected move that is such a sign


class State(Enum):
    """What a loop is doing, or why it is not correcting: the choices of its STATE PV."""

    OFF = "Off"
    HOLDING = "In tolerance"
    CORRECTING = "Correcting"
    MEASURING = "Measuring"
    WAITING = "Another loop measures"
    NO_BEAM = "No beam"
    UNSETTLED = "Orbit not settled"
    BAD_BPM = "BPM invalid"
    AT_LIMIT = "Actuator at limit"
    BAD_ACTUATOR = "Actuator fault"
    NO_RESPONSE = "No response matrix"
    COLLECTING = "Waiting for shots"
    LOCKED = "Actuator locked"
    NO_EFFECT = "Beam does not follow"


class MeasurementError(Exception):
    """The response could not be measured."""


class Sample(NamedTuple):
    """One shot."""

    positions: Vector  # NaN where a BPM is invalid
    has_beam: bool


@dataclass(frozen=True)
class Settings:
    """A loop's targets, tolerance, gain and largest step."""

    targets: Vector
    tolerance: float
    gain: float
    step: float


@dataclass(frozen=True)
class Actuators:
    """The present values of a loop's actuators, and their limits."""

    values: Vector
    low: Vector
    high: Vector

    def reach(self, values: Vector) -> bool:
        return bool(np.all((self.low <= values) & (values <= self.high)))


@dataclass(frozen=True)
class Probe:
    """Where the actuators were before a measurement, and how far it moves each of them."""

    before: Vector
    size: float

    def is_near(self, values: Vector, wanted: Vector | float) -> NDArray[np.bool_]:
        """Allowing for the steps of a DAC or a motor."""
        return np.abs(values - wanted) <= max(self.size / 50, min(self.size / 3, 5e-4))


class Travel:
    """Bounds how far a loop moves its actuators on readings that do not answer, as a stuck BPM's do."""

    def __init__(self, unproven: Vector) -> None:
        self.unproven = unproven  # since the beam last followed, or was on target
        self._since_look = np.zeros_like(unproven)
        self._positions: Vector | None = None

    def allows(self, step: Vector, largest_step: float) -> bool:
        return bool(np.abs(self.unproven + step).max() <= _MOST_STEPS * largest_step * (1 + 1e-9))

    def add(self, step: Vector) -> None:
        self.unproven, self._since_look = self.unproven + step, self._since_look + step

    def look(self, positions: Vector, response: Vector, tolerance: float) -> None:
        """It judges once the steps should have moved the beam by more than noise can."""
        expected = response @ self._since_look
        if self._positions is not None:
            if np.abs(expected).max() < 2 * tolerance:
                return
            if (positions - self._positions) @ expected >= _FOLLOWED * (expected @ expected):
                self.unproven = np.zeros_like(self.unproven)
        self._positions, self._since_look = positions, np.zeros_like(self.unproven)

    def forgive(self) -> None:
        self.unproven, self._positions = np.zeros_like(self.unproven), None


def observe(samples: Sequence[Sample]) -> Vector | State:
    """Where the beam is, or why that is not known."""
    if any(np.isnan(sample.positions).any() for sample in samples):
        return State.BAD_BPM
    usable = [sample.positions for sample in samples if sample.has_beam]
    if len(usable) < LEAST_SHOTS or not samples[-1].has_beam:
        return State.NO_BEAM
    return np.asarray(np.median(usable, axis=0))


def is_settled(positions: Vector, settings: Settings) -> bool:
    return bool(np.abs(positions - settings.targets).max() <= _SETTLED * settings.tolerance)


def correct(positions: Vector, settings: Settings, response: Vector, actuators: Actuators) -> Vector | State:
    """New values for the actuators, or why they stay. A step keeps its direction when it is cut to the limit."""
    error = positions - settings.targets
    if np.abs(error).max() <= _ACT_AT * settings.tolerance:
        return State.HOLDING
    step = -settings.gain * np.linalg.solve(response, error)
    if (largest := np.abs(step).max()) > settings.step:
        step *= settings.step / largest
    values: Vector = actuators.values + step
    return values if actuators.reach(values) else State.AT_LIMIT


def probes(actuators: Actuators, size: float) -> list[Vector]:
    """The settings at which to look at the beam: each actuator up, then down. Raises MeasurementError."""
    settings = [
        actuators.values + sign * size * unit for unit in np.eye(len(actuators.values)) for sign in (1, -1)
    ]
    if not all(map(actuators.reach, settings)):
        raise MeasurementError("an actuator is too near its limit")
    return settings


def response_from(seen: Sequence[Vector], size: float) -> Vector:
    """mm for each unit, with a column for each actuator, from the beam at each probe. Raises MeasurementError."""
    moved = (np.array(seen[::2]) - np.array(seen[1::2])).T
    if np.linalg.svd(moved, compute_uv=False).min() < _LEAST_RESPONSE:
        raise MeasurementError("the beam does not respond enough")
    return np.asarray(moved / (2 * size))
