"""The random operator: a hypothesis state machine that writes a script as it plays it, and shrinks one that fails."""

import contextlib
import json
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Final, NamedTuple

import hypothesis
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from iocsuite.virtual.rules import Rules
from iocsuite.virtual.script import DAMAGE, RuleBroken, Run, replay
from records.core.convert import DOUBLE

# What a curious or careless user puts to a record's other fields.
FIELD_PUTS: Final = (
    ("DISA", 1), ("DISV", 0), ("SIMM", 1), ("SVAL", 1), ("SCAN", "10 second"), ("SCAN", "Passive"), ("SDIS", "1"),
    ("OMSL", "closed_loop"), ("IVOA", 1), ("UDF", 0), ("PHAS", 1), ("TSE", -2), ("MDEL", 1e9), ("ZSV", 0),
    ("HIHI", 1), ("HHSV", 2), ("HIGH", 100), ("DRVH", 1e9), ("OROC", 1e-3), ("SMOO", 1), ("DISP", 1), ("DISP", 0),
)  # fmt: skip
MAX_SHRINK_RUNS: Final = 300


class Played(NamedTuple):
    """What a random operator did without breaking a rule."""

    runs: int
    steps: int
    seconds: float  # of virtual time


class _Found(BaseException):
    """Stops hypothesis, whose own shrinking would play hundreds of runs where leaving out lines takes tens."""


def play(kind: type[Rules], runs: int = 50, steps: int = 20, seed: int = 1) -> Played:
    """Play so many runs, each from a new facility. Raises RuleBroken, with a short script that breaks the rule."""
    if not kind.orders or not all(group and _has_values(group) for group in kind.orders):
        raise ValueError(f"{kind.__name__}.orders must list PVs in dicts, each with a tuple of values to put")
    if not _has_values(kind.faults):
        raise ValueError(f"{kind.__name__}.faults must be a dict of PVs, each with a tuple of values to put")
    played: list[tuple[int, float]] = []
    broken: list[RuleBroken] = []
    options = hypothesis.settings(
        max_examples=runs, stateful_step_count=steps, phases=[hypothesis.Phase.generate], database=None, deadline=None,
        derandomize=False, suppress_health_check=list(hypothesis.HealthCheck), verbosity=hypothesis.Verbosity.quiet,
    )  # fmt: skip
    machine = hypothesis.seed(seed)(_machine(kind, played, broken))
    with contextlib.suppress(_Found):
        run_state_machine_as_test(machine, settings=options)
    if broken:
        raise shrink(kind, broken[0])
    return Played(len(played), sum(count for count, _ in played), sum(seconds for _, seconds in played))


def _has_values(group: object) -> bool:
    return isinstance(group, Mapping) and all(
        isinstance(values, Sequence) and not isinstance(values, str) and len(values) > 0
        for values in group.values()
    )


