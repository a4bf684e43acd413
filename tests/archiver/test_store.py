"""The contract of `Store`, and the SQLite store's own promises."""

import contextlib
import itertools
import random
import sqlite3
import threading
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from archiver.errors import StoreError
from archiver.samples import Kind, Sample, Series
from archiver.store import codec, open_store
from archiver.store.backup import back_up
from archiver.store.model import Batch, Description, Outage, Settings
from archiver.times import END_OF_TIME
from tests.archiver.helpers import DOUBLE, T0, any_series, at, batch_of, flat, new_pv, ramp, values_of
from tests.support.clickhouse import on_every_store, shares_servers


def seal(store):
    while store.maintain(END_OF_TIME):
        pass


def problems(store):
    return list(store.check(lambda *_: None))


def sql(data, statement, *parameters):
    with contextlib.closing(sqlite3.connect(data / "archive" / "archive.sqlite")) as db, db:
        return db.execute(statement, parameters).fetchall()


def flip_a_bit(data, table, row):
    ((blob,),) = sql(data, f"SELECT data FROM {table} WHERE id = ?", row)
    sql(data, f"UPDATE {table} SET data = ? WHERE id = ?", blob[:-2] + bytes([blob[-2] ^ 4]) + blob[-1:], row)


@given(any_series())
def test_the_codec_is_lossless(series):
    assert flat([codec.decode(codec.encode(series))]) == flat([series])


@pytest.mark.parametrize("kind", [DOUBLE, Kind.SCALAR_FLOAT])
def test_calibrated_counts_and_odd_floats_keep_every_bit(kind):
    values = (np.random.default_rng(0).integers(0, 200, 4096) * (10 / 65535) - 4.9873).astype(kind.dtype)
    values[:4] = -0.0, 0.0, np.inf, -np.nan
    blob = codec.encode(Series.plain(kind, ramp(4096).time, values))
    assert codec.decode(blob).value.tobytes() == values.tobytes()
    assert len(blob) < 1.4 * 4096


@given(any_series(max_size=3), st.integers(0), st.integers(1, 255))
def test_any_changed_byte_is_noticed(series, place, change):
    blob = bytearray(codec.encode(series))
    blob[place % len(blob)] ^= change
    with pytest.raises(codec.Damaged):
        codec.decode(bytes(blob))


@pytest.mark.parametrize(
    ("engine", "seed", "steps"),
    [
        *(("sqlite", seed, 120) for seed in range(3)),
        pytest.param("clickhouse", 0, 120, marks=shares_servers),
        pytest.param("chdb", 1, 30, marks=shares_servers),
    ],
)
def test_any_order_of_operations_agrees_with_a_dictionary(seed, steps, store, small_chunks):
    rng = random.Random(seed)
    pvs = [pv.id for pv in store.catalog.add({f"PV{n}": Settings("imported") for n in range(70)})]
    model = {pv: {} for pv in (pvs[0], pvs[1], 63, 64)}
    clock = 200

    def made(seconds):
        kind = rng.choice([DOUBLE, DOUBLE, DOUBLE, Kind.SCALAR_ENUM, Kind.SCALAR_STRING, Kind.WAVEFORM_INT])
        shape = str if kind.is_text else (lambda n: [n] * (n % 3)) if kind.is_waveform else int
        return Series.of(kind, [Sample(at(t), shape(rng.randrange(99)), rng.randrange(3)) for t in seconds])

    for _ in range(steps):
        pv, action = rng.choice(list(model)), rng.random()
        start, end = sorted(at(rng.randrange(clock + 20)) for _ in range(2))
        if action < 0.45:
            batch = {
                each: made(range(clock, clock + rng.randrange(1, 5))) for each in rng.sample(list(model), 3)
            }
            store.append([batch_of(batch)])
            for each, series in batch.items():
                model[each] |= {row[1]: row for row in flat([series])}
            clock += 5
        elif action < 0.7:
            series = made(rng.sample(range(clock), rng.randrange(1, 40)))
            new = {row[1]: row for row in flat([series]) if row[1] not in model[pv]}
            assert store.insert(pv, series) == len(new)
            model[pv] |= new
        elif action < 0.8:
            kept = {time: row for time, row in model[pv].items() if not start <= time <= end}
            assert store.delete(pv, start, end) == len(model[pv]) - len(kept)
            model[pv] = kept
        else:
            store.maintain(END_OF_TIME)
        rows = [row for _, row in sorted(model[pv].items())]
        assert flat(store.read(pv, start, end)) == [row for row in rows if start <= row[1] <= end]
        assert flat([store.latest(pv, end) or ramp(0)]) == [row for row in rows if row[1] <= end][-1:]
    assert store.last_times() == {pv: max(rows) for pv, rows in model.items() if rows}
    assert problems(store) == []


