import math
import random

import numpy as np
import pytest

from archiver.errors import BadRequest, NotFound
from archiver.moments import Summary
from archiver.retrieval import bins, selection
from archiver.retrieval.history import History
from archiver.retrieval.operators import OPERATORS, apply, find_operator
from archiver.samples import Extra, Kind, Sample, Series
from archiver.store import chunks, open_store
from archiver.store.clickhouse import reader
from archiver.store.interface import ReadResolution
from archiver.store.model import Reduction
from archiver.times import SECOND
from tests.archiver import slow_operators as slow
from tests.archiver.helpers import DOUBLE, T0, at, batch_of, new_pv, ramp, values_of
from tests.support.clickhouse import on_both_engines, on_every_store

MARK = {"cnxlostepsecs": "1", "cnxregainedepsecs": "2"}


def random_points(rng, kind):
    """Bursts and long gaps, samples on whole seconds, alarms, reconnections, NaNs and flat stretches."""
    points, time, value = [], at(rng.uniform(-50, 50)), 1000.0
    for _ in range(rng.choice([0, 1, 3, 60, 250, 250, 250])):
        time += round(
            rng.choice([0.05, 0.3, 0.3, 1, 1, 1, 2, rng.choice([1, 1, 90])]) * rng.uniform(0.5, 1.5) * SECOND
        )
        if rng.random() < 0.2:
            time += -time % SECOND
        if rng.random() < 0.8:
            value = 1000 + rng.gauss(0, 30 if rng.random() < 0.1 else 3)
        shown = round(value) if kind != DOUBLE else math.nan if rng.random() < 0.02 else value
        alarm = rng.choice([(0, 0)] * 12 + [(1, 4), (2, 3), (3, 9)])
        points.append(slow.Point(time, shown, *alarm, MARK if rng.random() < 0.03 else {}))
    return points


@pytest.fixture(scope="module")
def histories(tmp_path_factory):
    """Each PV's samples are partly sealed in small chunks, partly in the journal, and partly unwritten."""
    rng, made = random.Random(1), []
    with pytest.MonkeyPatch.context() as patch, open_store(tmp_path_factory.mktemp("data"), "serve") as store:
        patch.setattr(chunks, "CHUNK_SAMPLES", 5)
        for number, kind in enumerate([DOUBLE, DOUBLE, Kind.SCALAR_SHORT] * 5):
            points = random_points(rng, kind)
            series = Series.of(kind, [Sample(*p[:4], Extra(p.fields) if p.fields else None) for p in points])
            sealed, written = len(points) * 7 // 10, len(points) * 9 // 10
            pv = new_pv(store, f"PV{number}", series[:sealed])
            if sealed < written:
                store.append([batch_of({pv.id: series[sealed:written]})])
            made.append((History(store, pv, [batch_of({pv.id: series[max(written - 3, 0) :]})]), points))
        yield made


def run(operator, history, start, end):
    result = apply(find_operator(operator), history, start, end)
    parts = list(result.parts)
    assert all(part.kind == result.kind for part in parts)
    return [slow.Point(*each[:4], dict(each.extra.fields) if each.extra else {}) for p in parts for each in p]


