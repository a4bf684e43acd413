import asyncio
import contextlib
import csv
import io
import json
import sqlite3

import numpy as np
import pyarrow.parquet
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from archiver.errors import BadRequest, NotFound, StoreError
from archiver.shots import ShotArchive, Span
from archiver.shots.arguments import span_of
from archiver.shots.filler import Filler
from archiver.shots.http import add_routes
from archiver.shots.store import FILE_NAME, NOT_ACQUIRED, OVERWRITTEN, ShotStore
from archiver.store import archive_folder
from drivers.shotring.protocol import FAIL, OFF, Layout, MalformedRing
from iocs.bpm.config import BpmConfig
from iocs.bpm.project import project_of
from iocs.bpm.ring import Ring
from iocs.bpm.server import RingServer
from iocs.bpm.signals import Calibration
from iocsuite.commands.shots import app
from iocsuite.userio.errors import UserError
from tests.support.waiting import until

LAYOUT = Layout(("A", "B"), (1.0, 2.0), ("Dump", "Ring"), ("A", "B"), 6.0, 2.0, 0.01)
START = 1_700_000_000 * 10**9  # 2023-11-14T22:13:20Z
TENTH = 10**8


def shots(events, layout=LAYOUT):
    """At 10 shots/s with 1 nC. X is the event number, plus a half at B."""
    made = np.zeros(len(events), layout.dtype)
    made["event"], made["destination"] = events, 1
    made["time_ns"] = START + made["event"] * TENTH
    made["signals"][..., 4] = made["event"][:, None] + np.arange(len(layout.bpms)) / 2
    made["signals"][..., 7] = 6
    return made


