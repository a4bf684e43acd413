"""The ClickHouse store's own promises. The contract is tested in ../test_store.py."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from archiver.errors import StoreError
from archiver.samples import Kind, Series, objects
from archiver.store import open_store
from archiver.store.clickhouse import reader, tombstones
from archiver.store.clickhouse.server import Server, ServerUnreachable
from archiver.store.model import Outage, Reduction, Settings
from tests.archiver.helpers import at, batch_of, flat, new_pv, ramp, values_of
from tests.archiver.test_store import problems, seal
from tests.support.clickhouse import on_both_engines, on_two_shards, running_with_tls
from tests.support.network import free_port
from tests.support.waiting import wait_for


def rows_in(servers, url, table="samples"):
    return sum(map(int, servers.sql(url, f"SELECT count() FROM {table}")))


@on_two_shards
def test_samples_are_plain_rows_on_the_shard_of_their_pv(store, servers, url):
    odd, even = new_pv(store, "ODD", ramp(1, 7)), new_pv(store, "EVEN", ramp(1, 8))
    found = servers.sql(url, "SELECT pv, toDateTime(intDiv(time, 1000000000)), value FROM samples")
    assert found == [f"{even.id}\t2025-01-01 00:00:08\t8", f"{odd.id}\t2025-01-01 00:00:07\t7"]
    assert store.space()[0] > 0 and store.sample_sizes().keys() == {odd.id, even.id}


@on_both_engines
def test_a_long_read_comes_in_bounded_pages(store, monkeypatch):
    times = np.sort(np.concatenate([ramp(40, 0, 50_000).time, at(1e5) + np.arange(1, 60)]))
    waves = Series.plain(Kind.WAVEFORM_INT, times, objects([np.full(250, n, np.int32) for n in range(99)]))
    pv, sizes, post = new_pv(store, "PV", waves).id, [], Server._post
    monkeypatch.setattr(reader, "PAGE_BYTES", 20_000)
    monkeypatch.setattr(Server, "_post", lambda *args: sizes.append(len(reply := post(*args))) or reply)
    assert flat(store.read(pv)) == flat([waves])
    assert 10_000 < max(sizes) < 21_000


@on_both_engines
def test_one_batch_may_hold_samples_from_many_years(store):
    pv = new_pv(store).id
    store.append([batch_of({pv: (months := ramp(110, -110 * 2_592_000, 2_592_000))})])
    wait_for(lambda: settled(store), 60)
    assert flat(store.read(pv)) == flat([months])


@on_both_engines
def test_what_is_sent_twice_is_there_once(tmp_path, store, servers, url, monkeypatch):
    pv, insert, lost = new_pv(store).id, Server.insert, set()

    def lose_the_first_reply(server, table, columns):
        insert(server, table, columns)
        if table not in lost:
            lost.add(table)
            raise ServerUnreachable("no reply")

    monkeypatch.setattr(Server, "insert", lose_the_first_reply)
    batch = batch_of({pv: ramp(5)})
    batch.drops[pv, "in_the_past"] = 2
    batch.note(outage := Outage(pv, 1, 2, "paused"))
    store.append([batch])
    wait_for(lambda: len(lost) == 4 and not store.fault)
    wait_for(lambda: settled(store))
    assert values_of(store.read(pv)) == list(range(5))
    assert store.catalog.outages(pv, 0, 9, -1) == [outage]
    with open_store(tmp_path, "read", url) as other:
        assert other.catalog.drops() == {(pv, "in_the_past"): 2}
    servers.sql(url, "OPTIMIZE TABLE samples FINAL")
    assert rows_in(servers, url) == 5


def settled(store):
    try:
        store.flush()
    except StoreError:
        return False
    return True


@on_two_shards
def test_the_spool_outlasts_the_servers_and_the_archiver(tmp_path, servers, url):
    def append(store, start):
        batch = batch_of(dict.fromkeys((1, 2), ramp(10, start)), at(start))
        batch.drops[1, "in_the_past"] = 1
        batch.note(Outage(2, 5, None, "paused"))
        store.append([batch])

    with open_store(tmp_path, "serve", url) as store:
        store.catalog.add({"A": Settings(), "B": Settings("paused")})
        append(store, 0)
        store.flush()
        servers.shards[1].kill()
        append(store, 10)
        assert values_of(store.read(2)) == list(range(20))  # the other shard is not held up
        with pytest.raises(StoreError, match=f"127.0.0.1:{servers.shards[1].port} does not answer"):
            list(store.read(1))
        assert "does not answer" in store.fault
    with servers.without(0, 1):
        store = open_store(tmp_path, "serve", url)
        assert [(pv.name, pv.settings.state) for pv in store.catalog.pvs()] == [
            ("A", "active"),
            ("B", "paused"),
        ]
        assert (store.catalog.alive(), store.catalog.drops()) == (at(10), {(1, "in_the_past"): 2})
        assert store.catalog.open_outages() == [Outage(2, 5, None, "paused")]
        append(store, 20)
        with pytest.raises(StoreError, match="does not answer"):
            store.catalog.add({"C": Settings()})
    with store:
        wait_for(lambda: rows_in(servers, url) == 60)  # unasked
        assert values_of(store.read(1)) == values_of(store.read(2)) == list(range(30))
        wait_for(lambda: not store.fault)
    with open_store(tmp_path, "read", url) as store:
        assert store.catalog.drops() == {(1, "in_the_past"): 3}


@on_two_shards
def test_archivers_that_start_at_once_agree_on_every_id(tmp_path, url):
    def start(number):
        with open_store(tmp_path / str(number), "serve", url, f"{number + 1}/4") as store:
            lists = [dict.fromkeys((f"ALL{step}", f"OWN{number}:{step}"), Settings()) for step in range(5)]
            return {(pv.name, pv.id) for each in lists for pv in store.catalog.add(each)}

    with ThreadPoolExecutor(4) as pool:
        pairs = set().union(*pool.map(start, range(4)))
    assert sorted(number for _, number in pairs) == list(range(1, 26))
    assert set(Counter(name for name, _ in pairs).values()) == {1}


@on_both_engines
def test_a_reduction_is_all_or_nothing_and_the_purge_frees_only_what_is_hidden(
    store, servers, url, monkeypatch
):
    first, second, third = (new_pv(store, name, ramp(10)).id for name in "ABC")
    write = tombstones.write

    def die_before_the_switch(server, cut):
        if cut.done:
            raise ServerUnreachable("no reply")
        write(server, cut)

    with monkeypatch.context() as patch, pytest.raises(ServerUnreachable):
        patch.setattr(tombstones, "write", die_before_the_switch)
        store.reduce(
            first,
            0,
            Reduction("x", at(8)),
            lambda: [Series.plain(Kind.SCALAR_DOUBLE, ramp(2).time + 1, np.ones(2))],
        )
    store.reduce(third, 0, Reduction("x", at(8)), lambda: [ramp(2, 0, 4)])
    assert (store.delete(second, at(1), at(7)), store.delete(third, at(9), at(9))) == (7, 1)
    for rows in (34, 16):
        assert rows_in(servers, url) == rows
        found = [values_of(store.read(pv)) for pv in (first, second, third)]
        assert found == [list(range(10)), [0, 8, 9], [0, 4, 8]]
        seal(store)
    assert (rows_in(servers, url, "cuts"), store.catalog.reductions([first])) == (0, {})


@on_two_shards
def test_check_names_a_pv_whose_files_are_damaged(store, servers, url):
    noise = Series.plain(Kind.SCALAR_DOUBLE, ramp(999).time, np.random.default_rng(0).random(999))
    pv = new_pv(store, "PV", noise).id
    (file,) = servers.shards[pv % 2].folder.glob(f"data/{url.rpartition('/')[2]}/samples/*/value.bin")
    file.write_bytes(file.read_bytes()[:-9] + bytes(9))
    ((whose, *_, problem),) = problems(store)
    assert whose == pv and "Checksum doesn't match" in problem


@on_two_shards
def test_the_wrong_servers_are_refused(tmp_path, servers, url, monkeypatch):
    one, two = (f"127.0.0.1:{each.port}" for each in servers.shards)
    with pytest.raises(StoreError, match="there is no archive in the database test_"):
        open_store(tmp_path, "read", url)
    open_store(tmp_path, "serve", url).close()
    open_store(tmp_path, "write", other := servers.new_url()).close()
    for mode, address, message in (
        (
            "write",
            url.replace(f"{one},{two}", f"{two},{one}"),
            "is shard 2 of 2, but the address makes it 1 of 2",
        ),
        ("write", url.replace(f",{two}", ""), "is shard 1 of 2, but the address makes it 1 of 1"),
        ("serve", other, "belongs to another archive"),
        ("write", f"clickhouse://127.0.0.1:{free_port()}", "does not answer: Connection refused"),
        ("read", url.replace("//", "//operator:wrong@"), "Wrong password"),
    ):
        with pytest.raises(StoreError, match=message):
            open_store(tmp_path, mode, address)
    open_store(tmp_path, "read", url.replace("//", "//operator:p%40ss:w%2Frd@")).close()
    with monkeypatch.context() as patch:
        patch.setenv("IOCSUITE_CLICKHOUSE_PASSWORD", "p@ss:w/rd")
        open_store(tmp_path, "read", url.replace("//", "//operator@")).close()
    monkeypatch.setattr("archiver.store.clickhouse.cluster.FORMAT_VERSION", 0)
    with pytest.raises(StoreError, match="has format 1 and this release reads format 0"):
        open_store(tmp_path, "read", url)


def test_tls_needs_a_certificate_from_a_known_authority_for_that_host(tmp_path, monkeypatch):
    with running_with_tls(tmp_path) as (shard, port):
        url, authority = f"clickhouses://operator:p%40ss:w%2Frd@127.0.0.1:{port}", tmp_path / "ca.pem"
        for address, file, message in (
            (url, "", "is not trusted: unable to get local issuer certificate; name your CA's file in SSL_"),
            (url, tmp_path / "none.pem", "SSL_CERT_FILE names .*none.pem: No such file"),
            (url, tmp_path / "ca.key", "ca.key: expected certificates as PEM"),
            (url.replace("127.0.0.1", "localhost"), authority, "not trusted: .* not valid for 'localhost'$"),
            (url.replace(str(port), str(shard.port)), authority, "does not answer"),
        ):
            monkeypatch.setenv("SSL_CERT_FILE", str(file))
            with pytest.raises(StoreError, match=message):
                open_store(tmp_path, "serve", address)
        with open_store(tmp_path, "serve", url) as store:
            store.append([batch_of({new_pv(store, "PV", ramp(50_000)).id: ramp(5, 50_000)})])
            assert values_of(store.read(1)) == list(range(50_005))
        monkeypatch.delenv("SSL_CERT_FILE")
        with open_store(tmp_path, "serve", url) as store:  # recording goes on without the trust
            store.append([batch_of({1: ramp(5, 60_000)})])
            wait_for(lambda: "is not trusted" in store.fault)
