"""The beam lines, element by element. Lengths are in m, momenta in MeV/c and apertures in mm.

The thesis gives the sections, their energies, the chicane and the BPM counts. The rest is our choice.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Final

GUN_MOMENTUM: Final = 0.48  # 190 kV
QUADRUPOLE_AMPS: Final = 10.0  # at which each quadrupole has its design strength
ROUND: Final = (16.0, 16.0)
ELLIPTIC: Final = (31.0, 15.0)
ECS_SLIT: Final = "ECS_SLIT"


class Destination(IntEnum):
    """The beam line to which a shot is sent."""

    DUMP = 0
    BOOSTER = 1
    L3 = 2
    NEWSUBARU = 3


@dataclass(frozen=True)
class Drift:
    """A straight section, which may accelerate the beam."""

    length: float
    gain: float = 0.0  # makes it an accelerating structure


@dataclass(frozen=True)
class Quadrupole:
    """A thin lens, whose strength follows the current of its supply."""

    supply: str
    focal_length: float  # horizontal


@dataclass(frozen=True)
class Steerer:
    """A pair, on the supplies NAMEX and NAMEY."""

    name: str
    mrad_per_amp: float


@dataclass(frozen=True)
class Bend:
    """A dipole, which gives the beam dispersion."""

    angle: float


@dataclass(frozen=True)
class Compressor:
    """The ECS structure. Bends after it see the corrected energy."""


@dataclass(frozen=True)
class ThermalKick:
    """What the temperature does to the orbit here, in mrad/K."""

    x: float
    y: float


@dataclass(frozen=True)
class Aperture:
    """A named place where the beam's position is computed, and where it can be lost."""

    name: str
    half_widths: tuple[float, float] = ROUND


@dataclass(frozen=True)
class Monitor(Aperture):
    """A BPM."""


Element = Drift | Quadrupole | Steerer | Bend | Compressor | ThermalKick | Aperture

_CELLS: Final = (*(f"H{n}" for n in range(1, 7)), *(f"M{n}" for n in range(1, 19)))
_STEERED_CELLS: Final = {"H2": "ST03", "H5": "ST04", "M2": "ST05", "M8": "ST06", "M14": "ST07"}
_BEFORE_STRUCTURE: Final = {"H1": "H1_3"} | {
    cell: f"{cell}_1" for cell in _CELLS[1:] if cell[0] == "H" or int(cell[1:]) <= 6 or int(cell[1:]) % 2 == 0
}
_AFTER_STRUCTURE: Final = {cell: f"{cell}_2" for cell in ("H2", "H3", "H4", "H5")}
_ARC_DRIFT: Final = 4.0
_ARC_FOCUS: Final = _ARC_DRIFT / math.sqrt(2)  # 90° a cell
_ARC_ANGLE: Final = 0.25  # so that the dispersion is 1 m after one drift


def _steering(first: str, second: str, strength: float, monitors: tuple[str, str]) -> Iterator[Element]:
    """Two steerer pairs and two BPMs in a drift: what fixes position and angle."""
    yield from (Steerer(first, strength), Drift(2.0), Steerer(second, strength), Drift(1.0))
    yield from (Monitor(monitors[0]), Drift(3.0), Monitor(monitors[1]))


def _injector() -> Iterator[Element]:
    yield from (Drift(1.0, 9 - GUN_MOMENTUM), Monitor("H0_1"), ThermalKick(0.09, -0.07))
    yield from (Drift(3.0, 51), Monitor("H0_2"), Drift(0.5))
    yield from _steering("ST01", "ST02", 0.25, ("H0_3", "H0_4"))


def _main_linac() -> Iterator[Element]:
    for index, cell in enumerate(_CELLS):
        focal_length = 9.0 if index == 0 else 4.5 * (-1) ** index
        yield from (Drift(0.5), Quadrupole(f"Q{index // 2 + 1:02}", focal_length), Drift(0.4))
        if cell in _BEFORE_STRUCTURE:
            yield Monitor(_BEFORE_STRUCTURE[cell])
        if cell in _STEERED_CELLS:
            yield Steerer(_STEERED_CELLS[cell], 0.15)
        yield from (Drift(0.4), Drift(3.0, 940 / len(_CELLS)), Drift(0.2))
        if cell in _AFTER_STRUCTURE:
            yield Monitor(_AFTER_STRUCTURE[cell])
        if cell in ("M4", "M13"):
            yield ThermalKick(0.01, 0.012 if cell == "M4" else -0.008)
    yield Monitor("M20_1")