@pytest.mark.parametrize("name", sorted(OPERATORS))
def test_operator_agrees_with_the_slow_one(name, histories, monkeypatch):
    monkeypatch.setattr(bins, "_BLOCK", 7)
    rng, compared = random.Random(name), 0
    for history, points in histories * 2:
        times = [p.time for p in points[:: max(1, len(points) // 9)]]
        edges = [*times, *(at(rng.uniform(-100, 900)) for _ in range(4)), at(0), at(60), at(600)]
        start, end = sorted(rng.choices(edges, k=2))
        operator = f"{name}_{rng.choice([2, 5, 20, 61, 400] if 'optim' in name else [1, 3, 10, 30, 61, 900])}"
        operator = {"deadBand": "deadBand_2.5", "ncount": "ncount"}.get(name, operator)
        operator += "_1.4" if name.endswith("flyers") else ""
        compared += compare(operator, history, points, start, end)
    assert compared >= 30


def compare(operator, history, points, start, end):
    ours, theirs = run(operator, history, start, end), slow.operate(operator, points, start, end)
    assert [(p.time, p.severity, p.status) for p in ours] == [(p.time, *p[2:4]) for p in theirs], operator
    np.testing.assert_allclose(
        [p.value for p in ours], [p.value for p in theirs], 1e-9, 1e-9, err_msg=operator
    )
    spreads = [
        [float(p.fields.pop("stdz", 0)) for p in (q._replace(fields=dict(q.fields)) for q in side)]
        for side in (ours, theirs)
    ]
    np.testing.assert_allclose(*spreads, 1e-9, 1e-9)
    assert [p.fields | {"stdz": 0} for p in ours] == [p.fields | {"stdz": 0} for p in theirs], operator
    return len(ours)


@on_both_engines
def test_bins_made_by_the_server_agree_with_the_slow_ones(store, servers, url, monkeypatch):
    """With rows sent twice, a deletion, a replacement, changes of type, a bin of NaN, and unwritten samples."""
    monkeypatch.setattr(reader, "PAGE_BYTES", 2400)
    monkeypatch.setattr(reader, "_DENSE", 2)
    rng, pv = random.Random(2), new_pv(store)
    points = [
        slow.Point(
            at(n / 2), math.nan if n % 37 == 0 or 80 <= n < 120 else 1000.0 + rng.randrange(99),
            rng.choice([0] * 50 + [1, 2]), 0, MARK if n % 101 == 0 else {"HIHI": str(n)} if n % 150 == 0 else {},
        )
        for n in range(600)
    ]  # fmt: skip

    def series(start, stop, kind=DOUBLE):
        return Series.of(
            kind, [Sample(*p[:4], Extra(p.fields) if p.fields else None) for p in points[start:stop]]
        )

    servers.sql(url, "SYSTEM STOP MERGES")
    try:
        for part in (series(0, 260), series(260, 290, Kind.SCALAR_SHORT), series(290, 590), series(170, 175)):
            store.append([batch_of({pv.id: part})])
            store.flush()
        store.delete(pv.id, at(200), at(224.9))
        store.reduce(pv.id, at(10), Reduction("x", at(30)), lambda: [series(25, 45)])
        history = History(store, pv, [batch_of({pv.id: series(585, 600)})])
        left = [*points[:20], *points[25:45], *points[60:400], *points[450:]]
        pieces = list(store.scan(pv.id, T0, at(300), ReadResolution("moments", 20 * SECOND)))
        assert [each.first for each in pieces if not isinstance(each, Summary)] == [at(80)]
        for operator in (
            "stats_20",
            "optimLastSample_9",
            "optimized_529",
            "optimized_530",
            "firstSample_20",
            "lastFill_7",
            "ncount",
        ):
            assert compare(operator, history, left, at(0), at(310))
        found = selection.field_history("HIHI", history, T0, at(310))
        assert values_of(found.parts) == [150, 300, 450]
    finally:
        servers.sql(url, "SYSTEM START MERGES")


@on_every_store
def test_infinities_and_a_kind_of_long_ago(store):
    values = np.ones(120)
    values[[3, 45, 50]] = np.inf, np.inf, -np.inf
    history = History(store, new_pv(store, "PV", Series.plain(DOUBLE, ramp(120).time, values)))
    np.testing.assert_equal(
        [p.value for p in run("stats_40", history, T0 - 1, at(119))],
        [[np.inf, np.nan, 1, np.inf, 40], [np.nan, np.nan, -np.inf, np.inf, 40], [1, 0, 1, 1, 40]],
    )
    store.insert(history.pv.id, Series.of(Kind.SCALAR_STRING, [Sample(at(-1e6), "a")]))
    with pytest.raises(BadRequest, match="holds text"):
        run("mean_40", history, at(-2e6), at(119))


def test_bins_by_hand(store):
    series = Series.of(
        DOUBLE, [Sample(at(t), v, s) for t, v, s in [(-100, 7, 2), (3, 1, 0), (4, 3, 1), (25, 9, 0)]]
    )
    history = History(store, new_pv(store, "PV", series))
    assert [p[:3] for p in run("mean_10", history, at(1), at(31))] == [
        (at(-5), 7, 0), (at(5), 2, 1), (at(15), 2, 1), (at(25), 9, 0), (at(35), 9, 0),
    ]  # fmt: skip
    assert [p.value for p in run("count_10", history, at(1), at(31))] == [1, 2, 0, 1, 0]
    assert [p.time for p in run("meanSample_5", history, at(1), at(31))] == [at(-2.5), at(2.5), at(27.5)]
    assert [p.time for p in run("mean", history, at(1), at(31))] == [at(-450), at(450)]


def test_shape_estimators_match_published_values(store):
    # The example of a spreadsheet's SKEW and KURT, which are the same estimators.
    values = np.array([3, 4, 5, 2, 3, 4, 5, 6, 4, 7], float)
    history = History(store, new_pv(store, "PV", Series.plain(DOUBLE, ramp(10).time, values)))
    assert run("skewness_60", history, T0, at(59))[0].value == pytest.approx(0.359543071)
    assert run("kurtosis_60", history, T0, at(59))[0].value == pytest.approx(-0.151799637)


@on_every_store
def test_a_small_spread_on_a_large_offset_survives_summaries(store, small_chunks):
    values = 508.58e6 + np.random.default_rng(0).normal(0, 0.01, 200)
    history = History(store, new_pv(store, "RF", Series.plain(DOUBLE, ramp(200).time, values)))
    assert run("std_900", history, T0, at(899))[0].value == pytest.approx(values.std(ddof=1), rel=1e-5)


def test_plots_decode_only_the_chunks_on_the_edges_of_bins(store, small_chunks, monkeypatch):
    history, decoded = History(store, new_pv(store, "PV", ramp(800))), []
    load = chunks.load
    monkeypatch.setattr(chunks, "load", lambda db, chunk: decoded.append(chunk) or load(db, chunk))
    assert [p.value[4] for p in run("optimized_8", history, T0, at(800))][:8] == [100] * 8
    assert len(decoded) < 10


def test_waveforms_give_their_first_element_and_text_is_refused(store):
    waves = Series.of(Kind.WAVEFORM_INT, [Sample(at(1), [2, 50]), Sample(at(2), []), Sample(at(3), [4])])
    assert run("mean_10", History(store, new_pv(store, "W", waves)), T0, at(9))[0].value == 3
    text = History(store, new_pv(store, "S", Series.of(Kind.SCALAR_STRING, [Sample(at(1), "a")])))
    assert [p.value for p in run("lastFill_10", text, T0, at(19))] == ["a", "a"]
    with pytest.raises(BadRequest, match="S holds text"):
        run("mean_10", text, T0, at(9))


def test_a_changed_type_is_widened_only_where_it_must_be(store):
    kinds = [
        (Kind.SCALAR_INT, 1),
        (Kind.SCALAR_FLOAT, 2.5),
        (Kind.WAVEFORM_SHORT, [3, 4]),
        (Kind.SCALAR_STRING, "x"),
    ]
    parts = [Series.of(kind, [Sample(at(10 * n), value)]) for n, (kind, value) in enumerate(kinds)]
    history = History(store, new_pv(store, "PV", *parts))

    def read(start, end):
        result = selection.raw(history, at(start), at(end))
        return result.kind, [np.asarray(each).tolist() for each in values_of(result.parts)]

    assert read(0, 5) == (Kind.SCALAR_INT, [1])
    assert read(0, 15) == (DOUBLE, [1, 2.5])
    assert read(10, 25) == (Kind.WAVEFORM_DOUBLE, [[2.5], [3, 4]])
    assert read(0, 35) == (Kind.WAVEFORM_STRING, [["1"], ["2.5"], ["3", "4"], ["x"]])
    assert read(30, 35) == (Kind.SCALAR_STRING, ["x"])


def test_limits_are_stated(store, monkeypatch):
    history = History(store, new_pv(store, "PV", ramp(5000)))
    with pytest.raises(BadRequest, match="at most 4000 samples"):
        run("loess_7200", history, T0, at(7000))
    monkeypatch.setattr(bins, "MAX_BIN_BYTES", 1000)
    with pytest.raises(BadRequest, match="use shorter bins"):
        run("median_3600", history, T0, at(7000))
    monkeypatch.setattr(selection, "MAX_NTH", 3)
    assert [p.value for p in run("nth_2", history, T0, at(7000))] == [0, 2, 4]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("mean_x", NotFound),
        ("mean_1.5", NotFound),
        ("mean_0", BadRequest),
        ("nth_-1", BadRequest),
        ("deadBand_nan", BadRequest),
    ],
)
def test_bad_arguments(text, error):
    with pytest.raises(error, match=text):
        find_operator(text)
