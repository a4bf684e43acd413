"""Linear optics: how far each cause moves the beam at each aperture."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.plant.linac.lattice import (
    GUN_MOMENTUM,
    QUADRUPOLE_AMPS,
    STEERERS,
    Aperture,
    Bend,
    Compressor,
    Drift,
    Element,
    Quadrupole,
    Steerer,
    ThermalKick,
)

Floats = NDArray[np.float64]

# The causes, in mm, mrad, parts in one, K, nothing, and then A for each steerer.
GUN_POSITION, GUN_ANGLE, LINAC_ENERGY, FINAL_ENERGY, TEMPERATURE, MISALIGNMENT, FIRST_STEERER = range(7)

_MISALIGNMENT_MM: Final = 0.5
_PLANES: Final = np.array([1.0, -1.0])


@dataclass(frozen=True)
class Optics:
    """The response matrix of one beam line."""

    apertures: tuple[Aperture, ...]
    response: Floats  # mm for each unit, by plane, cause and aperture


def trace(path: Sequence[Element], amps: Mapping[str, float]) -> Optics:
    """Follow a unit of each cause down `path`, with the quadrupoles at `amps`."""
    position = np.zeros((2, FIRST_STEERER + len(STEERERS)))
    angle = position.copy()
    position[:, GUN_POSITION] = angle[:, GUN_ANGLE] = 1
    momentum, energy = GUN_MOMENTUM, LINAC_ENERGY
    seen: dict[Aperture, Floats] = {}
    for element in path:
        match element:
            case Drift(length, 0):
                position += length * angle
            case Drift(length, gain):
                position += length * momentum / gain * math.log1p(gain / momentum) * angle
                angle *= momentum / (momentum + gain)
                momentum += gain
            case Quadrupole(supply, focal_length):
                excitation = amps[supply] / QUADRUPOLE_AMPS
                angle -= (_PLANES * excitation / focal_length)[:, None] * position
                # The machine was steered with its design strengths, so only a change from them kicks.
                angle[:, MISALIGNMENT] += _PLANES * (excitation - 1) / focal_length * _offsets(supply)
            case Steerer(name, strength):
                angle[:, FIRST_STEERER + STEERERS.index(name)] += strength
            case Bend(radians):
                angle[0, energy] += 1000 * radians
            case Compressor():
                energy = FINAL_ENERGY
            case ThermalKick(x, y):
                angle[:, TEMPERATURE] += (x, y)
            case Aperture():
                seen[element] = position.copy()
    return Optics(tuple(seen), np.stack(list(seen.values()), axis=-1))


def _offsets(supply: str) -> Floats:
    """How far a supply's magnets stand off the axis. It is a property of the machine, so no seed moves it."""
    direction = zlib.crc32(supply.encode())
    return np.array([_MISALIGNMENT_MM * part(direction) for part in (math.cos, math.sin)])
