"""Restores that are cut short, inhibited or very large, in virtual time."""

import asyncio
from dataclasses import replace

import pytest

from iocsuite import snapshots
from iocsuite.testing import VirtualFacility
from opi.snapshots import (
    UNDO_NAME,
    Entry,
    Inhibit,
    Setting,
    SnapshotError,
    Store,
    plan_restore,
    restore_with_undo,
    take,
    unfinished,
)  # fmt: skip
from records import Ao, Ioc, Longout, Waveform

SETTINGS = [
    Setting("FAST"),
    Setting("SLOW"),
    Setting("RATE", restore="unless_zero"),
    Setting("BIT", restore="never"),
    Setting("AXIS", inhibits=(Inhibit("MSTA", "is not homed", 0x4000, when_clear=True),)),
    Setting("STEERER", inhibits=(Inhibit("LOOP", "feedback", is_writer=True),)),
    Setting("FLOATS"),
]


def machine(folder):
    ioc = Ioc()
    add = ioc.group().add
    for name in ("FAST", "RATE", "BIT", "AXIS", "STEERER", "LOOP"):
        add(Ao, name, VAL=0)
    add(Ao, "SLOW", VAL=0, write=lambda value: asyncio.sleep(10))
    add(Longout, "MSTA", VAL=0x4002)
    ioc.create(Waveform, "FLOATS").configure(FTVL="FLOAT", NELM=2, VAL=[0.1, 0.2], PINI="YES")
    return ioc


class Bench:
    def __init__(self, facility, folder):
        self.facility, self.store = facility, Store(folder)
        self.first = facility.run(take(facility.client, SETTINGS, "first"))

    def plan(self, snapshot=None, **values):
        snapshot = snapshot or replace(self.first, entries={pv: Entry(value) for pv, value in values.items()})
        return self.facility.run(plan_restore(self.facility.client, SETTINGS, snapshot))

    def restoring(self, plan, name="target"):
        return restore_with_undo(self.facility.client, self.store, SETTINGS, plan, name)

    def cut_short(self, plan, name="target"):
        task = self.facility.start(self.restoring(plan, name))
        self.facility.wait(1)
        assert unfinished(self.store) == "", "it is still under way"
        with pytest.raises(SnapshotError, match="another restore is under way"):
            self.facility.run(self.restoring(plan))
        task.cancel()
        self.facility.wait(15)

    def values(self):
        return self.facility.get("FAST"), self.facility.get("SLOW")


@pytest.fixture
def bench(tmp_path):
    with VirtualFacility(iocs={"machine": machine}) as facility:
        yield Bench(facility, tmp_path)


def test_the_undo_outlives_a_restore_that_is_cut_short_and_an_undo_that_is(bench):
    bench.cut_short(bench.plan(FAST=1.0, SLOW=1.0))
    assert "the restore of target was cut short" in unfinished(bench.store)
    assert bench.facility.run(bench.restoring(bench.plan(FAST=1.0, SLOW=2.0))).ok
    assert (bench.values(), unfinished(bench.store)) == ((1, 2), "")
    bench.cut_short(bench.plan(bench.store.load(UNDO_NAME)), UNDO_NAME)
    bench.facility.put("FAST", 5)
    assert bench.facility.run(bench.restoring(bench.plan(bench.store.load(UNDO_NAME)), UNDO_NAME)).ok
    assert bench.values() == (0, 0)
    assert [each.name for each in bench.store.list()] == [UNDO_NAME]
    assert bench.store.load(UNDO_NAME).entries["FAST"].value == 1, "undoing again brings the restore back"


def test_nothing_is_written_that_the_undo_lacks(bench):
    plan = bench.plan(FAST=1.0)
    bench.facility.suspend("machine", 4)
    report = bench.facility.run(bench.restoring(plan))
    bench.facility.wait(5)
    assert "its present value cannot be saved" in report.failures["FAST"] and bench.values() == (0, 0)


def test_a_restore_switches_nothing_on(bench):
    assert set(bench.plan(RATE=10.0, BIT=1.0).skipped) == {"RATE", "BIT"}
    bench.facility.put("RATE", 5)
    plan = bench.plan(RATE=10.0)
    bench.facility.put("RATE", 0)  # while the operator thinks it over
    assert list(bench.facility.run(bench.restoring(plan)).failures) == ["RATE"]
    assert bench.facility.get("RATE") == 0


def test_an_unhomed_axis_is_neither_moved_nor_verified_and_feedback_is_not_fought(bench):
    assert len(bench.plan(AXIS=1.0, STEERER=1.0).changes) == 2
    bench.facility.put("MSTA", 2)
    bench.facility.put("LOOP", 1)
    assert bench.plan(AXIS=1.0, STEERER=1.0).blocked == {"AXIS": "is not homed", "STEERER": "feedback"}
    assert bench.plan(AXIS=0.0, STEERER=0.0).blocked == {"AXIS": "is not homed"}


def test_other_spellings_of_a_name_and_a_float_from_elsewhere(bench):
    plan = bench.plan(
        **{"FAST.VAL": 1.0, "ca://SLOW": 1.0, "FLOATS": (0.1, 0.2), "AXIS": 1.0, "AXIS.VAL": 2.0}
    )
    assert [[step.pv for step in steps] for steps in (plan.changes, plan.unchanged)] == [
        ["FAST", "SLOW"],
        ["FLOATS"],
    ]
    assert list(plan.blocked) == ["AXIS"]


def test_among_thousands_a_slow_answer_is_waited_for():
    def many(folder):
        ioc = Ioc()
        for number in range(2000):
            ioc.group().add(Ao, f"S{number}", VAL=number)
        return ioc

    with VirtualFacility(iocs={"many": many}) as facility:
        facility.suspend("many", 4)
        assert not facility.run(
            take(facility.client, [Setting(f"S{number}") for number in range(2000)])
        ).missing


def test_a_number_is_taken_from_text_and_never_cut_to_a_whole_one(bench):
    snapshot = replace(bench.first, entries={"FAST": Entry("1.5"), "SLOW": Entry("x"), "MSTA": Entry(2.9)})
    plan = bench.facility.run(plan_restore(bench.facility.client, [*SETTINGS, Setting("MSTA")], snapshot))
    assert [step.saved.value for step in plan.changes] == [1.5]
    assert plan.blocked == {"SLOW": "takes a number, not 'x'", "MSTA": "takes a whole number, not 2.9"}


def test_a_switch_of_a_subsystem_that_is_listed_as_extra_is_not_switched_on():
    extra = ", ".join(f'{{ pv = "PRE:{name}" }}' for name in ("DOME:ARC_ON", "NOMINAL", "P1:TITLE"))
    with VirtualFacility(f"[preacc]\n[snapshots]\nextra = [{extra}]") as facility:
        extras = snapshots.settings(facility.site)[-3:]
    assert [each.restore for each in extras] == ["unless_zero", "never", "always"]
