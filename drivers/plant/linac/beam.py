"""Shots: the optics with drift, jitter, energy compression, losses and bursts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.plant.linac import optics
from drivers.plant.linac.lattice import (
    ECS_SLIT,
    MONITORS,
    PATHS,
    QUADRUPOLE_AMPS,
    QUADRUPOLES,
    STEERERS,
    Destination,
)
from drivers.plant.linac.optics import Floats, Optics

ROOM_CELSIUS: Final = 25.0
BURSTS_PER_DAY: Final = 0.1  # the thesis found 35 in a year
_DAY: Final = 86_400.0
_COOLING_CYCLE: Final = 2_800.0

_CHARGE: Final = 1.0  # nC
_BURST_CHARGE: Final = (9.3, 9.9)
_GUN_SIZE: Final = (1.0, 7.0)  # mm and mrad, rms
_GUN_JITTER: Final = 0.005  # as a share of the size
_ENERGY_JITTER: Final = 4e-4
_ENERGY_PER_KELVIN: Final = -1e-3
_SPREAD: Final = 3e-3  # of the energy, before the ECS
_LEAST_SPREAD: Final = 1.2e-3
_BURST_SPREAD: Final = 1.6e-2  # a burst is far longer than an RF period, so the ECS cannot compress it

_ECS_GAIN: Final = 0.02  # the structure's crest voltage, as a share of the beam's energy
_ECS_COMPRESSION: Final = 0.8  # the share of an energy error that it takes out at the zero crossing
_ECS_DEGREES_PER_KELVIN: Final = -2.0


@dataclass(frozen=True)
class Shots:
    """The truth about some shots. The last axis of `position` and `charge` follows `lattice.MONITORS`."""

    position: Floats  # mm, by plane, shot and BPM
    charge: Floats  # nC, by shot and BPM
    energy: Floats  # the error after the ECS, in parts in one


def _nominal() -> float:
    return 0.0


class Beam:
    """Simulates the position and charge of each shot at each aperture."""

    def __init__(self, random: np.random.Generator) -> None:
        self.amps = dict.fromkeys(QUADRUPOLES, QUADRUPOLE_AMPS)
        self.amps |= {name + plane: 0.0 for name in STEERERS for plane in "XY"}
        self.destination = Destination.BOOSTER
        self.ecs_phase: Callable[[], float] = _nominal  # degrees
        self.left_jaw: Callable[[], float] = _nominal  # mm in from fully withdrawn
        self.right_jaw: Callable[[], float] = _nominal
        self.emitting = True
        self.swing = 1.0  # K: half the room's daily range
        self.warming = 0.0  # K, on top of that
        self.bursts_per_day = BURSTS_PER_DAY
        self._random = random
        self._bursts_due = 0
        self._last_shot: float | None = None
        self._traced: tuple[object, Optics] | None = None

    def burst(self) -> None:
        """Make the next shot that is not already one a burst."""
        self._bursts_due += 1

    def temperature(self, times: Floats) -> Floats:
        """The room's departure from ROOM_CELSIUS at these plant times: the day, and the air conditioning."""
        turns = 2 * math.pi * times
        return self.warming + self.swing * (np.sin(turns / _DAY) + 0.04 * np.sin(turns / _COOLING_CYCLE))

    def fire(self, times: Floats) -> Shots:
        """A shot at each of these plant times, with the settings as they are now."""
        lines, count = self._optics(), len(times)
        noise = self._random.standard_normal((6, count))
        kelvin = self.temperature(times)
        energy = _ENERGY_PER_KELVIN * kelvin + _ENERGY_JITTER * noise[0]
        phase = np.radians(self.ecs_phase() + _ECS_DEGREES_PER_KELVIN * kelvin)
        final_energy = energy + _ECS_GAIN * np.sin(phase - energy * _ECS_COMPRESSION / _ECS_GAIN)

        causes = np.empty((2, count, lines.response.shape[1]))
        causes[..., optics.GUN_POSITION] = _GUN_JITTER * _GUN_SIZE[0] * noise[1:3]
        causes[..., optics.GUN_ANGLE] = _GUN_JITTER * _GUN_SIZE[1] * noise[3:5]
        causes[..., optics.LINAC_ENERGY] = energy
        causes[..., optics.FINAL_ENERGY] = final_energy
        causes[..., optics.TEMPERATURE] = kelvin
        causes[..., optics.MISALIGNMENT] = 1
        causes[..., optics.FIRST_STEERER :] = [
            [[self.amps[name + plane] for name in STEERERS]] for plane in "XY"
        ]
        position = np.einsum("psc,pca->psa", causes, lines.response)  # not @, which would start BLAS threads

        bursts = self._bursts(times)
        charge = np.where(
            bursts, self._random.uniform(*_BURST_CHARGE, count), _CHARGE * (1 + 0.01 * noise[5])
        )
        charge = self.emitting * charge[:, None] * self._transmission(lines, position, phase, bursts)
        return Shots(_at_monitors(lines, position), _at_monitors(lines, charge), final_energy)

    def _optics(self) -> Optics:
        setting = (self.destination, [self.amps[name] for name in QUADRUPOLES])
        if self._traced is None or self._traced[0] != setting:
            self._traced = setting, optics.trace(PATHS[self.destination], self.amps)
        return self._traced[1]

    def _bursts(self, times: Floats) -> NDArray[np.bool_]:
        waits = np.diff(times, prepend=times[0] if self._last_shot is None else self._last_shot)
        self._last_shot = float(times[-1])
        bursts = self._random.random(len(times)) < waits * self.bursts_per_day / _DAY
        ordered = np.flatnonzero(~bursts)[: self._bursts_due]
        bursts[ordered] = True
        self._bursts_due -= len(ordered)
        return bursts

    def _transmission(
        self, lines: Optics, position: Floats, phase: Floats, bursts: NDArray[np.bool_]
    ) -> Floats:
        """The share of a Gaussian beam that is left after each aperture, by shot."""
        compressed = np.hypot(_SPREAD * (1 - _ECS_COMPRESSION * np.cos(phase)), _LEAST_SPREAD)
        spreads = (
            (optics.GUN_POSITION, _GUN_SIZE[0]),
            (optics.GUN_ANGLE, _GUN_SIZE[1]),
            (optics.LINAC_ENERGY, np.where(bursts, _BURST_SPREAD, _SPREAD)[:, None]),
            (optics.FINAL_ENERGY, np.where(bursts, _BURST_SPREAD, compressed)[:, None]),
        )
        size = np.sqrt(sum((lines.response[:, None, cause] * spread) ** 2 for cause, spread in spreads))
        high = np.array([each.half_widths for each in lines.apertures]).T[:, None]
        low = -high
        slit = [each.name for each in lines.apertures].index(ECS_SLIT)
        low[0, 0, slit] += self.left_jaw()
        high[0, 0, slit] -= self.right_jaw()
        inside = np.maximum(_below((high - position) / size) - _below((low - position) / size), 0)
        # Successive apertures cut the same tails, so the narrowest so far decides.
        return np.minimum.accumulate(inside[0] * inside[1], axis=1)


def _below(sigmas: Floats) -> Floats:
    """The normal distribution function, to 2e-4."""
    return 0.5 + 0.5 * np.tanh(sigmas * (0.7978846 + 0.0356774 * sigmas * sigmas))


def _at_monitors(lines: Optics, values: Floats) -> Floats:
    """From a column for each aperture on the path to one for each BPM, with zeros for those off it."""
    columns = {each.name: index for index, each in enumerate(lines.apertures)}
    padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
    return padded[..., [columns.get(name, -1) for name in MONITORS]]
