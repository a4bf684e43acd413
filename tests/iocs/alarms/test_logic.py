import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iocs.alarms.conditions import DISCONNECTED, GOOD, Condition, judge
from iocs.alarms.config import AlarmsConfig, Rule
from iocs.alarms.logic import Alarm
from iocs.alarms.tree import build_tree
from records.ca import Metadata, Reading

MINOR, MAJOR = Condition(1, "warm"), Condition(2, "hot")


def rule(group="X", pvs=("X",), **keys):
    return Rule(group=group, pvs=pvs, **keys)


def alarm(**keys):
    events = []
    return Alarm(rule(**keys), events.append, lambda: 0.0, timeout=5, startup_until=60), events


def play(made, *steps):
    for now, condition in steps:
        made.tick(now) if condition is None else made.observe(condition, now)
    return made.raised and (made.raised.severity, made.raised.state)


def test_a_latched_alarm_stays_until_it_has_both_ended_and_been_acknowledged():
    made, events = alarm()
    assert play(made, (0, MAJOR), (0.001, GOOD)) == (2, "Cleared")
    made.acknowledge()
    assert made.raised is None
    play(made, (1, MAJOR))
    made.acknowledge()
    assert play(made, (2, None)) == (2, "Acknowledged")
    assert play(made, (3, GOOD)) is None
    assert events == ["MAJOR", "OK", "ACK", "MAJOR", "ACK", "OK"]


def test_a_latch_keeps_the_worst_and_without_one_the_alarm_follows_the_pv():
    assert play(alarm()[0], (0, MAJOR), (1, MINOR)) == (2, "Active")
    assert play(alarm(latch=False)[0], (0, MAJOR), (1, MINOR)) == (1, "Active")
    assert play(alarm(latch=False)[0], (0, MAJOR), (1, GOOD)) is None


def test_a_delay_needs_an_unbroken_fault():
    made, _ = alarm(delay=3)
    assert play(made, (0, MINOR), (2.9, GOOD), (3, MINOR), (4, MAJOR), (5.9, None)) is None
    assert play(made, (6, None)) == (2, "Active")


def test_getting_worse_needs_a_new_acknowledgement():
    made, _ = alarm()
    play(made, (0, MINOR))
    made.acknowledge()
    assert play(made, (1, MAJOR)) == (2, "Active")


def test_an_acknowledged_loss_does_not_hide_the_fault_that_comes_back():
    made, _ = alarm()
    assert play(made, (0, GOOD), (1, DISCONNECTED), (5.9, None)) is None
    assert play(made, (6, None)) == (3, "Active")
    made.acknowledge()
    assert play(made, (7, MAJOR)) == (2, "Active")


def test_a_pv_that_is_still_starting_is_excused_but_not_for_ever():
    made, _ = alarm()
    assert play(made, (59, None)) is None
    assert play(made, (60, None)) == (3, "Active")


def test_a_lost_device_explains_its_pvs_which_keep_their_alarms():
    link, quiet, tripped = alarm()[0], alarm()[0], alarm()[0]
    quiet.cause = tripped.cause = link
    play(link, (0, MAJOR))
    assert play(quiet, (0, GOOD), (1, DISCONNECTED), (100, None)) is None
    assert play(tripped, (0, MAJOR), (1, DISCONNECTED), (100, None)) == (2, "Active")
    play(link, (100, GOOD))
    assert play(quiet, (104, None)) is None
    assert play(quiet, (105, None)) == (3, "Active")


def test_a_heartbeat_that_stops_is_an_alarm():
    made, _ = alarm(stale=10.0)
    assert play(made, (0, GOOD), (9, GOOD), (18, None), (19, None), (23, None)) is None
    assert play(made, (24, None)) == (3, "Active")
    assert made.raised.message == "No updates"


@given(st.lists(st.sampled_from([GOOD, MINOR, MAJOR, DISCONNECTED, "ack"]), max_size=20))
def test_a_fault_is_listed_for_as_long_as_it_is_present_or_unacknowledged(steps):
    made, _ = alarm()
    unseen = False
    for now, step in enumerate(steps):
        if step == "ack":
            made.acknowledge()
            unseen = False
        else:
            unseen |= step in (MINOR, MAJOR) and made.raised is None
            made.observe(step, 3 * now)
        if unseen or made.condition in (MINOR, MAJOR):
            assert made.raised and made.raised.severity >= made.condition.severity % 3


@pytest.mark.parametrize(
    ("value", "before", "severity"),
    [(29.9, 0, 0), (30, 0, 1), (28.5, 1, 1), (27.9, 1, 0), (40, 1, 2),
     (39, 2, 2), (39, 1, 1), (5, 0, 1), (0, 0, 2), (math.nan, 0, 3), ("text", 0, 3)],
)  # fmt: skip
def test_thresholds_with_hysteresis(value, before, severity):
    limits = rule(lolo=0, low=5, high=30, hihi=40, hysteresis=2)
    assert judge(limits, Reading(value, 0, 0, 0), Metadata(), before).severity == severity


def test_bits_are_compared_with_their_reference_and_named():
    status = rule(mask=0b1101, reference=0b0001, bits=("Power", "Local", "Door"))
    found = [judge(status, Reading(word, 0, 0, 0), Metadata(), 0) for word in (0b0011, 0b0100, 0b1001)]
    assert found == [GOOD, (2, "Power, Door"), (2, "bit 3")]


RECORDS = {
    "TELV": dict.fromkeys(["IOC:TELV:HEARTBEAT", "T1:ONLINE", "T1:V1:TRIP", "T1:V2:TRIP"], "Own words"),
    "RF": {"RF:TRIP": ""},
}
STANDARD = [rule("TELV:A", ["*:HEARTBEAT", "*:ONLINE"]), rule("TELV:B", ["*:TRIP"]), rule("UDC", ["*"])]


def test_rules_match_only_their_own_subsystem_and_only_if_it_runs():
    tree = build_tree(AlarmsConfig(ignore=["*:V2:*"]), STANDARD, RECORDS, {"UDC": ()})
    assert {watch.pv: watch.cause for watch in tree.watches} == {
        "IOC:TELV:HEARTBEAT": None,
        "T1:ONLINE": "IOC:TELV:HEARTBEAT",
        "T1:V1:TRIP": "T1:ONLINE",
    }
    assert tree.groups == ["ALL", "TELV", "TELV:A", "TELV:B"]


def test_the_files_rules_come_first_and_may_name_pvs_elsewhere():
    own = [rule("SITE:AIR", ["T1:V1:TRIP", "OTHER:TEMP", "UDC:X.RBV", "TYPO:*"])]
    tree = build_tree(AlarmsConfig(rules=own), STANDARD, RECORDS, {"UDC": ["UDC:X"]})
    assert [watch.pv for watch in tree.watches if "SITE" in watch.groups] == ["T1:V1:TRIP", "OTHER:TEMP"]
    assert tree.unmatched == ["TYPO:*"]


def test_pvs_cannot_excuse_each_other():
    own = [rule(pvs=["A"], cause="B"), rule(pvs=["B"], cause="A")]
    assert [watch.cause for watch in build_tree(AlarmsConfig(rules=own), [], {}, {}).watches] == [None, None]
