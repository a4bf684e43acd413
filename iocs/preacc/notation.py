"""Numbers as the operator reads and types them."""

import math
import re
from enum import IntEnum

from drivers.lightlink.descriptors import Descriptor
from drivers.lightlink.memory import FULL_SCALE_COUNTS, FULL_SCALE_VOLTS, WORD_PER_COUNT, word_volts

_VOLTS_PER_COUNT = FULL_SCALE_VOLTS / FULL_SCALE_COUNTS


class Notation(IntEnum):
    """Whether a value is shown in engineering units, in volts or in hexadecimal."""

    ENGINEERING = 0
    VOLTS = 1  # a timer has none, and stays in microseconds
    HEX = 2


def volts(counts: float) -> float:
    return counts * _VOLTS_PER_COUNT


def word(parameter: Descriptor, counts: float) -> int:
    """As the card holds it."""
    return round(counts) * (1 if parameter.is_timer else WORD_PER_COUNT) & 0xFFFF


def _scale(parameter: Descriptor, notation: Notation) -> tuple[float, int, str]:
    if notation is Notation.VOLTS and not parameter.is_timer:
        return _VOLTS_PER_COUNT, 3, "V"
    return parameter.step, parameter.precision, parameter.units


def show(parameter: Descriptor, counts: float, notation: Notation) -> str:
    if notation is Notation.HEX:
        return f"{word(parameter, counts):04X}"
    step, decimals, units = _scale(parameter, notation)
    return f"{counts * step:z.{decimals}f} {units}"


def parse(parameter: Descriptor, text: str, notation: Notation) -> int:
    """The counts of a setting. It takes whatever `show` gives. Raises ValueError."""
    text = text.strip()
    counts = (
        _from_hex(parameter, text) if notation is Notation.HEX else _from_decimal(parameter, text, notation)
    )
    if counts not in parameter.span:
        low, high = (show(parameter, parameter.span[end], notation) for end in (0, -1))
        raise ValueError(f"{text} is outside {low} to {high}")
    return counts


def _from_hex(parameter: Descriptor, text: str) -> int:
    if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,4}", text):
        raise ValueError(f"{text!r} is not 1 to 4 hex digits")
    value = int(text, 16)
    return value if parameter.is_timer else ((value ^ 0x8000) - 0x8000) // WORD_PER_COUNT


def _from_decimal(parameter: Descriptor, text: str, notation: Notation) -> int:
    step, _, units = _scale(parameter, notation)
    try:
        counts = float(text.removesuffix(units)) / step
    except ValueError:
        counts = math.nan
    if not math.isfinite(counts):
        raise ValueError(f"{text!r} is not a number of {units}")
    return round(counts)


def dump_text(address: int, words: list[int], in_volts: bool) -> str:
    """Four words to a line, each line after its address."""
    cells = [f"{word_volts(each):+7.3f}" if in_volts else f"   {each:04X}" for each in words]
    starts = range(0, len(words), 4)
    return "\n".join(f"{address + 2 * at & 0xFFFF:04X}: {' '.join(cells[at : at + 4])}" for at in starts)
