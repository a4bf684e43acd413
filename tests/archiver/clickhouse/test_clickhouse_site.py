"""Archivers that share ClickHouse, shots in it, and moving an archive there."""

import contextlib

import numpy as np
import pytest
from typer.testing import CliRunner

from archiver.errors import StoreError
from archiver.samples import Series
from archiver.shots import ShotArchive, Span
from archiver.shots.clickhouse import SpooledShotStore
from archiver.shots.store import NOT_ACQUIRED
from archiver.store import choice, open_store
from archiver.store.model import Outage, Settings
from archiver.times import DAY
from drivers.shotring.protocol import FAIL, OFF, Layout
from iocsuite.commands import archiver as archiver_commands
from iocsuite.commands import shots as shot_commands
from iocsuite.userio.errors import UserError
from tests.archiver.helpers import DOUBLE, at, batch_of, new_pv, ramp, serve
from tests.archiver.shots.test_shots import LAYOUT, shots, writer
from tests.archiver.test_management import connected, history_ends_with, running_ioc
from tests.archiver.test_store import flip_a_bit
from tests.support.clickhouse import on_both_engines, on_two_shards
from tests.support.waiting import until, wait_for

OTHER = Layout(("B", "C", "D"), (0, 0, 0), (), (), 6, 2, 0.01)


def command(app, *arguments):
    result = CliRunner().invoke(app, [*map(str, arguments)])
    assert result.exception is None or isinstance(result.exception, UserError), result.exception
    return result


@on_two_shards
async def test_two_archivers_share_the_pvs_and_either_answers_for_all(tmp_path, servers, url, ca_port):
    async with (
        running_ioc() as signals,
        serve(tmp_path / "1", ["T:A"], store=url, part="1/2") as one,
        serve(tmp_path / "2", store=url, part="2/2", health_prefix="ARCH2:") as two,
    ):
        await two.manage("archivePV", pv="T:B", alias="BEE")
        await until(lambda: one.manage("getAllPVs"), check=lambda names: names == ["BEE", "T:A", "T:B"])
        for web in (one, two):
            await connected(web, "T:A", "T:B")
        assert (one.archiver.channels.wanted, two.archiver.channels.wanted) == ({2}, {1})
        assert (await one.manage("getPVStatus", pv="T:A"))[0]["appliance"] == "part 2/2"
        assert (await one.manage("getPVTypeInfo", pv="T:A"))["units"] == "µA"
        assert (await one.manage("getApplianceMetrics"))[0]["pausedPVCount"] == "0"

        with servers.without(0, 1):
            for signal in signals:
                signal.set(2)
            await until(lambda: all(each.archiver.buffer.written == 2 for each in (one, two)))
            await until(lambda: one.archiver.fault and two.archiver.fault)
            assert b"archiver_write_fault 1" in await one.get("/metrics")
            assert (await one.request("/retrieval/data/getData.json", pv="T:A"))[0] == 503
        await until(lambda: not (one.archiver.fault or two.archiver.fault))
        for web in (one, two):
            for name in ("T:A", "BEE"):
                await history_ends_with(web, name, 1, 2)
                assert await web.values(name) == [1, 2]

        await one.manage("pauseArchivingPV", pv="T:A")
        await until(lambda: not two.archiver.channels.wanted)


@contextlib.contextmanager
def spooled(data, url):
    with (
        open_store(data, "serve", url) as store,
        contextlib.closing(SpooledShotStore(data / "archive" / "spool", store.cluster, 10)) as opened,
    ):
        yield opened


def fill(store):
    made = shots(range(1, 56))
    made["signals"][9, 1], made["signals"][10, 0], made["signals"][11, :, 7] = FAIL, OFF, (8, 4)
    for part in np.array_split(np.delete(made, [30, 31]), 4):
        store.append(LAYOUT, part)
    store.append(OTHER, shots([56, 57], OTHER))
    store.append(LAYOUT, shots([58, 9000]))


