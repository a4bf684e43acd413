"""The recording rules, with no network and no clock."""

import random

import numpy as np
import pytest

from archiver.engine.recorder import Recorder, joined
from archiver.engine.write_buffer import WriteBuffer
from archiver.errors import StoreError
from archiver.samples import Extra, Kind
from archiver.store.model import EVERY_PV, Description, Outage, Settings
from archiver.times import DAY, SECOND
from records.ca import Burst, ValueType
from tests.archiver.helpers import T0, at, flat, new_pv, values_of

SECS = T0 // SECOND


def burst(times, values=None, pv=1, kind=ValueType.DOUBLE):
    quiet = np.zeros(len(times), np.uint16)
    values = np.array(times, float) if values is None else values
    return Burst(kind, np.full(len(times), pv), values, np.array([at(t) for t in times]), quiet, quiet)


def extras(batch, pv=1):
    return [each.extra and dict(each.extra.fields) for part in batch.of_pv(pv) for each in part]


@pytest.fixture
def recorder():
    """With PV 1 connected at second 0, and its first sample behind it."""
    made = Recorder({}, [], 0)
    made.connected(1, T0)
    made.take(burst([0]), T0)
    assert extras(made.process(T0)) == [
        {"cnxlostepsecs": "0", "cnxregainedepsecs": str(SECS), "startup": "true"}
    ]
    return made


def test_bad_timestamps_are_dropped_and_counted_never_restamped(recorder):
    recorder.take(burst([5, -1.2e9, 1811, -1791, 4, 5, 6]), at(10))
    batch = recorder.process(at(10))
    assert values_of(batch.of_pv(1)) == [5, 6]
    reasons = ("before_1991", "in_the_future", "in_the_past", "out_of_order", "same_timestamp")
    assert batch.drops == {(1, reason): 1 for reason in reasons}


def test_a_gap_writes_no_sample_and_marks_the_next(recorder):
    recorder.take(burst([1]), at(1))
    recorder.lost(1, "disconnected", at(2))
    recorder.connected(1, at(9000))
    recorder.take(burst([3, 9001]), at(9001))  # the first after connecting may be old
    batch = recorder.process(at(9001))
    assert extras(batch) == [
        None,
        {"cnxlostepsecs": str(SECS + 2), "cnxregainedepsecs": str(SECS + 9000)},
        None,
    ]
    assert list(batch.outages.values()) == [Outage(1, at(2), at(9000), "disconnected")]


@pytest.mark.parametrize(
    ("back", "times"), [(2.9, [3]), (60, [0, 61])], ids=["same second", "same timestamp"]
)
def test_a_gap_that_cannot_have_hidden_anything_is_listed_but_not_marked(recorder, back, times):
    recorder.lost(1, "disconnected", at(2.1))
    recorder.connected(1, at(back))
    recorder.take(burst(times), at(back))
    batch = recorder.process(at(back))
    assert (extras(batch), len(batch.outages), batch.drops) == ([None], 1, {})


def test_after_a_restart_the_mark_says_when_the_archiver_stopped():
    recorder = Recorder({1: at(5)}, [], stopped=at(7))
    recorder.connected(1, at(60))
    recorder.take(burst([5, 61]), at(61))
    marks = {"cnxlostepsecs": str(SECS + 7), "cnxregainedepsecs": str(SECS + 60), "startup": "true"}
    assert extras(recorder.process(at(61))) == [marks]


