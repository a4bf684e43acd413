"""A pulsed ion source on a 750 kV terminal, and its beam line. The figures are plausible, not measured."""

import math
import random
from collections.abc import Mapping
from typing import Final

from drivers.plant.clock import PlantClock

_WATER_COOLED: Final = frozenset({"DOME:ARC", "DOME:MAG"})
_MATCHED_QUADS: Final = {"GND:Q1": 180, "GND:Q2": 210, "GND:Q3": 170}  # amperes, at 750 kV


def _peak(value: float, best: float, width: float) -> float:
    return math.exp(-(((value - best) / width) ** 2))


def _during(signals: Mapping[str, float], time: float, *pulses: str) -> bool:
    return all(signals[f"{pulse}_START"] <= time < signals[f"{pulse}_STOP"] for pulse in pulses)


class Preaccelerator:
    """Signals are named STATION:NAME and are in engineering units. Supplies follow their settings at once."""

    def __init__(self, clock: PlantClock, rng: random.Random) -> None:
        self._clock = clock
        self._rng = rng
        self._time = clock.now()
        self._temperature = 25.0
        self._burst = 0.0  # microtorr of gas that sparks have set free
        self._sag = 0.0  # the fraction of its voltage that the terminal has yet to regain
        self.cooling = True

    @property
    def tripped(self) -> frozenset[str]:
        """The supplies that their own interlocks hold off."""
        return frozenset() if self.cooling else _WATER_COOLED

    def arc_down(self) -> None:
        self._sag = 1.0
        self._burst += 120

    def pulse(self, settings: Mapping[str, float]) -> dict[str, float]:
        """Every signal of one beam pulse."""
        signals = {**settings, **dict.fromkeys(self.tripped, 0.0)}
        self._advance(signals)
        signals["GND:HV"] *= 1 - self._sag
        self._beam_line(signals, self._source(signals))
        return signals

    def _advance(self, signals: Mapping[str, float]) -> None:
        now = self._clock.now()
        elapsed, self._time = now - self._time, now
        heating = 0.02 * signals["DOME:FIL"] ** 2 + 0.1 * abs(signals["DOME:ARC"])
        settled = 25 + heating * (1 if self.cooling else 5)
        self._temperature = settled + (self._temperature - settled) * math.exp(-elapsed / 60)
        self._burst *= math.exp(-elapsed / 5)
        self._sag *= math.exp(-elapsed / 0.7)

    def _source(self, signals: dict[str, float]) -> float:
        """Adds the dome's signals, and returns the milliamperes that are extracted during the pulse."""
        arc, filament = signals["DOME:ARC"], signals["DOME:FIL"]
        gas_flows = _during(signals, signals["DOME:ARC_START"], "DOME:GAS")
        pressure = max(0.0, 0.5 * signals["DOME:GAS"] * signals["DOME:PD"]) * gas_flows
        hot = filament > 20
        struck = hot and arc > 2 and pressure > 30
        plasma = 6 * arc * _peak(pressure, 180, 200) * _peak(signals["DOME:MAG"], 1.5, 1.2) * struck
        plasma *= _peak(signals["DOME:ANODE"], 60, 120) * _peak(signals["DOME:CUP"], 120, 300)
        space_charge_limit = 2.2 * max(0.0, signals["DOME:EXT"]) ** 1.5
        current = min(plasma, space_charge_limit) * self._rng.gauss(1, 0.01)
        signals |= {
            "DOME:ARC_V": (70 + 0.8 * arc) * struck,
            "DOME:FIL_V": 0.11 * filament,
            "DOME:EXT_I": current * self._extracting(signals, signals["DOME:SAMPLE"]),
            "DOME:PRES": pressure,
            "DOME:TEMP": self._temperature,
            "DOME:GEN": 118 - 0.05 * filament,
            "DOME:COOLING": self.cooling,
            "DOME:COOL": self._temperature < 80,
            "DOME:HOT": hot,
            "DOME:STRUCK": struck,
        }
        return current

    @staticmethod
    def _extracting(signals: Mapping[str, float], time: float) -> bool:
        return _during(signals, time, "DOME:ARC", "DOME:MAG", "DOME:EXT")

    def _beam_line(self, signals: dict[str, float], extracted: float) -> None:
        time, voltage = signals["GND:SAMPLE"], max(0.0, signals["GND:HV"])
        column = extracted * self._extracting(signals, time) * min(1.0, voltage / 750) ** 1.5
        column *= 0.9 * _peak(signals["DOME:FOCUS"], 8, 8)
        x, y = 4 * (signals["GND:HTRIM"] - 1.2), 4 * (signals["GND:VTRIM"] + 0.8)
        rigidity = math.sqrt(voltage / 750)
        match = math.prod(_peak(signals[quad], best * rigidity, 70) for quad, best in _MATCHED_QUADS.items())
        passes = _during(signals, time, "GND:QUAD") and (
            signals["GND:CHOP"] < 5 or _during(signals, time, "GND:CHOP")
        )
        line = (
            column
            * passes
            * match
            * _peak(math.hypot(x, y), 0, 12)
            * math.erf(max(0.0, signals["GND:SLIT"]) / 30)
        )
        pressure = 2 + 0.1 * signals["DOME:PRES"] + self._burst
        signals |= {
            "GND:TOR1": column,
            "GND:TOR2": line,
            # With too little bias, secondary electrons leave the cup and add to its reading.
            "GND:FCUP": line * (1 + 0.3 * math.exp(-abs(signals["GND:BIAS"]) / 40)),
            "GND:DRAIN": voltage / 1500 + 0.002 * column * math.exp(-abs(signals["DOME:SUPP"])),
            "GND:PRES": pressure,
            "GND:XPOS": x if line > 1 else 0.0,
            "GND:VACUUM": pressure < 100,
            "GND:HOLDING": self._sag < 0.05,
            "GND:BEAM": line > 1,
        }