def writer(data, block_shots=20):
    archive_folder(data).mkdir(parents=True, exist_ok=True)
    return contextlib.closing(
        ShotStore(archive_folder(data) / FILE_NAME, writable=True, block_shots=block_shots)
    )


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Events 1 to 55 but 31 and 32. B fails in 10, A is off in 11, and 12 and 54 are bursts."""
    folder, made = tmp_path_factory.mktemp("shots"), shots(range(1, 56))
    made["signals"][9, 1], made["signals"][10, 0] = FAIL, OFF
    made["signals"][11, :, 7], made["signals"][53, :, 7], made["destination"][53] = (8, 4), (8, 1), 0
    made = np.delete(made, [30, 31])
    with writer(folder) as store:
        for first in range(0, len(made), 7):
            store.append(LAYOUT, made[first : first + 7])
    return folder


@pytest.fixture
def archive(data):
    with ShotArchive(data) as opened:
        yield opened


def test_one_shot(archive):
    shot = archive.shot(10)
    assert (shot.time_ns, shot.destination, shot.failed, shot.off) == (START + 10**9, "Ring", ("B",), ())
    np.testing.assert_array_equal([shot.signals["X"], shot.signals["Q"]], [[10, np.nan], [1, np.nan]])
    assert (archive.shot(11).off, archive.shot().event) == (("A",), 55)
    assert [archive.event_at(START + tenths * TENTH + 5) for tenths in (1, 21, 32, 99)] == [1, 21, 30, 55]
    assert archive.difference(50, 20).signals["X"].tolist() == [30, 30]


@pytest.mark.parametrize(
    ("event", "message"), [(31, "gap from 31 to 32"), (56, "has 1 to 55"), (2**70, "has 1 to")]
)
def test_a_missing_shot_says_why(archive, event, message):
    with pytest.raises(NotFound, match=message):
        archive.shot(event)


def test_signals_over_time(archive):
    series = archive.series("li:bpm:b:x", Span(start_ns=START + 29 * TENTH, last_event=34), reference=1)
    assert (series.events.tolist(), series.values[:, 0].tolist()) == ([29, 30, 33, 34], [28, 29, 32, 33])
    assert archive.series("*:Q", Span(first_event=99)).values.shape == (0, 2)
    with pytest.raises(BadRequest, match="more than 50 values"):
        archive.series("A:X", most_values=50)


def test_lost_shots_show_in_the_interval_histogram(archive):
    assert archive.intervals()[1:] == ([TENTH, 3 * TENTH], [51, 1])
    assert archive.intervals(bpm="B")[1:] == ([TENTH, 2 * TENTH, 3 * TENTH], [49, 1, 1])


def test_bursts_and_not_the_fail_flag(archive):
    first, second = archive.bursts()
    assert first == pytest.approx((12, START + 12 * TENTH, 10, "Ring", 0.1, "B"))
    assert (second.event, second.destination, second.delivered) == (54, "Dump", pytest.approx(10))


@settings(max_examples=15)
@given(st.lists(st.lists(st.integers(1, 3), min_size=1, max_size=9), min_size=1, max_size=5), st.randoms())
def test_every_bit_comes_back_however_it_was_batched(tmp_path_factory, steps, rng):
    made = shots(np.cumsum([step for batch in steps for step in batch]))
    made["signals"] = np.random.default_rng(rng.getrandbits(32)).normal(0, 3, made["signals"].shape)
    with writer(tmp_path_factory.mktemp("store"), 8) as store:
        for batch in np.split(made, np.cumsum([*map(len, steps)])[:-1]):
            store.append(LAYOUT, batch)
        batches = list(store.scan(Span(), lambda _: [("A", "V1"), ("B", "AVG")]))
        missing = [
            event for gap in store.gaps(Span()) for event in range(gap.first_event, gap.last_event + 1)
        ]
    assert np.array_equal(
        np.concatenate([each.values for each in batches]), made["signals"][:, [0, 1], [0, 7]]
    )
    assert sorted([*missing, *made["event"]]) == list(range(made["event"][0], made["event"][-1] + 1))


def test_a_scan_is_not_upset_by_sealing(tmp_path):
    with writer(tmp_path) as store:
        for first in (1, 6, 11):
            store.append(LAYOUT, shots(range(first, first + 5)))
        scan = store.scan(Span(), lambda _: [])
        seen = next(scan).events.tolist()
        store.append(LAYOUT, shots(range(16, 30)))
        assert seen + [event for batch in scan for event in batch.events] == list(range(1, 16))
        with pytest.raises(StoreError, match="not after"):
            store.append(LAYOUT, shots([29]))


def test_bpms_may_change_and_old_shots_expire(tmp_path):
    other = Layout(("B", "C", "D"), (0, 0, 0), (), (), 6, 2, 0.01)
    with writer(tmp_path) as store, ShotArchive(tmp_path) as archive:
        store.append(LAYOUT, shots([1]))
        store.append(other, shots([2], other))
        np.testing.assert_array_equal(archive.series(["B:X", "C:X"]).values, [[1.5, np.nan], [2, 2.5]])
        store.append(other, shots(range(3, 30), other), keep_ns=10 * TENTH)
        assert archive.summary()[:3] == (28, 2, 29)


def test_damage_is_reported_and_does_not_stop_the_filling(tmp_path):
    with writer(tmp_path) as store, ShotArchive(tmp_path) as archive:
        store.append(LAYOUT, shots([1, 2]))
        with (
            contextlib.closing(sqlite3.connect(archive_folder(tmp_path) / FILE_NAME)) as connection,
            connection,
        ):
            connection.execute("UPDATE columns SET data = zeroblob(length(data))")
        with pytest.raises(StoreError, match="up to event 2 is damaged"):
            archive.shot(1)
        store.append(LAYOUT, shots(range(3, 30)))
        assert [(*gap[:2], gap.reason) for gap in archive.gaps()] == [(1, 2, "damaged")]


async def test_the_filler_loses_only_what_the_ring_has_overwritten(tmp_path):
    config = BpmConfig(nodes={"a": {"bpms": ["A"]}})
    ring = Ring(5000, Calibration(config, project_of(config, None)))

    def acquire(first, last):
        for events in np.array_split(np.arange(first, last + 1), 4):
            ring.open(events, START + events, 0)
            ring.finish(events, 0)

    async with RingServer(ring, lambda _: None).serving(("127.0.0.1", 0)) as address:
        for first, last in ((1, 100), (101, 5100), (5101, 10_200), (10_300, 10_400)):
            acquire(first, last)
            with writer(tmp_path, 2048) as store:
                filling = asyncio.create_task(Filler(store, address).run())
                await until(lambda: store.last_event() == last)  # noqa: B023
                filling.cancel()
                await asyncio.wait([filling])
    with ShotArchive(tmp_path) as archive:
        gaps = [(*gap[:2], gap.reason) for gap in archive.gaps()]
        assert gaps == [(5101, 5200, OVERWRITTEN), (10_201, 10_299, NOT_ACQUIRED)]
        assert archive.summary().shots == 10_400 - 199


@given(st.text(max_size=20) | st.from_regex(r"[0-9]{0,20}-?[0-9]{0,20}", fullmatch=True))
def test_ranges_and_layouts_are_read_or_refused(text):
    with contextlib.suppress(BadRequest):
        span = span_of(None, None, text)
        assert 0 <= span.first_event <= span.last_event < 2**63
    with contextlib.suppress(MalformedRing):
        assert Layout.from_json(LAYOUT.to_json().replace("6.0", text)).bpms == LAYOUT.bpms


def run(data, *arguments):
    return CliRunner().invoke(app, [*arguments, "--data", str(data)], catch_exceptions=False).stdout


async def test_http_and_the_command_line_agree(data):
    site = web.Application()
    add_routes(site, data)
    async with TestClient(TestServer(site)) as http:
        for url, arguments in {
            "summary": "summary",
            "shot?event=10": "show @2023-11-14T22:13:21.05Z",
            "shot?reference=3": "diff last 3",
            "signal?signal=A:X,B:Q&events=9-12": "signal A:X B:Q --events 9-12",
            "intervals?bpm=B&bin=50": "intervals --bpm B --bin 50",
            "bursts?from=2023-11-14T22:13:22Z": "bursts --from 2023-11-14T22:13:22Z",
            "gaps": "gaps",
        }.items():
            reply = await (await http.get(f"/shots/{url}")).json()
            assert reply and reply == json.loads(run(data, *arguments.split(), "--json"))
            assert len(run(data, *arguments.split())) > 60
        assert (await (await http.get("/shots/shot?event=10")).json())["signals"]["X"] == [10, None]
        text = await (await http.get("/shots/export.csv?signal=*:X&events=9-10")).text()
        assert text == run(data, "export", "*:X", "--events", "9-10")
        table = pyarrow.parquet.read_table(io.BytesIO(await (await http.get("/shots/export.parquet")).read()))
    assert list(csv.reader(io.StringIO(text))) == [
        ["event", "time", "destination", "A:X", "B:X"],
        ["9", "2023-11-14T22:13:20.900000000Z", "Ring", "9.0", "9.5"],
        ["10", "2023-11-14T22:13:21.000000000Z", "Ring", "10.0", ""],
    ]
    assert (table.shape, table["B:X"][-1].as_py()) == ((53, 3 + 18), 55.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["show", "first"], "expected an event number"),
        (["show", "@2001-01-01"], "no shot is stored from before"),
        (["signal", "A:Z"], "such as A:X"),
        (["signal", "A:X", "--events", "9-3"], "ends before it starts"),
        (["intervals", "--bin", "nan"], "bin: expected a number"),
        (["export", "-o", "{folder}/shots.xlsx"], "csv or parquet"),
    ],
)
def test_mistakes_on_the_command_line(data, tmp_path, arguments, message):
    with pytest.raises(UserError, match=message):
        run(data, *(each.format(folder=tmp_path) for each in arguments))
    assert not list(tmp_path.iterdir())
