"""The descriptor table: what is wired to each channel of the two stations."""

import math
from dataclasses import dataclass
from typing import Final

from drivers.lightlink.memory import DACS, FULL_SCALE_COUNTS, RELAYS, SETTABLE, TIMERS

DOME: Final = "DOME"
GROUND: Final = "GND"
STATIONS: Final = {DOME: "Dome", GROUND: "Ground"}
_TIMER_MICROSECONDS: Final = 0.1


@dataclass(frozen=True)
class Descriptor:
    """One channel's name, units and scaling."""

    number: int
    station: str
    channel: int
    name: str
    text: str
    units: str
    step: float  # units in one count
    nominal: float  # a setting that gives beam
    bipolar: bool

    @property
    def key(self) -> str:
        return f"{self.station}:{self.name}"

    @property
    def is_timer(self) -> bool:
        return self.channel in TIMERS

    @property
    def settable(self) -> bool:
        return self.channel in SETTABLE

    @property
    def switched(self) -> bool:
        return self.channel in RELAYS

    @property
    def span(self) -> range:
        """The counts that it may be set to."""
        if self.is_timer:
            return range(0x10000)
        return range(-FULL_SCALE_COUNTS if self.bipolar else 0, FULL_SCALE_COUNTS)

    @property
    def precision(self) -> int:
        """The decimals that show one count."""
        return max(0, math.ceil(-math.log10(self.step) - 1e-9))

    def value(self, counts: float) -> float:
        return round(counts * self.step, 9)

    def counts(self, value: float) -> int:
        return round(value / self.step)


# Name, text, units, full scale (at 10 V) and nominal setting of channels 1 to 16.
_ANALOG: Final = {
    DOME: (
        ("ARC", "Arc current", "A", 204.8, 40),
        ("FIL", "Filament current", "A", 40.96, 28),
        ("MAG", "Source magnet", "A", 4.096, 1.5),
        ("GAS", "Gas valve drive", "V", 204.8, 90),
        ("EXT", "Extractor voltage", "kV", 40.96, 25),
        ("CUP", "Expansion cup bias", "V", 409.6, 120),
        ("FOCUS", "Focus electrode", "kV", 20.48, 8),
        ("PD", "Palladium leak heater", "A", 10.24, 4),
        ("SUPP", "Electron suppressor", "kV", 4.096, 2),
        ("ANODE", "Intermediate anode", "V", 204.8, 60),
        ("ARC_V", "Arc voltage", "V", 409.6, 0),
        ("FIL_V", "Filament voltage", "V", 10.24, 0),
        ("EXT_I", "Extractor current", "mA", 409.6, 0),
        ("PRES", "Source pressure", "mTorr", 409.6, 0),
        ("TEMP", "Source temperature", "C", 204.8, 0),
        ("GEN", "Generator voltage", "V", 204.8, 0),
    ),
    GROUND: (
        ("HV", "Terminal voltage", "kV", 1024, 750),
        ("Q1", "Quadrupole 1", "A", 409.6, 180),
        ("Q2", "Quadrupole 2", "A", 409.6, 210),
        ("Q3", "Quadrupole 3", "A", 409.6, 170),
        ("HTRIM", "Horizontal trim", "A", 10.24, 1.2),
        ("VTRIM", "Vertical trim", "A", 10.24, -0.8),
        ("CHOP", "Chopper voltage", "kV", 20.48, 10),
        ("BUNCH", "Buncher voltage", "kV", 40.96, 20),
        ("SLIT", "Slit opening", "mm", 102.4, 40),
        ("BIAS", "Faraday cup bias", "V", 409.6, 200),
        ("TOR1", "Beam from the column", "mA", 409.6, 0),
        ("TOR2", "Beam after the slit", "mA", 409.6, 0),
        ("FCUP", "Faraday cup current", "mA", 409.6, 0),
        ("DRAIN", "Column drain current", "mA", 4.096, 0),
        ("PRES", "Column pressure", "uTorr", 204.8, 0),
        ("XPOS", "Horizontal position", "mm", 40.96, 0),
    ),
}
_BIPOLAR: Final = ("HTRIM", "VTRIM", "XPOS")
# Name, text and nominal delay in microseconds of channels 17 to 26.
_DELAYS: Final = {
    DOME: (
        ("GAS_START", "Gas valve opens", 500),
        ("GAS_STOP", "Gas valve closes", 2200),
        ("MAG_START", "Magnet pulse starts", 1000),
        ("MAG_STOP", "Magnet pulse ends", 2500),
        ("ARC_START", "Arc pulse starts", 1950),
        ("ARC_STOP", "Arc pulse ends", 2100),
        ("EXT_START", "Extractor pulse starts", 1980),
        ("EXT_STOP", "Extractor pulse ends", 2080),
        ("SAMPLE", "Dome sample time", 2030),
        ("SCOPE", "Dome scope trigger", 1900),
    ),
    GROUND: (
        ("QUAD_START", "Quadrupole pulse starts", 1200),
        ("QUAD_STOP", "Quadrupole pulse ends", 2800),
        ("CHOP_START", "Chopper lets beam pass", 2000),
        ("CHOP_STOP", "Chopper stops beam", 2060),
        ("BUNCH_START", "Buncher pulse starts", 1900),
        ("BUNCH_STOP", "Buncher pulse ends", 2150),
        ("EMIT", "Emittance probe trigger", 2020),
        ("WIRE", "Wire scanner trigger", 2040),
        ("SAMPLE", "Ground sample time", 2030),
        ("SCOPE", "Ground scope trigger", 1900),
    ),
}
# Status bits 0 to 7 say which switched supplies are on. These are bits 8 and up: name, text, whether 0 is a fault.
FLAGS: Final = {
    DOME: (
        ("COOLING", "Coolant flows", True),
        ("COOL", "Source below 80 C", True),
        ("HOT", "Filament emits", False),
        ("STRUCK", "Arc strikes", False),
    ),
    GROUND: (
        ("VACUUM", "Column vacuum good", True),
        ("HOLDING", "Terminal holds its voltage", True),
        ("BEAM", "Beam in the line", False),
    ),
}
FIRST_FLAG: Final = len(RELAYS)


def _table() -> dict[int, Descriptor]:
    table: dict[int, Descriptor] = {}
    for station in STATIONS:
        rows = [
            *(
                (name, text, units, scale / FULL_SCALE_COUNTS, nominal)
                for name, text, units, scale, nominal in _ANALOG[station]
            ),
            *((name, text, "us", _TIMER_MICROSECONDS, nominal) for name, text, nominal in _DELAYS[station]),
        ]
        for channel, row in enumerate(rows, DACS.start):
            number = len(table) + 1
            table[number] = Descriptor(number, station, channel, *row, bipolar=row[0] in _BIPOLAR)
    return table


PARAMETERS: Final = _table()  # by number
CHANNELS: Final = {
    station: {each.channel: each for each in PARAMETERS.values() if each.station == station}
    for station in STATIONS
}
