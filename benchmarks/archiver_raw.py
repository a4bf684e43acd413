"""Encoding getData.raw, beside one protobuf message for each sample. Both must give the same bytes."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from archiver.formats import raw
from archiver.retrieval.query import Reply
from benchmarks import archiver_common as common
from benchmarks.harness import (
    cpu_seconds,
    memory_mb,
    report_targets,
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2_000_000, help="at 1 Hz, for at most a year")
    count = parser.parse_args().samples
    series = common.adc(count, 1)

    def encoded() -> Iterator[bytes]:
        parts = (series[at : at + 4096] for at in range(0, count, 4096))
        return raw.encode([Reply("ADC", series.kind, 1, {}, parts, common.START)])

    expected = common.protobuf_lines(series)
    if b"".join(encoded()).partition(b"\n")[2] != expected:
        raise SystemExit("the two encoders disagree")
    ours = common.best_cpu(lambda: sum(map(len, encoded())), 5) / count
    theirs = common.best_cpu(lambda: common.protobuf_lines(series), 3) / count
    print(
        f"encoder: {ours * 1e9:.0f} ns a sample; protobuf: {theirs * 1e9:.0f} ns; {theirs / ours:.1f} times as fast"
    )

    with tempfile.TemporaryDirectory() as folder:
        common.fill(Path(folder), "ADC", series)
        with common.archiver(Path(folder)) as (url, process):
            cpu, began = cpu_seconds(process), time.monotonic()
            size = common.drain(f"{url}/retrieval/data/getData.raw?pv=ADC&from=2025-01-01&to=2026-01-01")
            cpu, wall = cpu_seconds(process) - cpu, time.monotonic() - began
            print(
                f"from the store over HTTP: {size / 1e6:.0f} MB in {wall:.2f} s, {cpu / count * 1e9:.0f} ns of CPU "
                f"a sample, with the archiver at {memory_mb(process):.0f} MB"
            )
    return report_targets([("CPU as a share of protobuf's", ours / theirs, 1 / 10)])


if __name__ == "__main__":
    raise SystemExit(main())
