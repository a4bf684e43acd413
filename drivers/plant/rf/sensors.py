"""What each of a unit's analog signals measures. The coefficients are plausible, and not TRISTAN's."""

from collections.abc import Callable
from typing import Final

from drivers.camac.wiring import CAVITIES, CELLS
from drivers.plant.rf.unit import RfUnit

Sensor = Callable[[], float]

_WATER_C: Final = 25.0
_MISMATCH: Final = 0.004  # the share of power that a tuned cavity reflects


def sensors(unit: RfUnit) -> dict[str, Sensor]:
    """By the names of `wiring.SIGNALS`, without the two references."""
    found = _klystron(unit) | _waveguide(unit)
    for index in range(CAVITIES):
        found |= {f"cav{index + 1}_{name}": sensor for name, sensor in _cavity(unit, index).items()}
    return found


def _warmed(unit: RfUnit, cold: float, per_megawatt: float) -> Sensor:
    return lambda: cold + per_megawatt * unit.heat / 1000


def _reflected(unit: RfUnit, index: int) -> float:
    return unit.arc_power[index] if unit.reflecting(index) else _MISMATCH * unit.power / CAVITIES


def _cavity(unit: RfUnit, index: int) -> dict[str, Sensor]:
    cavity = unit.cavities[index]
    # The coupler feeds the middle cell, which runs warmest.
    cells = {f"cell{cell}_c": _warmed(unit, _WATER_C, 30 - abs(cell - 5)) for cell in range(1, CELLS + 1)}
    return cells | {
        "pressure_torr": lambda: 0.0 if unit.dead_gauge == index else cavity.pressure,
        "forward_kw": lambda: unit.power / CAVITIES,
        "reflected_kw": lambda: _reflected(unit, index),
        "body_c": _warmed(unit, _WATER_C, 22 + index),
        "window_c": _warmed(unit, _WATER_C, 48 - 2 * index),
        "voltage_mv": lambda: unit.voltage / CAVITIES,
        "tuner_mm": _warmed(unit, 18 + index, 9),
        "tuning_deg": lambda: (unit.power - unit.heat) / 200,
        "water_in_c": _warmed(unit, _WATER_C, 1),
        "water_out_c": _warmed(unit, _WATER_C, 13),
        "water_lpm": lambda: 300.0,
        "coupler_air_c": _warmed(unit, 23, 17),
        "damper_w": lambda: 0.08 * unit.power,
        "ion_pump_ua": lambda: 4e9 * cavity.pressure,
        "xray_usvh": lambda: 0.1 + 0.3 * unit.power * cavity.load,
    }


def _klystron(unit: RfUnit) -> dict[str, Sensor]:
    supply = unit.supply

    def amps() -> float:
        return supply.hv_on * (6 + 14 * unit.power / 1000)

    return {
        "power_kw": lambda: unit.power,
        "voltage_mv": lambda: unit.voltage,
        "phase_deg": lambda: unit.phase * unit.rf_on,
        "kly_voltage_kv": lambda: 85.0 * supply.hv_on,
        "kly_current_a": amps,
        "kly_pressure_torr": _warmed(unit, 1e-9, 4e-9),
        "kly_collector_c": lambda: _WATER_C + supply.hv_on * (35 + 15 * unit.heat / 1000),
        "kly_heater_v": lambda: 11.0 * supply.heater_on,
        "kly_heater_a": lambda: supply.heater_on * (22.0 if supply.ready else 26.0),
        "kly_anode_kv": lambda: 7.5 * amps() ** (2 / 3),
        "kly_anode_ma": lambda: 0.08 * amps(),
        "kly_focus1_a": lambda: 9.5 * supply.heater_on,
        "kly_focus2_a": lambda: 8.0 * supply.heater_on,
        "kly_drive_w": lambda: unit.power / 100,
        "kly_body_c": _warmed(unit, _WATER_C, 14),
        "kly_window_c": _warmed(unit, _WATER_C, 40),
        "kly_oil_c": _warmed(unit, 35, 8),
        "kly_water_in_c": _warmed(unit, _WATER_C, 2),
        "kly_collector_lpm": lambda: 0.0 if unit.water_lost else 1200.0,
        "kly_body_lpm": lambda: 0.0 if unit.water_lost else 40.0,
        "kly_ion_pump_ua": _warmed(unit, 0.5, 2),
    }


def _waveguide(unit: RfUnit) -> dict[str, Sensor]:
    def returned() -> float:
        return sum(_reflected(unit, index) for index in range(CAVITIES))

    return {
        "reflected_kw": returned,
        "circulator_loss_kw": lambda: 0.015 * unit.power,
        "circulator_c": _warmed(unit, _WATER_C, 12),
        "circulator_lpm": lambda: 90.0,
        "load_kw": lambda: 0.985 * returned(),
        "load_c": _warmed(unit, _WATER_C, 1),
        "load_lpm": lambda: 250.0,
        "waveguide_c": _warmed(unit, 23, 20),
        "line_kv": lambda: 6.6 - 0.1 * unit.power / 1000,
        "room_c": _warmed(unit, 22, 2),
        "crate_supply_v": lambda: 6.0,
    }