def _ecs() -> Iterator[Element]:
    angle = math.radians(24)
    arm = 1 / angle  # for a dispersion of -1 m
    middle = 9.2 / 2 - arm
    yield from (Drift(0.5), Quadrupole("Q13", 4.6), Bend(-angle), Drift(arm), Bend(angle), Drift(middle))
    yield from (Monitor("ECS_1", ELLIPTIC), Aperture(ECS_SLIT, (20.0, ELLIPTIC[1])))
    yield from (Drift(middle), Bend(angle), Drift(arm), Bend(-angle), Drift(3.0), Compressor())
    yield from (Drift(0.8), Quadrupole("Q13", -9.0), Drift(2.0))
    yield from _steering("ST08", "ST09", 0.3, ("LSBT_1", "LSBT_2"))


def _achromat(supply: str, sign: int, stations: list[list[Element]]) -> Iterator[Element]:
    """Two bends with two 90° cells between them. `stations` stand at the end of each of the four drifts."""
    yield from (Drift(1.0), Bend(sign * _ARC_ANGLE))
    for index, station in enumerate(stations):
        yield from (Drift(_ARC_DRIFT), *station, Quadrupole(supply, _ARC_FOCUS * (-1) ** index))
    yield Bend(sign * _ARC_ANGLE)


def _wide(name: str) -> Monitor:
    return Monitor(name, ELLIPTIC)


def _lsbt() -> Iterator[Element]:
    yield from _achromat("Q14", 1, [[_wide("LSBT_3")], [], [], []])
    yield from (Drift(2.0), Monitor("LSBT_4"))


def _l3bt() -> Iterator[Element]:
    slit = Aperture("L3BT_SLIT", (3.0, ELLIPTIC[1]))
    stations: list[list[Element]] = [[_wide(f"L3BT_{number}")] for number in range(1, 5)]
    yield from _achromat("Q15", -1, [[slit, *stations[0]], *stations[1:]])
    yield from (Drift(1.0), Steerer("ST10", 0.15), ThermalKick(0.008, 0.012))
    for index in range(4):
        yield from (Drift(3.0), Monitor(f"L3BT_{index + 5}"), Quadrupole("Q15", 4.5 * (-1) ** index))


def _l4bt() -> Iterator[Element]:
    slit = Aperture("L4BT_SLIT", (0.95, ELLIPTIC[1]))
    stations: list[list[Element]] = [[_wide(f"L4BT_{number}")] for number in range(3, 7)]
    yield from _achromat("Q16", 1, [[slit, *stations[0]], *stations[1:]])
    yield from (Drift(1.0), Monitor("L4BT_7"), Quadrupole("Q16", 18.0), Drift(1.0))
    yield from _steering("ST11", "ST12", 0.3, ("L4BT_8", "L4BT_9"))


_TRUNK: Final = (*_injector(), *_main_linac(), *_ecs())
PATHS: Final[dict[Destination, tuple[Element, ...]]] = {
    Destination.DUMP: _TRUNK,
    Destination.BOOSTER: (*_TRUNK, *_lsbt()),
    Destination.L3: (*_TRUNK, *_l3bt()),
    Destination.NEWSUBARU: (*_TRUNK, *_l3bt(), *_l4bt()),
}
_ALL: Final = [element for path in PATHS.values() for element in path]
MONITORS: Final = {each.name: each for each in _ALL if isinstance(each, Monitor)}
STEERERS: Final = tuple(dict.fromkeys(each.name for each in _ALL if isinstance(each, Steerer)))
QUADRUPOLES: Final = tuple(dict.fromkeys(each.supply for each in _ALL if isinstance(each, Quadrupole)))
