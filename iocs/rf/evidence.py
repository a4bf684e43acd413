"""What a unit's readings can be trusted to say about its level."""

import math
from typing import Final

from drivers.camac.modules import PROBE_PULSES
from drivers.camac.wiring import KW_PER_MV2, MV_PER_PULSE
from iocs.rf.terms import STALE_SECONDS, Reading

ABOUT_ZERO: Final = 2 * PROBE_PULSES


def amplitude(kilowatts: float) -> float:
    """In pulses of the reference."""
    return math.sqrt(kilowatts / KW_PER_MV2) / MV_PER_PULSE


def trusted(reading: Reading, now: float) -> bool:
    return (
        reading.valid and now - reading.time <= STALE_SECONDS and reading.power >= 0 and reading.power_lives
    )


def power_follows(reading: Reading) -> bool:
    """False if the power meter contradicts the reference. It can only do so while both stand still."""
    if not reading.power_lives:
        return False
    excess, allowed = amplitude(reading.power) - reading.reference, 0.1 * reading.reference + 20
    if not reading.rf_on or reading.moving:
        return reading.power >= 0
    return excess <= allowed and (reading.ramping or -excess <= allowed)


def highest_level(reading: Reading) -> int:
    """The highest level that any reading speaks for."""
    is_higher = reading.rf_on and not power_follows(reading) and amplitude(reading.power) > reading.reference
    return round(amplitude(reading.power)) if is_higher else reading.reference


def doubt_of(reading: Reading) -> str:
    """What is wrong with the readings of the reference and the power, if anything."""
    return reading.doubt or ("" if power_follows(reading) else "the power does not follow the reference")


def level_doubt(reading: Reading) -> str:
    """A readback that is proven outweighs the power meter, and one that is not needs its support."""
    return doubt_of(reading) if reading.rf_on and not reading.proven else reading.doubt


def is_level_unknown(reading: Reading) -> bool:
    """Neither the count, nor the readback, nor the power says how high it is. A dead input reads about zero."""
    if reading.located or not (reading.rf_on or reading.doubt):
        return False
    by_readback = not reading.doubt and reading.reference > ABOUT_ZERO
    by_power = reading.rf_on and reading.power_lives and amplitude(reading.power) > ABOUT_ZERO
    return not (by_readback or by_power)
