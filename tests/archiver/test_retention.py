import pytest

from archiver import retention
from archiver.config import RetentionRule
from archiver.retention import Retention
from archiver.samples import Kind, Sample, Series
from archiver.store.clickhouse.server import Server
from archiver.store.model import Settings
from tests.archiver.helpers import at, batch_of, flat, new_pv, ramp, values_of
from tests.archiver.test_store import seal
from tests.support.clickhouse import on_both_engines, on_every_store

NOW = at(1000)


def make_a_pass(store, pvs, *rules, now=NOW):
    retention_job = Retention(store, [RetentionRule(**rule) for rule in rules])
    for rule, group in retention_job.groups(pvs):
        list(retention_job.apply(rule, group, now))


def retain(store, pv, *rules, now=NOW):
    make_a_pass(store, [pv], *rules, now=now)
    return values_of(store.read(pv.id))


@pytest.fixture
def pv(store, small_chunks, monkeypatch):
    monkeypatch.setattr(retention, "_STEP_PIECES", 19)
    made = new_pv(store, "LI:BPM[1]:X", ramp(700))
    store.append([batch_of({made.id: ramp(300, 700)})])
    return made


def test_nothing_is_deleted_by_default_or_by_another_pvs_rule(store, pv):
    assert retain(store, pv) == retain(store, pv, {"pvs": "RF:*", "raw": "1s"}) == list(range(1000))
    assert len(retain(store, pv, {"pvs": "LI:BPM[1]:?"}, {"pvs": "*", "raw": "1s"})) == 1000


@on_every_store
def test_deleting_keeps_the_value_in_force(store, pv):
    assert retain(store, pv, {"pvs": "LI:*", "raw": "100s"}) == list(range(900, 1000))
    assert retain(store, pv, {"pvs": "LI:*", "raw": "100s"}, now=at(1e6)) == [999]


@pytest.mark.parametrize(
    ("operator", "offset"),
    [("firstSample", 0), ("lastSample", 99), ("mean", 49.5), ("median", 49.5), ("min", 0), ("max", 99)],
)
def test_old_samples_are_reduced_in_whole_bins_and_only_once(store, pv, operator, offset):
    rule = {"pvs": "*", "raw": "150s", "reduce": f"{operator}_100"}
    assert retain(store, pv, rule) == [100 * n + offset for n in range(8)] + list(range(800, 1000))
    before = flat(store.read(pv.id))
    retain(store, pv, rule)
    assert flat(store.read(pv.id)) == before
    assert retain(store, pv, rule, now=at(1200)) == [100 * n + offset for n in range(10)]


@on_every_store
def test_a_changed_rule_and_a_late_import_reach_old_samples(store, pv):
    retain(store, pv, {"pvs": "*", "raw": "200s", "reduce": "max_10"})
    rule = {"pvs": "*", "raw": "200s", "reduce": "max_400"}
    assert retain(store, pv, rule)[:3] == [399, 799, 800]
    store.insert(pv.id, ramp(400, -400))
    assert retain(store, pv, rule)[:3] == [-1, 399, 799]
    assert retain(store, pv, rule | {"keep": "500s"})[:2] == [399, 799]


@on_every_store
def test_states_and_text_are_never_averaged(store):
    for kind, values in ((Kind.SCALAR_ENUM, [0, 3]), (Kind.SCALAR_STRING, ["a", "b"])):
        pv = new_pv(store, kind.name, Series.of(kind, [Sample(at(n), each) for n, each in enumerate(values)]))
        assert retain(store, pv, {"pvs": "*", "raw": "1s", "reduce": "mean_100"}) == values[1:]


def test_a_policy_chooses_its_rule_by_name(store, pv):
    pv.settings = Settings(policy="short")
    assert len(retain(store, pv, {"pvs": "*"}, {"pvs": "NONE", "name": "short", "raw": "10s"})) == 10


@on_both_engines
def test_clickhouse_is_asked_about_many_pvs_at_once(store, servers, url, monkeypatch):
    pvs = store.catalog.add({f"{group}{n}": Settings() for group in "DR" for n in range(100)})
    # Only two of those to be reduced have old samples. Those to be deleted end at various times.
    old = {pv.id: ramp(4 + n % 3, 0, 100) for n, pv in enumerate(pvs[:102])}
    store.append([batch_of(old), batch_of({pv.id: ramp(2, 990) for pv in pvs})])
    store.flush()
    rules = {"pvs": "D*", "raw": "500s"}, {"pvs": "R*", "raw": "400s", "reduce": "max_300", "keep": "1d"}
    make_a_pass(store, pvs, *rules, now=at(900))
    asked, post = [], Server._post
    with monkeypatch.context() as patch:
        patch.setattr(Server, "_post", lambda *args, **more: asked.append(args) or post(*args, **more))
        make_a_pass(store, pvs, *rules, now=at(900))
        assert len(asked) <= 7 * len(servers.shards)
    make_a_pass(store, pvs, *rules)
    for _ in range(2):
        found = [values_of(store.read(pv.id))[:-2] for pv in (*pvs[:3], *pvs[100:103])]
        assert found == [[300], [400], [500], [200, 400], [200, 500], []]
        seal(store)
    assert sum(map(int, servers.sql(url, "SELECT count() FROM samples"))) == 400 + 100 + 4
    assert set(servers.sql(url, "SELECT count() FROM cuts")) == {"0"}
