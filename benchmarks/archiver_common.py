"""What the archiver's benchmarks share: a signal, a protobuf peer, and an archiver in its own process."""

import contextlib
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Final

import numpy as np
import psutil

from archiver.formats.raw import year_start
from archiver.samples import Kind, Series
from archiver.store import open_store
from archiver.store.model import Description, Settings
from archiver.times import SECOND
from benchmarks.harness import child_environment, free_port

START: Final = year_start(2025)


def adc(count: int, period: float, seed: int = 0, noise: float = 8, offset: float = 0) -> Series:
    """A 16-bit ADC in volts, with a slow drift, `noise` counts rms and 200 µs rms of timestamp jitter."""
    random, index = np.random.default_rng(seed), np.arange(count)
    times = (
        START + SECOND + index * round(period * SECOND) + random.normal(0, 200_000, count).astype(np.int64)
    )
    counts = np.round(30_000 + 200 * np.sin(index / 20_000) + random.normal(0, noise, count))
    return Series.plain(Kind.SCALAR_DOUBLE, times, counts * (10 / 65_535) + offset)


def fill(data: Path, name: str, series: Series, url: str = "") -> None:
    with open_store(data, "write", url) as store:
        (pv,) = store.catalog.add({name: Settings("imported")})
        store.catalog.describe(pv.id, Description(series.kind))
        for at in range(0, len(series), 1 << 20):
            store.insert(pv.id, series[at : at + (1 << 20)])


def protobuf_lines(series: Series) -> bytes:
    """The usual way to write the appliance's format, with the classes generated from its own .proto file."""
    message = import_module("epicsarchiver.retrieval.EPICSEvent_pb2").ScalarDouble
    seconds, nanos = np.divmod(series.time - START, SECOND)
    lines = [
        message(secondsintoyear=second, nano=nano, val=value)
        .SerializeToString()
        .replace(b"\x1b", b"\x1b\x01")
        .replace(b"\n", b"\x1b\x02")
        .replace(b"\r", b"\x1b\x03")
        for second, nano, value in zip(seconds.tolist(), nanos.tolist(), series.value.tolist(), strict=True)
    ]
    return b"\n".join(lines) + b"\n"


def best_cpu(work: Callable[[], object], repeats: int) -> float:
    spent = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        spent.append(time.process_time() - began)
    return min(spent)


@contextlib.contextmanager
def archiver(data: Path, *arguments: str, ca_port: int = 0) -> Iterator[tuple[str, psutil.Process]]:
    """Its URL and its process."""
    port, environment = free_port(), child_environment(ca_port or free_port())
    command = [sys.executable, "-m", "iocsuite", "archiver", "run", f"--data={data}", f"--http-port={port}"]
    with subprocess.Popen([*command, *arguments], env=environment, stdout=subprocess.PIPE) as process:
        try:
            if not (process.stdout and process.stdout.readline().startswith(b"ready")):
                sys.exit("the archiver did not start")
            yield f"http://127.0.0.1:{port}", psutil.Process(process.pid)
        finally:
            process.terminate()


def fetch(url: str) -> bytes:
    with urllib.request.urlopen(url, timeout=600) as reply:
        return bytes(reply.read())


def drain(url: str) -> int:
    """The length of a reply that is too long to keep."""
    with urllib.request.urlopen(url, timeout=600) as reply:
        return sum(map(len, iter(lambda: reply.read(1 << 20), b"")))
