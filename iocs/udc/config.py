"""The [udc] table of the facility file."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Annotated, Final, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.udc.maps import CHANNELS, MAPS, MOTORS, MULTIPLEXERS
from drivers.udc.protocol import MAX_STATIONS
from drivers.udc.registers import Register, RegisterMap
from iocs.config import DeviceAddress, NamePart, Table

RESERVED: Final = ("ILK", "MEM", "TREE")
_SUPPLY_KEYS: Final = {"full_scale", "reversible", "initial", "wired_to"}
# The keys that only some types have.
_KEYS: Final = {
    "supply": _SUPPLY_KEYS,
    "voltage": _SUPPLY_KEYS,
    "drive": {"full_scale", "motors"},
    "slit": {"full_scale", "motors"},
    "current": {"slits"},
    "profile": {"full_scale"},
    "probe": {"full_scale"},
    "stopper": {"wired_to"},
}
_Patterns = Annotated[tuple[Annotated[str, Field(max_length=40)], ...], Field(min_length=1, max_length=100)]
_Motor = Literal["stepping", "ac"]


def _known_type(text: str) -> str:
    if text not in MAPS:
        raise ValueError(f"expected one of {', '.join(MAPS)}")
    return text


def _matching(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    return [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]


class StationConfig(Table):
    """One UDC: its number on the tree, its type, and the options of that type."""

    number: int = Field(ge=1, le=254)  # its SDLC address
    type: Annotated[str, AfterValidator(_known_type)]
    description: str = Field("", max_length=40)
    full_scale: float = Field(100, ge=1, le=100_000)  # A, kV, or mm of travel
    reversible: bool = True
    slits: tuple[str, ...] = Field((), max_length=MULTIPLEXERS * CHANNELS // MOTORS)
    # These describe the simulated hardware.
    initial: float = 0
    motors: tuple[_Motor, ...] = Field(("stepping",) * MOTORS, min_length=MOTORS, max_length=MOTORS)
    wired_to: tuple[str, ...] = Field((), max_length=MAX_STATIONS)

    @property
    def layout(self) -> RegisterMap:
        return MAPS[self.type]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if foreign := self.model_fields_set - {"number", "type", "description"} - _KEYS.get(self.type, set()):
            raise ValueError(f"a {self.type} station has no key {min(foreign)}")
        lowest = -self.full_scale if self.reversible else 0
        if not lowest <= self.initial <= self.full_scale:
            raise ValueError(f"expected initial between {lowest:g} and {self.full_scale:g}")
        return self


class InterlockConfig(Table):
    """One software interlock: what it checks, and on which stations."""

    check: Literal["answers", "healthy", "stable", "below"]
    stations: _Patterns
    signals: _Patterns = ("*",)
    limit: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set & {"signals", "limit"}
        if len(given) != (2 if self.check == "below" else 0):
            raise ValueError('signals and limit go with check = "below", which needs both')
        return self

    def registers(self, layout: RegisterMap) -> list[Register]:
        """What the check looks at in a station of this type."""
        if self.check == "below":
            measured = (each.name for each in layout.registers if each.units)
            return [layout.by_name[name] for name in _matching(measured, self.signals)]
        patterns = {
            "answers": (),
            "healthy": ("RELAY", "FAULTS", "DOUBTS"),
            "stable": ("FAULTS", "*UNSTABLE"),
        }[self.check]
        found = [
            layout.by_name[name] for pattern in patterns for name in _matching(layout.by_name, [pattern])
        ]
        return sorted(found, key=lambda register: not register.faults)  # a named fault says the most


class UdcConfig(Table):
    """The message tree's address and timing, its stations and its interlocks."""

    address: DeviceAddress | None = None
    period: float = Field(0.08, ge=0.02, le=0.1)
    stale_after: float = Field(1.0, ge=0.3, le=30)
    stations: dict[NamePart, StationConfig] = Field(min_length=1, max_length=MAX_STATIONS)
    interlocks: dict[NamePart, InterlockConfig] = Field({}, max_length=24)

    @property
    def start_within(self) -> float:
        """Seconds for first contact. Nothing is permitted meanwhile, so a slow start need not be a fault."""
        return max(3.0, self.stale_after)

    @property
    def permit_seconds(self) -> float:
        """Twice the limit, so that when a fibre is cut the IOC names the fault before the stopper acts."""
        return 2 * self.stale_after

    @property
    def stopper(self) -> str | None:
        return next(iter(self.of_type("stopper")), None)

    def of_type(self, *types: str) -> list[str]:
        return [name for name, station in self.stations.items() if station.type in types]

    def watched_by(self, interlock: InterlockConfig) -> list[str]:
        return _matching(self.stations, interlock.stations)

    def all_interlocks(self) -> dict[str, InterlockConfig]:
        """The declared ones, and last the stopper's own, which is always there."""
        if self.stopper is None:
            return {}
        return {**self.interlocks, self.stopper: InterlockConfig(check="healthy", stations=(self.stopper,))}

    @model_validator(mode="after")
    def _check(self) -> Self:
        owners: dict[int, str] = {}
        for name, station in self.stations.items():
            if name in RESERVED:
                raise ValueError(f"stations.{name}: the names {', '.join(RESERVED)} are taken")
            if owners.setdefault(station.number, name) != name:
                raise ValueError(f"stations.{name}: {owners[station.number]} has number {station.number} too")
            self._check_names(f"stations.{name}.wired_to", station.wired_to, "cooling", "vacuum")
            self._check_names(f"stations.{name}.slits", station.slits, "slit")
        stoppers = len(self.of_type("stopper"))
        if stoppers > 1 or (self.interlocks and not stoppers):
            raise ValueError(
                f"expected one station of type stopper for the interlocks to close, found {stoppers}"
            )
        for name, interlock in self.interlocks.items():
            self._check_interlock(f"interlocks.{name}", interlock)
        if self.stopper in self.interlocks:
            raise ValueError(f"interlocks.{self.stopper}: the stopper's own interlock has this name")
        return self

    def _check_names(self, key: str, names: Iterable[str], *types: str) -> None:
        for name in names:
            if name not in self.of_type(*types):
                raise ValueError(f"{key}: {name!r:.40} is not a {' or '.join(types)} station")

    def _check_interlock(self, key: str, interlock: InterlockConfig) -> None:
        """An interlock that watches less than it seems to is worse than none."""
        for pattern in interlock.stations:
            if not _matching(self.stations, [pattern]):
                raise ValueError(f"{key}.stations: no station matches {pattern!r}")
        watched = set()
        for name in self.watched_by(interlock):
            found = {register.name for register in interlock.registers(self.stations[name].layout)}
            needed = _matching(found, ["*UNSTABLE"]) if interlock.check == "stable" else found
            if interlock.check != "answers" and not needed:
                raise ValueError(f"{key}: {name} has nothing that {interlock.check!r} can check")
            watched |= found
        for pattern in interlock.signals if interlock.check == "below" else ():
            if not _matching(watched, [pattern]):
                raise ValueError(f"{key}.signals: no measurement matches {pattern!r}")
