"""How one RF unit is wired to its crate. The paper gives no register map, so all of this is our choice."""

import math
from enum import Enum, IntFlag
from typing import Final, NamedTuple

from drivers.camac.modules import ADC_CHANNELS, UNIPOLAR

CAVITIES: Final = 4
CELLS: Final = 9
MV_PER_PULSE: Final = 0.005
MV_PER_VOLT: Final = MV_PER_PULSE / UNIPOLAR.step
KW_PER_MV2: Final = 4.0  # makes one pulse 0.02 kW at 1 kW and 0.6 kW at 1 MW, as in the paper
DEGREES_PER_VOLT: Final = 18.0
INTERLOCK_TORR: Final = 1e-6
LOWEST_TORR: Final = 1e-10  # a gauge that gives less is off or unplugged

# Stations.
FIRST_ADC: Final = 1
STATUS_INPUT: Final = 10
STATUS_OUTPUT: Final = 11
LEVEL_PTG: Final = 12
PHASE_PTG: Final = 13

# Subaddresses of the status input. All but the first hold Interlock bits.
STATUS_WORD: Final = 0
LATCHED_WORD: Final = 1
PRESENT_WORD: Final = 2
FIRST_WORD: Final = 3


class StatusBit(IntFlag):
    """The bits of an RF unit's status word."""

    HEATER_ON = 1
    HEATER_READY = 2
    HV_ON = 4
    RF_ON = 8
    RAMPING = 16


class Interlock(IntFlag):
    """The bits of an RF unit's interlock word, one for each cause of a trip."""

    CAV1_VACUUM = 0x001
    CAV2_VACUUM = 0x002
    CAV3_VACUUM = 0x004
    CAV4_VACUUM = 0x008
    CAV1_REFLECTION = 0x010
    CAV2_REFLECTION = 0x020
    CAV3_REFLECTION = 0x040
    CAV4_REFLECTION = 0x080
    KLY_WATER = 0x100
    KLY_CROWBAR = 0x200


class Switch(IntFlag):
    """The outputs of the status output register."""

    HEATER_ON = 1
    HEATER_OFF = 2
    HV_ON = 4
    HV_OFF = 8
    RF_ON = 16
    RF_OFF = 32
    RESET = 64


def interlock_names(bits: int) -> str:
    """Separated by spaces."""
    names = {member.value: member.name for member in Interlock}
    return " ".join(names.get(1 << bit) or f"BIT{bit}" for bit in range(24) if bits >> bit & 1)


class SignalScale(Enum):
    """How a signal's value depends on the voltage at the ADC."""

    LINEAR = "linear"
    SQUARE = "square"  # an RF detector, whose output follows the amplitude
    DECADES = "decades"  # a gauge, a volt to the decade


class Signal(NamedTuple):
    """An analog value. Its name ends in its units, and heads its column in the logs."""

    name: str
    full_scale: float  # the value at 10 V
    scale: SignalScale = SignalScale.LINEAR

    def value(self, volts: float) -> float:
        """NaN for a gauge that is out of its range."""
        if self.scale is SignalScale.DECADES:
            value = self.full_scale * math.pow(10, volts - 10)
            return value if LOWEST_TORR <= value <= self.full_scale else math.nan
        return self.full_scale * (
            max(volts, 0) ** 2 / 100 if self.scale is SignalScale.SQUARE else volts / 10
        )

    def volts(self, value: float) -> float:
        share = value / self.full_scale
        if self.scale is SignalScale.DECADES:
            return 10 + math.log10(share) if share > 0 else 0.0
        return 10 * (math.sqrt(max(share, 0)) if self.scale is SignalScale.SQUARE else share)


def _each_cavity(name: str, full_scale: float, scale: SignalScale = SignalScale.LINEAR) -> list[Signal]:
    return [Signal(f"cav{number}_{name}", full_scale, scale) for number in range(1, CAVITIES + 1)]


_FULL_MV: Final = 10 * MV_PER_VOLT
_FULL_KW: Final = KW_PER_MV2 * _FULL_MV**2

FAST_SIGNALS: Final = (
    *_each_cavity("pressure_torr", 0.1, SignalScale.DECADES),
    Signal("power_kw", _FULL_KW, SignalScale.SQUARE),
    Signal("reference_mv", _FULL_MV),
    Signal("phase_reference_deg", 10 * DEGREES_PER_VOLT),
    Signal("reflected_kw", _FULL_KW, SignalScale.SQUARE),
    Signal("voltage_mv", _FULL_MV),
    Signal("phase_deg", 10 * DEGREES_PER_VOLT),
    Signal("kly_voltage_kv", 100),
    Signal("kly_current_a", 25),
    Signal("kly_pressure_torr", 0.1, SignalScale.DECADES),
    Signal("kly_collector_c", 200),
    *_each_cavity("forward_kw", _FULL_KW / CAVITIES, SignalScale.SQUARE),
    *_each_cavity("reflected_kw", _FULL_KW / CAVITIES, SignalScale.SQUARE),
    *_each_cavity("body_c", 200),
    *_each_cavity("window_c", 200),
)
SIGNALS: Final = (
    *FAST_SIGNALS,
    *(signal for cell in range(1, CELLS + 1) for signal in _each_cavity(f"cell{cell}_c", 200)),
    *_each_cavity("voltage_mv", _FULL_MV / CAVITIES),
    *_each_cavity("tuner_mm", 50),
    *_each_cavity("tuning_deg", 90),
    *_each_cavity("water_in_c", 100),
    *_each_cavity("water_out_c", 100),
    *_each_cavity("water_lpm", 500),
    *_each_cavity("coupler_air_c", 200),
    *_each_cavity("damper_w", 500),
    *_each_cavity("ion_pump_ua", 10_000),
    *_each_cavity("xray_usvh", 5000),
    Signal("kly_heater_v", 20),
    Signal("kly_heater_a", 50),
    Signal("kly_anode_kv", 100),
    Signal("kly_anode_ma", 10),
    Signal("kly_focus1_a", 20),
    Signal("kly_focus2_a", 20),
    Signal("kly_drive_w", 20),
    Signal("kly_body_c", 200),
    Signal("kly_window_c", 200),
    Signal("kly_oil_c", 200),
    Signal("kly_water_in_c", 100),
    Signal("kly_collector_lpm", 2000),
    Signal("kly_body_lpm", 100),
    Signal("kly_ion_pump_ua", 100),
    Signal("circulator_loss_kw", 50),
    Signal("circulator_c", 200),
    Signal("circulator_lpm", 200),
    Signal("load_kw", _FULL_KW, SignalScale.SQUARE),
    Signal("load_c", 200),
    Signal("load_lpm", 500),
    Signal("waveguide_c", 200),
    Signal("line_kv", 10),
    Signal("room_c", 100),
    Signal("crate_supply_v", 10),
)
_INDEX: Final = {signal.name: index for index, signal in enumerate(SIGNALS)}


def signal_named(name: str) -> Signal:
    return SIGNALS[_INDEX[name]]


def adc_input(name: str) -> tuple[int, int]:
    """The station and subaddress at which a signal is read."""
    module, subaddress = divmod(_INDEX[name], ADC_CHANNELS)
    return FIRST_ADC + module, subaddress