@on_both_engines
def test_shots_give_the_same_answers_as_in_sqlite(tmp_path, url):
    with writer(tmp_path) as local, spooled(tmp_path / "other", url) as remote:
        fill(local)
        fill(remote)
    for arguments in (
        "summary", "show", "show 10", "show 31", "show 57", "show @2023-11-14T22:13:21.15Z", "diff 50 20",
        "signal A:X C:X B:Q B:AVG --events 9-58", "intervals --bpm B", "bursts", "gaps", "export A:* B:* D:*",
    ):  # fmt: skip
        ours, theirs = (
            command(shot_commands.app, *arguments.split(), *where)
            for where in (("--store", url), ("--data", tmp_path))
        )
        assert (ours.stdout, str(ours.exception)) == (theirs.stdout, str(theirs.exception))
        assert ours.stdout or "gap from 31 to 32" in str(ours.exception)


@on_two_shards
def test_shots_wait_for_clickhouse_and_a_new_spool_goes_on_from_its_last(tmp_path, servers, url):
    with spooled(tmp_path / "1", url) as store, ShotArchive("", url) as archive:
        store.append(LAYOUT, shots(range(1, 11)))
        store.sender.flush()
        with servers.without(0):
            for first in range(11, 51, 10):
                store.append(LAYOUT, shots(range(first, first + 10)))
            wait_for(lambda: store.sender.fault)
        wait_for(lambda: archive.summary().shots == 50)
        store.sender.flush()
        store.append(LAYOUT, shots(range(51, 61)))
        assert store.summary().first_event == 51  # what has been delivered leaves the spool
    with spooled(tmp_path / "2", url) as store:
        store.append(LAYOUT, shots([63]))
    with ShotArchive("", url) as archive:
        assert archive.series("A:X").values[:, 0].tolist() == [*range(1, 61), 63]
        assert [(*gap[:2], gap.reason) for gap in archive.gaps()] == [(61, 62, NOT_ACQUIRED)]


@on_both_engines
def test_shots_expire_by_whole_days(tmp_path, url):
    made = shots([1, 2, 3])
    made["time_ns"] += np.array([0, 2, 3]) * DAY
    with spooled(tmp_path, url) as store:
        store.append(LAYOUT, made, keep_ns=DAY)
    with ShotArchive("", url) as archive:
        assert archive.series("A:X", Span()).events.tolist() == [2, 3]


@on_both_engines
async def test_migrating_moves_everything_once_and_verifies_it(tmp_path, servers, url, ca_port):
    def migrate(*more):
        return command(archiver_commands.app, "migrate", "--data", tmp_path, "--store", url, *more)

    with open_store(tmp_path, "serve") as old, writer(tmp_path) as old_shots:
        pv = new_pv(old, "A", ramp(5000), state="paused", meta={"EGU": "V"})
        old.catalog.set_aliases({"AY": pv.id})
        batch = batch_of({pv.id: ramp(5, 5000), new_pv(old, "B").id: ramp(3)})
        batch.note(Outage(pv.id, at(1), at(2), "disconnected"))
        batch.drops[pv.id, "in_the_past"] = 4
        old.append([batch])
        fill(old_shots)
    with open_store(tmp_path, "write", url) as new:
        new.catalog.add({"EARLIER": Settings("paused")})  # so that the ids differ
    assert "A: the PV is missing" in migrate("--verify-only").stdout
    assert migrate().stdout == "2 PVs: 5,008 samples added; 5,008 samples and 57 shots verified\n"
    assert migrate().stdout == "2 PVs: 0 samples added; 5,008 samples and 57 shots verified\n"
    exports = [
        command(archiver_commands.app, "export", "?", "--data", tmp_path, *x) for x in ((), ("--store", url))
    ]
    assert exports[0].stdout == exports[1].stdout and exports[0].stdout.count("\n") == 5009
    async with serve(tmp_path, store=url) as web:
        assert await web.values("AY", from_="2025-01-01", to="2025-01-02") == list(range(5005))
        assert (await web.manage("getPVTypeInfo", pv="A"))["units"] == "V"
        assert [each["reason"] for each in await web.manage("getOutages", pv="A")] == [
            "disconnected",
            "archiver stopped",
        ]
        assert web.archiver.buffer.drops() == {(2, "in_the_past"): 4}

    with open_store(tmp_path, "write", url) as new:
        new.delete(2, at(10), at(12))
        new.insert(2, Series.plain(DOUBLE, ramp(1, 10).time, np.array([-1.0])))
    servers.shards[0].sql("TRUNCATE TABLE shots", url.rpartition("/")[2])
    result = migrate("--verify-only")
    assert (
        "3 of 5,005 samples are missing or differ" in result.stdout and " 0 shots verified" in result.stdout
    )
    assert "keep the SQLite archive" in str(result.exception)
    flip_a_bit(tmp_path, "content", 2)
    result = migrate()
    assert "1 of 4,101 samples" in result.stdout and "damaged in SQLite" in result.stdout and result.exception


