"""optimized_2000 over a year at 1 Hz, through HTTP, beside GROUP BY on a row-per-sample SQLite table."""

import argparse
import contextlib
import json
import sqlite3
import tempfile
import time
from pathlib import Path

import numpy as np

from archiver.samples import Array, Series
from archiver.times import DAY, SECOND, iso
from benchmarks import archiver_common as common
from benchmarks.harness import (
    cpu_seconds,
    memory_mb,
    report_targets,
)

POINTS = 2000


def grouped(path: Path, series: Series, end: int, width: int) -> tuple[Array, float]:
    """Each bin's mean, mean square, least, greatest and count, and the CPU time that the query took."""
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA journal_mode = OFF")
        db.execute(
            "CREATE TABLE sample (pv, time, value REAL, severity, PRIMARY KEY (pv, time)) WITHOUT ROWID"
        )
        for at in range(0, len(series), 1 << 20):
            part = series[at : at + (1 << 20)]
            db.executemany(
                "INSERT INTO sample VALUES (1, ?, ?, 0)",
                zip(part.time.tolist(), part.value.tolist(), strict=True),
            )
        db.commit()
        began = time.process_time()
        rows = db.execute(
            "SELECT avg(value), avg(value * value), min(value), max(value), count(*), max(severity) FROM sample"
            " WHERE pv = 1 AND time BETWEEN ? AND ? GROUP BY time / ?",
            (common.START, end, width),
        ).fetchall()
        return np.array(rows), time.process_time() - began


def spreads(series: Series, counts: Array) -> list[float]:
    """In two passes, since the mean square that SQL gives loses digits."""
    bins = np.split(series.value, counts.astype(int).cumsum()[:-1])
    return [float(values.std(ddof=1)) if len(values) > 1 else 0 for values in bins]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    days = parser.parse_args().days
    end = common.START + days * DAY
    series = common.adc(days * 86_400, 1).between(0, end)
    with tempfile.TemporaryDirectory() as folder:
        common.fill(Path(folder), "ADC", series)
        with common.archiver(Path(folder)) as (url, process):
            span = f"from={iso(common.START)}&to={iso(end)}"
            query = f"{url}/retrieval/data/getData.{{}}?pv=optimized_{POINTS}(ADC)&{span}"
            cpu, began = cpu_seconds(process), time.monotonic()
            for _ in range(5):
                common.fetch(query.format("raw"))
            ours, wall = (cpu_seconds(process) - cpu) / 5, (time.monotonic() - began) / 5
            points = np.array(
                [each["val"] for each in json.loads(common.fetch(query.format("json")))[0]["data"]]
            )
            began = time.monotonic()
            size = common.drain(f"{url}/retrieval/data/getData.raw?pv=ADC&{span}")
            print(
                f"all {len(series):,} samples as raw: {size / 1e6:.0f} MB in {time.monotonic() - began:.1f} s, "
                f"with the archiver at {memory_mb(process):.0f} MB"
            )
        rows, theirs = grouped(Path(folder) / "rows.sqlite", series, end, days * 86_400 // POINTS * SECOND)
    exact = (
        np.array_equal(points[: len(rows), 2:], rows[:, 2:5])  # an empty last bin repeats the one before
        and np.allclose(points[: len(rows), 0], rows[:, 0], rtol=1e-11, atol=0)
        and np.allclose(points[: len(rows), 1], spreads(series, rows[:, 4]), rtol=1e-10, atol=0)
    )
    print(f"optimized_{POINTS}: {len(points)} bins in {ours:.3f} s of CPU ({wall:.3f} s in all)")
    print(f"GROUP BY: {len(rows)} bins in {theirs:.2f} s of CPU; {theirs / ours:.0f} times as long")
    if not exact:
        raise SystemExit("the bins differ")
    return report_targets([("CPU as a share of GROUP BY's", ours / theirs, 1 / 20)])


if __name__ == "__main__":
    raise SystemExit(main())
