"""What a sample costs with the ClickHouse store, beside SQLite: CPU, disk, spool, reading, plots and retention.

It starts two shards of `clickhouse-server` on loopback. Batches of a 16-bit ADC on every PV go in as the
engine's do. `archiver_ingest` measures the engine before them.
"""

import argparse
import contextlib
import functools
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from archiver.config import RetentionRule
from archiver.errors import StoreError
from archiver.registry import Registry
from archiver.retention import Retention
from archiver.retrieval.history import History
from archiver.retrieval.statistics import optimized
from archiver.samples import STORED_FIELDS, Array, Kind, concatenate
from archiver.store import Store, open_store
from archiver.store.clickhouse.store import ClickHouseStore
from archiver.store.model import SCALARS, Batch, Description, Pv, Settings
from archiver.times import DAY, END_OF_TIME, SECOND
from benchmarks.archiver_common import START, adc, fill
from benchmarks.harness import cpu_seconds, memory_mb, print_table, report_targets


def batches(pvs: int, rate: int, seconds: range) -> list[Batch]:
    made, random = [], np.random.default_rng(seconds.start)
    for second in seconds:
        rows = np.zeros((pvs, rate), SCALARS)
        rows["pv"], rows["kind"] = np.arange(1, pvs + 1)[:, None], Kind.SCALAR_DOUBLE
        jitter = random.normal(0, 200_000, rows.shape).astype(np.int64)
        rows["time"] = START + second * SECOND + np.arange(rate) * (SECOND // rate) + jitter
        rows["value"] = np.round(random.normal(30_000, 8, rows.shape)) * (10 / 65_535)
        made.append(Batch(START + second * SECOND, rows.ravel()))
    return made


def costs(work: Callable[[], object], servers: Any) -> tuple[float, float]:
    """CPU seconds of this process, and of the servers."""
    processes = [psutil.Process(shard.process.pid) for shard in servers.shards if shard.process]
    ours, theirs = time.process_time(), sum(map(cpu_seconds, processes))
    work()
    return time.process_time() - ours, sum(map(cpu_seconds, processes)) - theirs


def feed(store: Store, load: list[Batch]) -> None:
    for batch in load:
        store.append([batch])
        store.maintain(batch.time)
        if isinstance(store, ClickHouseStore):
            drain(store)  # an insert for each second, as when the seconds are real


def drain(store: ClickHouseStore) -> None:
    for _ in range(30):
        with contextlib.suppress(StoreError):
            return store.flush()
    return store.flush()


def measure(store: Store, servers: Any, options: argparse.Namespace) -> dict[str, object]:
    names = {f"ADC:{number}": Settings() for number in range(options.pvs)}
    adding = costs(lambda: store.catalog.add(names), servers)
    load = batches(options.pvs, options.rate, range(1, options.seconds + 1))
    writing, count = costs(lambda: feed(store, load), servers), sum(batch.samples for batch in load)
    (pv,), series = store.catalog.add({"LONG": Settings()}), adc(options.long, 1)
    store.insert(pv.id, series)
    reading = costs(lambda: list(store.read(pv.id)), servers)
    if concatenate(list(store.read(pv.id))).value.tobytes() != series.value.tobytes():
        raise SystemExit("the samples did not come back bit for bit")
    small = costs(lambda: [list(store.read(each)) for each in range(1, 21)], servers)
    return {
        "store": type(store).__name__,
        "adding a PV (µs)": sum(adding) / options.pvs * 1e6,
        "writing, archiver (ns)": writing[0] / count * 1e9,
        "writing, servers (ns)": writing[1] / count * 1e9,
        "reading, archiver (ns)": reading[0] / options.long * 1e9,
        "reading, servers (ns)": reading[1] / options.long * 1e9,
        "a short read (ms)": sum(small) / 20 * 1e3,
    }


def outage(store: ClickHouseStore, servers: Any, url: str, data: Path, options: argparse.Namespace) -> int:
    """Returns how many samples are missing or there twice."""
    load = batches(options.pvs, options.rate, range(options.seconds + 1, 2 * options.seconds + 1))
    count = sum(batch.samples for batch in load)
    with servers.without(0, 1):
        for batch in load:
            store.append([batch])
        size = (data / "archive" / "spool" / "spool.sqlite").stat().st_size
    ours, theirs = costs(lambda: drain(store), servers)
    print(f"the spool took {size / count:.1f} bytes a sample")
    print(
        f"catching up took {ours / count * 1e9:.0f} ns a sample, and the servers {theirs / count * 1e9:.0f}"
    )
    found = servers.sql(url, f"SELECT count() FROM samples WHERE pv <= {options.pvs}")
    return abs(sum(map(int, found)) - 2 * count)


def plot(servers: Any, data: Path, days: int) -> tuple[float, bool]:
    """Phoebus's query on a PV at 1 Hz. Returns ClickHouse's CPU seconds, and whether its bins are SQLite's."""
    series, rows = adc(days * 86_400, 1), []
    points: list[Array] = []
    for url in ("", servers.new_url()):
        fill(data / "plot", "ADC", series, url)
        with open_store(data / "plot", "read", url) as store:
            history, began = History(store, store.catalog.pvs()[0]), time.monotonic()
            ours, theirs = costs(functools.partial(_plotted, history, days, points), servers)
            wall = time.monotonic() - began
        rows.append({"store": type(store).__name__, "archiver": ours, "servers": theirs, "elapsed": wall})
    print_table(f"Seconds of CPU for optimized_2000 over {days} days at 1 Hz", rows)
    exact = np.array_equal(points[0][:, 2:], points[1][:, 2:])
    return ours + theirs, exact and np.allclose(points[0], points[1], rtol=1e-9, atol=0)


def _plotted(history: History, days: int, points: list[Array]) -> None:
    parts = optimized(True, history, START, START + days * DAY, 2000).parts
    points.append(np.array([vector for part in parts for vector in part.value]))


def retention(servers: Any, data: Path, most: int) -> None:
    """Passes over PVs that each have three samples of long ago and three new ones."""
    now, rows = START + 100 * DAY, []
    deleting, reducing = {"pvs": "*", "raw": "30d"}, {"pvs": "*", "reduce": "mean_60", "keep": "1y"}
    cases = (
        ("deleting, all due", deleting, None),
        ("deleting, none due", deleting, None),
        ("reducing, none due", reducing | {"raw": "101d"}, None),
        ("reducing, all due", reducing | {"raw": "30d"}, 100),
    )
    for url, count in (
        ("", max(most // 20, 1)),
        (servers.new_url(), most),
    ):  # SQLite takes each PV on its own
        with open_store(data / "retention", "serve", url) as store:
            pvs = store.catalog.add({f"ADC:{number}": Settings() for number in range(count)})
            feed(store, batches(count, 3, range(1, 100 * 86_400, 99 * 86_400)))
            while not url and store.maintain(END_OF_TIME):
                pass
            for case, rule, some in cases:
                retention_job, before = (
                    Retention(store, [RetentionRule.model_validate(rule)]),
                    _queries(servers),
                )
                ours, theirs = costs(functools.partial(_retain, retention_job, pvs[:some], now), servers)
                spent = {"archiver": ours, "servers": theirs, "queries": _queries(servers) - before - 2}
                rows.append({"store": type(store).__name__, "PVs": len(pvs[:some]), "pass": case} | spent)
            if [sum(map(len, store.read(pv.id))) for pv in (pvs[0], pvs[-1])] != [4, 4]:
                raise SystemExit("retention left the wrong samples")
    print_table("Seconds of CPU for a pass of retention", rows)


def _retain(retention_job: Retention, pvs: list[Pv], now: int) -> None:
    for rule, group in retention_job.groups(pvs):
        list(retention_job.apply(rule, group, now))


def _queries(servers: Any) -> int:
    """As the servers count them, these two included."""
    return sum(
        int(each.sql("SELECT value FROM system.events WHERE event = 'Query'")) for each in servers.shards
    )


def list_memory(servers: Any, data: Path, count: int) -> float:
    """Bytes that every archiver holds for each PV of the site, whoever records it."""
    meta = dict.fromkeys(STORED_FIELDS, "1234.5") | {"DESC": "x" * 30}
    described = Description(Kind.SCALAR_DOUBLE, 1, "127.0.0.1", meta)
    with open_store(data / "list", "serve", url := servers.new_url()) as store:
        pvs = store.catalog.add({f"AREA:DEVICE:SIGNAL:{number}": Settings() for number in range(count)})
        store.append([Batch(START, descriptions={pv.id: described for pv in pvs})])
        assert isinstance(store, ClickHouseStore)
        drain(store)
    tracemalloc.start()
    with open_store(data, "read", url) as store:
        registry, (size, _) = Registry(store.catalog), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return size / len(registry)


def bytes_a_sample(servers: Any, data: Path, samples: int) -> float:
    """Of long histories, which is what merged parts hold."""
    with open_store(data, "write", url := servers.new_url()) as store:
        for pv in store.catalog.add({f"ADC:{number}": Settings() for number in range(2)}):
            store.insert(pv.id, adc(samples // 2, 1, pv.id))
    query = "SELECT sum(bytes_on_disk) FROM system.parts WHERE database = currentDatabase() AND active"
    return sum(map(int, servers.sql(url, query))) / samples


@contextlib.contextmanager
def cluster(engine: str) -> Iterator[tuple[Any, Path]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        import_module("tests.support.clickhouse").running_servers(folder, engine) as servers,
    ):
        yield servers, Path(folder)


def ingest(options: argparse.Namespace) -> int:
    """Returns how many samples are missing or there twice after an outage."""
    with cluster("server") as (servers, data):
        with open_store(data, "serve") as store:
            rows = [measure(store, servers, options)]
        with open_store(data, "serve", url := servers.new_url()) as store:
            assert isinstance(store, ClickHouseStore)
            rows.append(measure(store, servers, options))
            memory = max(memory_mb(psutil.Process(shard.process.pid)) for shard in servers.shards)
            print_table("CPU for each sample, unless the title says otherwise", rows)
            wrong = outage(store, servers, url, data, options)
        print(f"a server used {memory:.0f} MB of memory")
        print(f"the list of PVs takes {list_memory(servers, data, 5000):.0f} bytes of memory for each")
        print(f"clickhouse-server: {bytes_a_sample(servers, data, options.long):.2f} bytes a sample")
    with cluster("chdb") as (servers, data):
        print(f"chdb: {bytes_a_sample(servers, data, options.long):.2f} bytes a sample")
    return wrong


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("ingest", "plot", "retention"))
    parser.add_argument("--pvs", type=int, default=100_000)
    parser.add_argument("--rate", type=int, default=1, help="of each PV, in Hz")
    parser.add_argument("--seconds", type=int, default=30, help="of simulated time, and again of an outage")
    parser.add_argument("--long", type=int, default=2_000_000, help="samples in the long read")
    parser.add_argument("--days", type=int, default=365, help="in the plot")
    options = parser.parse_args()
    targets: list[tuple[str, float, float]] = []
    if options.only in (None, "ingest"):
        targets.append(("samples missing or doubled after the outage", ingest(options), 0))
    if options.only in (None, "plot"):
        with cluster("server") as (servers, data):
            seconds, same = plot(servers, data, options.days)
        if not same:
            raise SystemExit("the stores' bins differ")
        targets.append(("seconds of CPU for a year's plot", seconds * 365 / options.days, 5))
    if options.only in (None, "retention"):
        with cluster("server") as (servers, data):
            retention(servers, data, options.pvs)
    return report_targets(targets)


if __name__ == "__main__":
    raise SystemExit(main())