def shrink(kind: type[Rules], broken: RuleBroken) -> RuleBroken:
    """Leave out lines, in ever smaller stretches, for as long as a rule still breaks."""
    lines, budget = broken.script.splitlines(), MAX_SHRINK_RUNS
    size = max(1, len(lines) // 2)
    while lines and budget > 0:
        start, before = 0, len(lines)
        while start < len(lines) and (budget := budget - 1) > 0:
            try:
                replay(kind, "\n".join(lines[:start] + lines[start + size :]), broken.seed)
            except RuleBroken as shorter:
                broken, lines = shorter, shorter.script.splitlines()
            else:
                start += size
        if size == 1 and len(lines) == before:
            break
        size = max(1, size // 2)
    return broken


def _puts(group: Any) -> st.SearchStrategy[str]:
    """Every PV is as likely as any other, however many values it has."""
    return st.sampled_from(list(group)).flatmap(
        lambda name: st.sampled_from([f"{name} {json.dumps(value)}" for value in group[name]])
    )


def _bursts(kind: type[Rules]) -> st.SearchStrategy[list[str]]:
    """Orders of one group, in quick and often contrary succession."""
    gaps = st.sampled_from([0, *kind.waits[:3]])

    def burst(group: Any) -> st.SearchStrategy[list[str]]:
        order = st.tuples(st.sampled_from(["put", "put", "write"]), _puts(group), gaps)
        return st.lists(order, min_size=2, max_size=4).map(
            lambda orders: [line for verb, put, gap in orders for line in (f"{verb} {put}", f"wait {gap}")]
        )

    return st.sampled_from(kind.orders).flatmap(burst)


def _wrong_values(run: Run, name: str) -> list[float]:
    record = run.facility.record(name)
    if record is None or "." in name or record.fields["VAL"].dbf is not DOUBLE or not hasattr(record, "DRVH"):
        return []
    low, high = getattr(record, "DRVL"), getattr(record, "DRVH")  # noqa: B009
    beyond = [high + 3 * (high - low), low - 0.01 * (high - low)] if low < high else []
    return [math.nan, math.inf, *beyond]


def _machine(kind: type[Rules], played: list[tuple[int, float]], broken: list[RuleBroken]) -> Any:
    order_pvs = [name for group in kind.orders for name in group if not name.startswith("SIM:")]
    records = list(dict.fromkeys(name.partition(".")[0] for name in (*order_pvs, *kind.shown)))
    any_order = st.sampled_from(kind.orders).flatmap(_puts)
    waits, victims = st.sampled_from(kind.waits), st.sampled_from(kind.victims or [""])
    faults = (
        _puts({name: [*values[1:], *values] for name, values in kind.faults.items()})
        if kind.faults
        else st.none()
    )
    lengths = st.sampled_from([*kind.waits[-2:], (kind.stale_seconds or kind.waits[-1]) + 1])
    calls = st.one_of(st.integers(0, 12), st.integers(0, 200))

    class Operator(RuleBasedStateMachine):
        run: Run | None = None

        @initialize(seed=st.integers(1, 1000))
        def start(self, seed: int) -> None:
            self.run = self._judged(Run(kind, seed).__enter__)

        def _judged(self, action: Any) -> Any:
            try:
                return action()
            except RuleBroken as error:
                broken.append(error)
                raise _Found from None

        def do(self, *lines: str) -> None:
            assert self.run is not None
            for line in lines:
                if line != "wait 0":
                    self._judged(partial(self.run.step, line))

        def teardown(self) -> None:
            if self.run is not None:
                with contextlib.ExitStack() as stack:
                    stack.push(self.run)
                    if not broken:
                        self._judged(self.run.finish)
                        played.append((len(self.run.script), self.run.facility.now))

        @rule(put=any_order, wait=waits)
        def order(self, put: str, wait: float) -> None:
            self.do(f"put {put}", f"wait {wait}")

        @rule(lines=_bursts(kind), wait=waits)
        def hurry(self, lines: Sequence[str], wait: float) -> None:
            self.do(*lines, f"wait {wait}")

        @precondition(lambda self: bool(kind.faults))
        @rule(fault=faults, wait=waits)
        def fault(self, fault: str, wait: float) -> None:
            self.do(f"put {fault}", f"wait {wait}")

        @precondition(lambda self: bool(kind.faults))
        @rule(
            before=st.lists(any_order, max_size=2), gap=waits, fault=faults, after=_bursts(kind), wait=waits
        )
        def work_through_fault(
            self, before: list[str], gap: float, fault: str, after: list[str], wait: float
        ) -> None:
            self.do(
                *(f"put {put}" for put in before),
                f"wait {gap / 4}",
                f"put {fault}",
                "wait 0.001",
                *after,
                f"wait {wait}",
            )

        @precondition(lambda self: kind.field_puts)
        @rule(record=st.sampled_from(records), put=st.sampled_from(FIELD_PUTS))
        def put_to_field(self, record: str, put: tuple[str, Any]) -> None:
            assert self.run is not None
            if put[0] in getattr(self.run.facility.record(record), "fields", ()):
                self.do(f"put {record}.{put[0]} {json.dumps(put[1])}", "wait 0.001")

        @precondition(lambda self: kind.strict)
        @rule(name=st.sampled_from(order_pvs), pick=st.integers(0, 3))
        def mistype(self, name: str, pick: int) -> None:
            assert self.run is not None
            if values := _wrong_values(self.run, name):
                self.do(f"wrong {name} {json.dumps(values[pick % len(values)])}", "wait 0.001")

        @precondition(lambda self: bool(kind.victims))
        @rule(put=any_order, gap=waits, victim=victims, after=calls, wait=waits)
        def kill_after_order(self, put: str, gap: float, victim: str, after: int, wait: float) -> None:
            self.do(f"put {put}", f"wait {gap}", f"kill {victim} {after}", f"wait {wait + 0.5}")

        @precondition(lambda self: bool(kind.victims))
        @rule(
            how=st.sampled_from(["suspend", "stall", "stall", "crash", *DAMAGE]),
            victim=victims,
            length=lengths,
            wait=waits,
        )
        def upset(self, how: str, victim: str, length: float, wait: float) -> None:
            line = (
                f"damage {victim} {how}"
                if how in DAMAGE
                else f"{how} {victim} {'' if how == 'crash' else length}"
            )
            self.do(line.rstrip(), f"wait {wait}")

        @precondition(lambda self: bool(kind.edits))
        @rule(number=st.integers(0, len(kind.edits)), wait=waits)
        def edit(self, number: int, wait: float) -> None:
            self.do(f"edit {number}", f"wait {wait + 0.5}")

        @precondition(lambda self: kind.switches is not Rules.switches and "restore" not in self.run.script)
        @rule(first=any_order, changes=_bursts(kind))
        def save_and_restore(self, first: str, changes: list[str]) -> None:
            self.do(f"put {first}", f"wait {kind.waits[-1]}", "save", *changes, "restore")

    return Operator
