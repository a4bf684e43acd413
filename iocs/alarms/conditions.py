"""Checking one reading against a rule. No state, no I/O."""

import math
from typing import Final, NamedTuple

from iocs.alarms.config import Rule
from records import Severity, Status
from records.ca import Metadata, Reading


class Condition(NamedTuple):
    """The severity and message that a rule gives to a reading."""

    severity: int
    message: str = ""


GOOD: Final = Condition(Severity.NO_ALARM)
DISCONNECTED: Final = Condition(Severity.INVALID, "Disconnected")
STALE: Final = Condition(Severity.INVALID, "No updates")


def judge(rule: Rule, reading: Reading, about: Metadata, before: int) -> Condition:
    """`before` is the severity of the reading before, for the hysteresis."""
    value = reading.value
    if reading.severity >= Severity.INVALID:
        known = reading.status in Status.__members__.values()
        return Condition(Severity.INVALID, f"Invalid ({Status(reading.status).name if known else 'unknown'})")
    is_number = isinstance(value, int | float) and math.isfinite(value)
    if (rule.limits or rule.mask) and not is_number:
        return Condition(Severity.INVALID, "Not a number")
    severity = reading.severity
    if rule.limits:
        severity = max(severity, _by_limits(rule, value, before))
    wrong = (int(value) ^ rule.reference) & (rule.mask or 0xFFFFFFFF) if is_number else 0
    if rule.mask and wrong:
        severity = max(severity, Severity[rule.severity])
    if not severity:
        return GOOD
    return Condition(
        severity, _bit_names(rule, wrong) if wrong and (rule.mask or rule.bits) else _shown(value, about)
    )


def _by_limits(rule: Rule, value: float, before: int) -> int:
    for severity, low, high in (
        (Severity.MAJOR, rule.lolo, rule.hihi),
        (Severity.MINOR, rule.low, rule.high),
    ):
        margin = rule.hysteresis if severity <= before < Severity.INVALID else 0.0
        if (low is not None and value <= low + margin) or (high is not None and value >= high - margin):
            return severity
    return Severity.NO_ALARM


def _bit_names(rule: Rule, wrong: int) -> str:
    names = dict(enumerate(rule.bits))
    return ", ".join(names.get(bit) or f"bit {bit}" for bit in range(32) if wrong >> bit & 1)


def _shown(value: object, about: Metadata) -> str:
    if isinstance(value, int) and 0 <= value < len(about.states) and about.states[value]:
        return about.states[value]
    if isinstance(value, int | float):
        return f"{value:{'.4g' if isinstance(value, float) else 'd'}} {about.units}".rstrip()
    return " ".join(value.split()) if isinstance(value, str) else "In alarm"