@on_two_shards
async def test_commands_use_the_store_that_the_folders_archiver_last_used(
    tmp_path, url, ca_port, monkeypatch
):
    def archiver(*arguments):
        result = command(archiver_commands.app, *arguments, "--data", tmp_path)
        return result.stdout + str(result.exception or "")

    with open_store(tmp_path, "write") as old:
        new_pv(old, "OLD", ramp(1))
    with spooled(tmp_path, url) as store:
        fill(store)
    async with serve(tmp_path, store=url.replace("//", "//operator:p%40ss:w%2Frd@")):
        pass
    assert not any(
        b"p%40ss" in (data := each.read_bytes()) or b"p@ss" in data for each in tmp_path.rglob("*.*")
    )
    shown = url.replace("//", "//operator@")
    assert archiver("check").endswith(f"is in {shown}: put its password in IOCSUITE_CLICKHOUSE_PASSWORD")
    assert f"is in {shown}: back it up with ClickHouse's" in archiver("backup", tmp_path / "copy")
    assert "archive.sqlite" in archiver("backup", tmp_path / "copy", "--store", "sqlite")

    monkeypatch.setenv("IOCSUITE_CLICKHOUSE_PASSWORD", "p@ss:w/rd")
    (file := tmp_path / "new.json").write_text(
        '[{"meta": {"name": "NEW"}, "data": [{"secs": 1700000000, "nanos": 0, "val": 7}]}]'
    )
    assert "1 sample added" in archiver("import", file)
    assert [line[:3] for line in archiver("export", "*").splitlines()[1:]] == ["NEW"]
    assert archiver("check") == "ok: 1 PV, no damage\n"
    assert command(shot_commands.app, "summary", "--data", tmp_path).stdout.startswith("57 shots")
    earlier = archiver("export", "*", "--store", "sqlite")
    assert [line[:3] for line in earlier.splitlines()[1:]] == ["OLD"]
    async with serve(tmp_path):
        assert archiver("export", "*") == earlier


def test_a_folder_whose_store_is_unknown_is_not_taken_for_sqlite(tmp_path):
    (tmp_path / "archive" / "spool").mkdir(parents=True)
    with pytest.raises(StoreError, match="is in ClickHouse: give its address with --store"):
        choice.chosen(tmp_path)
    note = tmp_path / "archive" / "store.json"
    note.write_text('{"version": 1, "store": "clickhouses://a%3Ab@[::1],ch2/site", "needs_password": false}')
    assert choice.chosen(tmp_path) == "clickhouses://a%3Ab@[::1]:8443,ch2:8443/site"
    for text, message in (("", "damaged"), ("[]", "damaged"), ('{"version": 2}', "upgrade iocsuite")):
        note.write_text(text)
        with pytest.raises(StoreError, match=message):
            choice.chosen(tmp_path)