def test_fields_ride_on_the_next_sample_when_they_change_and_once_a_day(recorder):
    def next_extra(second):
        recorder.take(burst([second]), at(second))
        return next(iter(recorder.process(at(second)).of_pv(1)[0])).extra

    recorder.described(1, Description(meta={"HIHI": "5.0", "EGU": "V", "ENUM_0": "x"}), initial=True)
    assert next_extra(1) == Extra({"HIHI": "5.0", "EGU": "V"})
    recorder.described(1, Description(meta={"HIHI": "6.0", "EGU": "V"}), initial=False)
    assert next_extra(2) == Extra({"HIHI": "6.0"}, changed=True)
    assert next_extra(3) is None
    assert next_extra(DAY // SECOND) == Extra({"HIHI": "6.0", "EGU": "V"})


def test_scan_thins_to_the_period_and_keeps_the_value_that_a_pv_settles_on(recorder):
    recorder.configured(1, Settings(method="SCAN", period=2), T0)
    for tenth in range(10, 56):
        recorder.take(burst([tenth / 10]), at(tenth / 10))
    first, later = recorder.process(at(6)), recorder.process(at(7))
    assert (values_of(first.of_pv(1)), values_of(later.of_pv(1))) == ([1, 2.9, 4.9], [5.5])
    assert first.drops == {(1, "thinned_by_scan"): 42}


def test_every_type_and_a_change_of_type_are_kept_in_order(recorder):
    recorder.take(burst([1], np.array([200], np.uint8), kind=ValueType.CHAR), at(1))
    recorder.take(burst([2], np.array([b"\xb5A"], "S40"), kind=ValueType.STRING), at(2))
    recorder.take(burst([3], np.array([[1, 2]], np.int16), kind=ValueType.SHORT), at(3))
    recorder.take(burst([4]), at(4))
    assert [(row[0], row[2]) for row in flat(recorder.process(at(4)).of_pv(1))] == [
        (Kind.SCALAR_BYTE, "-56"), (Kind.SCALAR_STRING, "'µA'"), (Kind.WAVEFORM_SHORT, "[1, 2]"),
        (Kind.SCALAR_DOUBLE, "4.0"),
    ]  # fmt: skip


def test_the_bulk_path_gives_what_the_rules_give(monkeypatch):
    def record():
        rng, recorder, batches = random.Random(0), Recorder({}, [], 0), []
        for second in range(200):
            for pv in rng.sample(range(1, 9), 6):
                if rng.random() < 0.05:
                    recorder.lost(pv, "disconnected", at(second - 1))
                    recorder.connected(pv, at(second))
                times = [second + n / 4 + rng.choice([0] * 30 + [-0.25, -3, 4000, -4000]) for n in range(3)]
                recorder.take(burst(times, pv=pv), at(second))
            if rng.random() < 0.6:
                batches.append(recorder.process(at(second)))
        whole = joined(batches)
        assert all(np.all(np.diff([row[1] for row in flat(whole.of_pv(pv))]) > 0) for pv in range(1, 9))
        assert whole.samples == sum(map(recorder.samples, range(1, 9))) > 3000
        return [flat(whole.of_pv(pv)) for pv in range(1, 9)], whole.drops

    bulk = record()
    for method in ("_early", "_special"):
        monkeypatch.setattr(Recorder, method, lambda self, events, *_: np.ones(len(events.rows), bool))
    assert bulk == record()


def test_a_failing_store_fills_a_bounded_buffer_and_every_sample_is_accounted_for(store, monkeypatch):
    pv, buffer = new_pv(store).id, WriteBuffer(store, 50_000, T0)
    buffer.recorder.lost(pv, "paused", T0)
    buffer.recorder.described(
        pv, Description(meta={"EGU": "V"}), True
    )  # so one sample is not among the scalars

    def refuse(_):
        raise StoreError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(store, "append", refuse)
        for second in range(1, 101):
            buffer.recorder.take(burst(second + np.arange(100) / 100), at(second))
            buffer.end_batch(at(second))
            assert not buffer.write() and buffer.buffered <= 50_000
    assert buffer.fault == "database or disk is full"
    waiting = sum(batch.samples for batch in buffer.unwritten(at(100)))
    assert buffer.write() and (buffer.fault, buffer.buffered) == ("", 0)
    kept = values_of(store.read(pv))
    assert len(kept) == waiting > 1000 and kept[-1] == 100.99
    assert store.catalog.drops() == buffer.drops() == {(pv, "buffer_full"): 10_000 - len(kept)}
    assert store.catalog.outages(pv, 0, at(200), 9) == [
        Outage(EVERY_PV, T0 + 1, at(kept[0] - 1), "buffer full"),
        Outage(pv, T0, None, "paused"),
    ]