@on_every_store
def test_a_paused_read_sees_each_sample_once_whatever_is_sealed_meanwhile(store, small_chunks):
    pv = new_pv(store, "PV", ramp(100)).id
    store.append([batch_of({pv: ramp(30, 100)})])
    reader = store.read(pv)
    seen = values_of([next(reader)])
    store.append([batch_of({pv: ramp(30, 130)})])
    seal(store)
    seen += values_of(reader)
    assert len(seen) >= 130 and seen == list(range(len(seen)))


@on_every_store
def test_every_kind_of_sample_comes_back_whichever_way_it_went_in(store):
    names = (f"PV{number}" for number in itertools.count())

    @settings(max_examples=8)
    @given(st.lists(any_series(), min_size=1, max_size=4), any_series())
    def check(live, imported):
        pvs = [pv.id for pv in store.catalog.add({next(names): Settings() for _ in range(len(live) + 1)})]
        store.append([batch_of(dict(zip(pvs, live, strict=False)))])
        assert store.insert(pvs[-1], imported) == len(imported)
        assert [flat(store.read(pv)) for pv in pvs] == [flat([each]) for each in (*live, imported)]

    check()


@on_every_store
def test_live_samples_may_fill_a_range_that_was_deleted(store):
    pv = new_pv(store, "PV", ramp(3), ramp(2, 3, 100)).id
    assert store.delete(pv, at(3), END_OF_TIME) == 2
    assert store.last_times() == {pv: at(2)}
    store.append([batch_of({pv: ramp(2, 3)})])
    seal(store)
    assert values_of(store.read(pv)) == [0, 1, 2, 3, 4]


@on_every_store
def test_the_catalog_keeps_any_text_as_text(store):
    text, catalog = "'); DROP TABLE samples; --\\'{x}\x00\n電", store.catalog
    first, second = catalog.add({text: Settings(policy=text), "B": Settings("paused")})
    assert [pv.id for pv in catalog.add({"B": Settings(), text: Settings()})] == [second.id, first.id]
    catalog.configure({first.id: Settings(controller=text)})
    assert [(pv.name, pv.settings) for pv in catalog.pvs(second.revision)] == [
        (text, Settings(controller=text))
    ]
    catalog.set_aliases({text + "2": first.id, "C": first.id, "D": first.id})
    catalog.set_aliases({"C": None, "D": second.id})
    assert catalog.aliases() == {text + "2": first.id, "D": second.id}
    described = Description(Kind.WAVEFORM_INT, 4, "host", {"DESC": text})
    closed, still, own = (
        Outage(first.id, 5, 9, text),
        Outage(second.id, 7, None, "paused"),
        Outage(0, 1, 2, "x"),
    )
    for number, outages in enumerate([[closed._replace(end=None), own], [closed, still]]):
        notes = {each[:2]: each for each in outages}
        drops = Counter({(first.id, text): 3})
        store.append([Batch(at(number), descriptions={second.id: described}, outages=notes, drops=drops)])
    assert catalog.outages(None, 0, END_OF_TIME, -1) == [still, closed, own]
    assert catalog.outages(first.id, 0, END_OF_TIME, -1) == [closed, own]
    assert (
        catalog.outages(None, 10, 20, 5)
        == catalog.outages(None, 0, 20, 1)
        == catalog.open_outages()
        == [still]
    )
    assert (catalog.drops(), catalog.alive()) == ({(first.id, text): 6}, at(1))
    assert {pv.name: pv.description for pv in catalog.pvs()} == {text: Description(), "B": described}


def test_sealing_waits_until_it_is_due_and_lengthens_short_chunks(store, tmp_path):
    pv = new_pv(store).id
    for hour in range(3):
        store.append([batch_of({pv: ramp(5, 3600 * hour)}, at(3600 * hour))])
        assert not store.maintain(at(3600 * hour + 899))
        assert store.maintain(at(3600 * hour + 900))
    assert sql(tmp_path, "SELECT samples FROM chunk") == [(15,)]
    assert sql(tmp_path, "SELECT count(*) FROM journal") == [(0,)]
    store.append([batch_of({pv: ramp(50_000, 20_000)}, at(70_000))])
    assert store.maintain(at(70_000))


