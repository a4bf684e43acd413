"""Carrying out a plan, and seeing that the machine follows."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Final

from opi.snapshots.model import agree, distance
from opi.snapshots.planning import SWITCHES_ON, Plan, Step, switches_on
from opi.snapshots.reading import TIMEOUT, Reader, reason, value_of, why_inhibited
from records.ca import ChannelError, ChannelTimeout, Client
from records.core.alarm import Severity

_POLL_SECONDS: Final = 0.1


@dataclass(frozen=True)
class Report:
    """The PVs that a restore wrote and verified, and why the others failed."""

    restored: Sequence[str]  # written, and verified
    failures: Mapping[str, str]  # the reason for each PV

    @property
    def ok(self) -> bool:
        return not self.failures


async def restore(client: Client, plan: Plan, *, settle: float = 10.0, timeout: float = 300.0) -> Report:
    """Write the plan's changes, and verify each PV and its readback. One failure stops nothing else.

    A readback is waited for while it moves, as in a ramp. It fails after `settle` seconds at rest outside
    its tolerance, or `timeout` seconds after the start. A setting that needs no change is verified too, if its
    readback was right when it was saved: its supply may have tripped since.
    """
    deadline = asyncio.get_running_loop().time() + timeout
    failures = dict(plan.blocked)
    with Reader(client, len(plan.changes) + len(plan.unchanged)) as reader:
        for early in (True, False):
            failures |= await _write(
                [step for step in plan.changes if step.setting.early == early], reader, deadline
            )
        written = [step for step in plan.changes if step.pv not in failures]
        checked = [*written, *filter(_was_following, plan.unchanged)]
        problems = await asyncio.gather(*(_verify(step, reader, settle, deadline) for step in checked))
    failures |= {step.pv: problem for step, problem in zip(checked, problems, strict=True) if problem}
    return Report([step.pv for step in written if step.pv not in failures], failures)


def _was_following(step: Step) -> bool:
    then = step.saved.readback_value
    return then is not None and agree(then, step.saved.value, step.setting.tolerance)


async def _write(steps: Sequence[Step], reader: Reader, deadline: float) -> dict[str, str]:
    """Settings may limit each other, so what is refused is tried again for as long as others succeed."""
    failures: dict[str, str] = {}
    while steps:
        errors = await asyncio.gather(*(_put(step, reader, deadline) for step in steps))
        for step, error in zip(steps, errors, strict=True):
            failures.pop(step.pv, None)
            if error is not None:
                failures[step.pv] = reason(step.pv, error)
        if None not in errors:
            break
        steps = [
            step
            for step, error in zip(steps, errors, strict=True)
            if error is not None and not isinstance(error, ChannelTimeout)
        ]
    return failures


async def _put(step: Step, reader: Reader, deadline: float) -> ChannelError | None:
    left = math.ceil(deadline - asyncio.get_running_loop().time())
    try:
        await _check_writable(step, reader)
        await reader.pv(step.pv).put(step.saved.value, timeout=max(left, TIMEOUT))
    except ChannelError as error:
        return error
    return None


async def _check_writable(step: Step, reader: Reader) -> None:
    """Raises ChannelError, and soon for a lost PV, whereas a put may rightly take minutes."""
    setting, value = step.setting, step.saved.value
    low, high = (await reader.metadata(step.pv)).control
    if (
        isinstance(value, int | float)
        and low < high
        and not agree(min(max(value, low), high), value, single=True)
    ):
        # The record would go to its limit instead, which nobody asked for.
        raise ChannelError(f"{step.saved.text} is outside its limits, {low:g} to {high:g}")
    if isinstance(value, float) and not math.isfinite(value):
        raise ChannelError(f"{value} is no setting")
    if why := await why_inhibited(
        reader, step.inhibits
    ):  # again: the operator may have taken minutes to agree
        raise ChannelError(why)
    if setting.restore != "always" and switches_on(setting, value_of(await reader.get(step.pv))):
        raise ChannelError(SWITCHES_ON)


async def _verify(step: Step, reader: Reader, settle: float, deadline: float) -> str:
    """Why the PV failed verification, if it did."""
    if step.setting.readback is not None:
        problem = await _follow(step, step.setting.readback, reader, settle, deadline)
    else:
        problem = ""
    # The setting comes last, to notice a program that has changed it again meanwhile.
    _, own_problem = await _compare(step, step.pv, reader)
    return own_problem or (problem and f"{step.setting.readback} {problem}")


async def _follow(step: Step, pv: str, reader: Reader, settle: float, deadline: float) -> str:
    clock = asyncio.get_running_loop().time
    nearest, progressed = math.inf, clock()
    while True:
        gap, problem = await _compare(step, pv, reader)
        if gap < nearest - step.setting.tolerance:
            nearest, progressed = gap, clock()
        if not problem or clock() >= min(progressed + settle, deadline):
            return problem
        await asyncio.sleep(_POLL_SECONDS)


async def _compare(step: Step, pv: str, reader: Reader) -> tuple[float, str]:
    """How far `pv` is from the saved value, and what is wrong with that."""
    try:
        reading = await reader.get(pv)
    except ChannelError as error:
        return math.inf, f"cannot be read: {reason(pv, error)}"
    if reading.severity >= Severity.INVALID:
        return math.inf, "is INVALID"
    found = replace(step.saved, value=value_of(reading))
    if (
        gap := distance(found.value, step.saved.value, step.saved.single or reader.is_single(pv))
    ) <= step.setting.tolerance:
        return gap, ""
    return gap, f"reads {found.text}, not {step.saved.text} {step.setting.units}".rstrip()
