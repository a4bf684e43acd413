"""Whether a reading meets an expectation, and how to put both into words. No I/O."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from iocsuite.drills.model import Step
from records.ca import Reading
from records.core.alarm import Severity, Status
from records.core.convert import decode

_SHOWN_ELEMENTS: Final = 8
_SHOWN_CHARACTERS: Final = 200


def text_of(value: Any, states: Sequence[str] = ()) -> str:
    """An enum's state, the text in an array of CHAR, or a text as it is."""
    if isinstance(value, np.ndarray):
        if value.dtype == np.uint8:
            return decode(value.tobytes())
        return " ".join(map(str, value.tolist()))
    if isinstance(value, int) and 0 <= value < len(states) and states[value]:
        return states[value]
    return str(value)


def meets(step: Step, reading: Reading | None, states: Sequence[str] = (), noted: Any = 0) -> bool:
    """A lost PV meets nothing, and an INVALID one only a step that asks for that severity."""
    if reading is None:
        return False
    if step.severity is not None:
        if reading.severity != Severity[step.severity]:
            return False
    elif reading.severity >= Severity.INVALID:
        return False
    if step.wants_text:
        text = text_of(reading.value, states)
        return text == step.equals if step.contains is None else step.contains in text
    if isinstance(step.equals, tuple) and isinstance(step.equals[0], str):
        return tuple(np.atleast_1d(reading.value).tolist()) == step.equals
    if step.equals is None and step.above is None and step.below is None:
        return True
    try:
        return _numbers_meet(step, np.atleast_1d(reading.value), noted if step.relative else 0)
    except ValueError:  # a text that is no number, or an array that has changed its length
        return False


def _numbers_meet(step: Step, given: Any, noted: Any) -> bool:
    """Every element must, and NaN never does."""
    with np.errstate(invalid="ignore"):
        values = given.astype(float) - np.asarray(noted, float)
        good = np.ones(len(values), bool)
        if step.equals is not None:
            # A FLOAT PV can hold only the nearest single to the 0.1 in a file.
            precision = np.float32 if given.dtype == np.float32 else float
            wanted = np.asarray(step.equals, float)
            if wanted.ndim and wanted.shape != values.shape:
                return False
            good &= (np.abs(values - wanted) <= step.tolerance) | (values == wanted.astype(precision))
        if step.above is not None:
            good &= values > step.above
        if step.below is not None:
            good &= values < step.below
    return len(values) > 0 and bool(good.all())


def show(value: Any) -> str:
    if isinstance(value, str):
        return repr(value if len(value) <= _SHOWN_CHARACTERS else value[:_SHOWN_CHARACTERS] + "...")
    if isinstance(value, tuple | np.ndarray):
        shown = [show(each) for each in np.asarray(value)[:_SHOWN_ELEMENTS].tolist()]
        return f"[{', '.join(shown)}{', ...' if len(value) > _SHOWN_ELEMENTS else ''}]"
    return f"{value:.12g}"


def describe(step: Step) -> str:
    if step.note is not None:
        return f"note {step.pv}"
    if step.put is not None:
        return f"put {step.pv} {show(step.value)}" + (", to be refused" if step.refused else "")
    parts = []
    if step.equals is not None:
        parts.append(f"= {show(step.equals)}" + (f" ± {step.tolerance:g}" if step.tolerance else ""))
    for word in ("above", "below", "contains"):
        if (bound := getattr(step, word)) is not None:
            parts.append(f"{word} {show(bound)}")
    if step.severity is not None:
        parts.append(f"in {step.severity}")
    subject = f"the change of {step.pv}" if step.relative else step.pv
    return f"expect {subject} {' and '.join(parts)}" + (f" for {step.hold:g} s" if step.hold else "")


def describe_reading(step: Step, reading: Reading | None, states: Sequence[str], noted: Any) -> str:
    if reading is None:
        return "disconnected"
    text = show(text_of(reading.value, states) if step.wants_text else reading.value)
    if states and not step.wants_text:
        text += f" ({text_of(reading.value, states)})"
    if step.relative:
        text += f", noted as {show(noted)}"
    if reading.severity or step.severity is not None:
        text += f", in {alarm(reading)}"
    return text


def alarm(reading: Reading) -> str:
    return _name(Severity, reading.severity) + (
        f"/{_name(Status, reading.status)}" if reading.severity else ""
    )


def _name(kind: type[Severity] | type[Status], number: int) -> str:
    return next((member.name for member in kind if member == number), str(number))