def test_deleting_gives_the_space_back(store, tmp_path):
    noise = Series.plain(DOUBLE, ramp(200_000).time, np.random.default_rng(0).random(200_000))
    pv = new_pv(store, "PV", noise).id
    ((before,),) = sql(tmp_path, "PRAGMA page_count")
    assert store.delete(pv, 0, END_OF_TIME) == 200_000
    while store.maintain(T0):
        pass
    assert sql(tmp_path, "PRAGMA page_count")[0][0] < before / 10


def test_a_damaged_chunk_is_named_and_the_rest_stays_readable(store, tmp_path, small_chunks):
    pv = new_pv(store, "PV", ramp(24)).id
    flip_a_bit(tmp_path, "content", 2)
    assert problems(store) == [(pv, at(8), at(15), "the checksum does not match")]
    assert values_of(store.read(pv)) == [*range(8), *range(16, 24)]
    assert values_of([store.latest(pv, at(12))]) == [7]
    assert len(store.damaged) == 1
    assert store.insert(pv, ramp(24)) == 8  # importing the range again repairs it
    assert values_of(store.read(pv)) == list(range(24))
    assert len(sql(tmp_path, "SELECT data FROM quarantine")) == 1


def test_a_wrong_summary_and_a_damaged_journal_row_are_found(store, tmp_path):
    pv = new_pv(store, "PV", ramp(10)).id
    store.append([batch_of({pv: ramp(2, 10)}), batch_of({pv: ramp(2, 12)})])
    sql(tmp_path, "UPDATE chunk SET max = 99")
    flip_a_bit(tmp_path, "journal", 1)
    assert [damage.problem for damage in problems(store)] == [
        "the summary does not match the samples",
        "unsealed samples: the checksum does not match",
    ]
    seal(store)
    assert values_of(store.read(pv)) == [*range(10), 12, 13]


def test_overwritten_pages_spoil_only_their_own_chunks(tmp_path):
    noise = Series.plain(DOUBLE, ramp(41_000).time, np.random.default_rng(0).random(41_000))
    with open_store(tmp_path, "write") as store:
        pv = new_pv(store, "PV", noise).id
    with (path := tmp_path / "archive" / "archive.sqlite").open("r+b") as file:
        file.seek(path.stat().st_size // 2 // 4096 * 4096)
        file.write(b"\xff" * 4096)
    with open_store(tmp_path) as store:
        lost = [damage for damage in problems(store) if damage.pv == pv]
        kept = [each for each in flat([noise]) if not any(d.first <= each[1] <= d.last for d in lost)]
        assert lost and len(kept) > 20_000 and flat(store.read(pv)) == kept


def test_only_one_process_serves_and_other_files_are_left_alone(store, tmp_path):
    with pytest.raises(StoreError, match=r"in use by another archiver \(process \d+\)"):
        open_store(tmp_path, "serve")
    with pytest.raises(StoreError, match="there is no archive in"):
        open_store(tmp_path / "nowhere")
    sql(tmp_path, "PRAGMA user_version = 2")
    with pytest.raises(StoreError, match="has format 2 and this release reads format 1"):
        open_store(tmp_path)
    foreign = tmp_path / "other" / "archive" / "archive.sqlite"
    foreign.parent.mkdir(parents=True)
    foreign.write_text("a shopping list\n" * 100)
    with pytest.raises(StoreError, match="not a database"):
        open_store(tmp_path / "other", "serve")
    assert foreign.read_text() == "a shopping list\n" * 100


def test_a_backup_taken_while_writing_is_one_moment(store, tmp_path):
    first, second, stop, begun = (
        new_pv(store, "A").id,
        new_pv(store, "B").id,
        threading.Event(),
        threading.Event(),
    )

    def write():
        for step in range(10**6):
            store.append([batch_of(dict.fromkeys((first, second), ramp(100, 100 * step)))])
            store.maintain(END_OF_TIME if step % 2 else 0)
            begun.set()
            if stop.is_set():
                return

    (writer := threading.Thread(target=write)).start()
    try:
        assert begun.wait(30)
        for number in range(5):
            back_up(tmp_path, tmp_path / f"copy{number}")
            with open_store(tmp_path / f"copy{number}") as copy:
                values = values_of(copy.read(first))
                assert values and values == list(range(len(values))) == values_of(copy.read(second))
                assert problems(copy) == []
    finally:
        stop.set()
        writer.join()
    with pytest.raises(StoreError, match="exists already"):
        back_up(tmp_path, tmp_path / "copy0")
