"""`iocsuite archiver run` as a process, archiving an EPICS base IOC for the appliance's real clients."""

import contextlib
import datetime
import json
import os
import random
import resource
import subprocess
import sys
import time
import urllib.request

import aaclient
import numpy as np
import psutil
import pytest
from aaclient.conf import loadConfig
from epicsarchiver import ArchiverRetrieval
from epicsarchiver.retrieval.client.processor import Processor, ProcessorName
from epicsarchiver.retrieval.pb import TYPE_MAPPINGS

from archiver.samples import concatenate
from archiver.store import open_store
from tests.archiver.helpers import new_pv
from tests.support.base import base_ioc, caget
from tests.support.facility import iocsuite
from tests.support.network import free_port, loopback_environment
from tests.support.waiting import wait_for

# A record's type and fields, what is put in it, and the appliance's payload type and value for that.
TYPES = {
    "STRING": ("stringout", {}, "a b", 0, "a b"),
    "SHORT": ("waveform", {"FTVL": "SHORT"}, -300, 1, -300),
    "FLOAT": ("waveform", {"FTVL": "FLOAT"}, 0.25, 2, 0.25),
    "ENUM": ("mbbo", {"ZRST": "Off", "SXST": "Six"}, 6, 3, 6),
    "CHAR": ("waveform", {"FTVL": "UCHAR"}, 200, 4, b"\xc8"),
    "LONG": ("longout", {}, -(2**31), 5, -(2**31)),
    "DOUBLE": ("ao", {"ADEL": 5, "HIGH": 9, "HSV": "MINOR"}, 0.1, 6, 0.1),
    "STRINGS": ("waveform", {"FTVL": "STRING", "NELM": 4}, ["a", "b"], 7, ["a", "b"]),
    "SHORTS": ("waveform", {"FTVL": "SHORT", "NELM": 4}, [1, -2], 8, [1, -2]),
    "FLOATS": ("waveform", {"FTVL": "FLOAT", "NELM": 4}, [0.5, 2], 9, [0.5, 2]),
    "ENUMS": ("waveform", {"FTVL": "ENUM", "NELM": 4}, [6, 16], 10, [6, 16]),
    "CHARS": ("waveform", {"FTVL": "CHAR", "NELM": 3}, [10, 27, 32], 11, b"\n\x1b "),
    "LONGS": ("waveform", {"FTVL": "LONG", "NELM": 4}, [7, -(2**31)], 12, [7, -(2**31)]),
    "DOUBLES": ("waveform", {"FTVL": "DOUBLE", "NELM": 4}, [1e-300, 3], 13, [1e-300, 3]),
}
COUNTERS = [f"COUNT:{number}" for number in range(100)]


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    """The environment in which a base IOC can be found."""
    records = [(kind, f"T:{name}", fields) for name, (kind, fields, *_) in TYPES.items()]
    records += [("calc", name, {"SCAN": ".1 second", "CALC": "VAL+1"}) for name in COUNTERS]
    with (database := tmp_path_factory.mktemp("ioc") / "types.db").open("w") as file:
        for kind, name, fields in records:
            print(
                f'record({kind}, "{name}") {{',
                *(f'field({k}, "{v}")' for k, v in fields.items()),
                "}",
                file=file,
            )
    environment = os.environ | loopback_environment(free_port())
    with base_ioc(database, env=environment):
        yield environment


class Archiver:
    def __init__(self, process, port):
        self.process, self.port = process, port

    def get(self, path):
        with urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=60) as reply:
            return reply.read().decode()

    def data(self, pv):
        return json.loads(self.get(f"/retrieval/data/getData.json?pv={pv}"))[0]["data"]

    def metric(self, name):
        return float(self.get("/metrics").split(f"\narchiver_{name} ")[1].split()[0])


@contextlib.contextmanager
def archiver(folder, env, pvs, *arguments):
    (folder / "pvs.txt").write_text("\n".join(pvs))
    port = free_port()
    command = [sys.executable, "-m", "iocsuite", "archiver", "run", "--pvs=pvs.txt", f"--http-port={port}"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*command, *arguments], cwd=folder, env=env, **pipes) as process:
        try:
            assert any(line.startswith("ready") for line in iter(process.stdout.readline, ""))
            yield Archiver(process, port)
        finally:
            process.kill()


async def test_every_type_reaches_both_python_clients(tmp_path, env):
    start = datetime.datetime.now(datetime.UTC) - datetime.timedelta(minutes=5)
    end = start + datetime.timedelta(hours=1)
    with archiver(tmp_path, env, [f"T:{name}" for name in TYPES]) as running:
        wait_for(lambda: running.metric("connected_pvs") == len(TYPES))
        puts = [(f"T:{name}", put) for name, (_, _, put, *_) in TYPES.items()]
        puts += [("T:DOUBLE", value) for value in (2, 8, 9.5)]  # inside ADEL, outside it, and an alarm
        script = f"import epics\nfor name, value in {puts}: assert epics.caput(name, value, wait=True, timeout=30) == 1"
        subprocess.run(
            [sys.executable, "-c", script], env=env | {"PATH": os.defpath}, check=True, timeout=120
        )
        wait_for(lambda: len(running.data("T:DOUBLE")) == 3)

        client = ArchiverRetrieval("127.0.0.1", running.port)
        for name, (*_, kind, value) in TYPES.items():
            metas, events = client.get_events(f"T:{name}", start, end)
            assert (metas[events[0].year].pv_type, events[0].val) == (str(TYPE_MAPPINGS[kind]), value), name
        events = client.get_events("T:DOUBLE", start, end)[1]
        assert [(each.val, each.severity, each.status) for each in events] == [
            (0.1, 0, 0),
            (8, 0, 0),
            (9.5, 1, 4),
        ]
        assert client.get_events("T:DOUBLE", start, end, Processor(ProcessorName.NCOUNT, None))[1][0].val == 3
        assert client.search("T:DOUBLE.*", start=start, end=end) == ["T:DOUBLE", "T:DOUBLES"]

        config = loadConfig(paths=[])
        config.update(host="127.0.0.1", port=str(running.port))
        async with await aaclient.getArchive(config) as other:
            assert list(await other.search("T:ENUM*")) == ["T:ENUM", "T:ENUMS"]
            values, meta = await other.raw("T:DOUBLE", T0=start, Tend=end)
            assert (values[:, 0].tolist(), meta["severity"].tolist()) == ([0.1, 8, 9.5], [0, 0, 1])
            assert (meta["sec"] * np.int64(10**9) + meta["ns"]).tolist() == [
                each.timestamp_ns for each in events
            ]
            assert (await other.raw("T:DOUBLES", T0=start, Tend=end))[0].tolist() == [[1e-300, 3]]
            values, _ = await other.plot("T:DOUBLE", T0=start, Tend=end, count=10)
            assert (values.min(), values.max()) == (0.1, 9.5)

        second = iocsuite("archiver", "run", f"--http-port={free_port()}", cwd=tmp_path, env=env)
        assert second.returncode == 1 and second.stderr.count("\n") == 1
        assert f"in use by another archiver (process {running.process.pid})" in second.stderr
        running.process.terminate()
        assert running.process.wait(60) == 0 and "Traceback" not in running.process.stdout.read()


def test_kill_9_loses_only_what_was_not_yet_committed(tmp_path, env):
    for _ in range(2):
        with archiver(tmp_path, env, COUNTERS) as running:
            wait_for(lambda: running.metric("samples_total") > 10 * len(COUNTERS))
            # Waiting for a young commit, rather than demanding one, allows for a machine that is busy.
            wait_for(lambda: running.metric("commit_age_seconds") < 0.5)
            committed = time.time_ns() - running.metric("commit_age_seconds") * 1e9
        with open_store(tmp_path / "iocsuite-data") as store:
            assert list(store.check(lambda *_: None)) == []
            assert store.catalog.alive() >= committed
            for pv in store.catalog.pvs():
                series = concatenate(list(store.read(pv.id)))
                steps, restarts = np.diff(series.value), series.having("startup")[1:]
                assert (steps[~restarts] == 1).all() and (steps[restarts] >= 1).all()
                assert series.last > store.catalog.alive() - 2e9
            outages = store.catalog.outages(None, 0, 2**62, 9)
    assert [each.reason for each in outages] == ["archiver stopped"]


# Commits and seals as fast as it can, so that nearly every moment is inside a transaction.
WRITER = """
import itertools, os, sys
from pathlib import Path
import numpy as np
from archiver.store import chunks, open_store
from archiver.store.model import SCALARS, Batch
from archiver.times import END_OF_TIME
chunks.CHUNK_SAMPLES = 256
for _ in sys.stdin:
    if child := os.fork():
        os.waitpid(child, 0)
        print("dead", flush=True)
        continue
    store = open_store(Path(sys.argv[1]), "serve")
    for last in itertools.count(store.last_times().get(1, 0) + 50, 50):
        rows = np.zeros((8, 50), SCALARS)
        rows["pv"], rows["kind"] = np.arange(1, 9)[:, None], 6
        rows["time"] = rows["value"] = np.arange(last - 49, last + 1)
        store.append([Batch(last, rows.ravel())])
        os.write(1, f"{os.getpid()} {last}\\n".encode())
        if last % 100 == 0:
            store.maintain(END_OF_TIME)
"""


def test_kill_9_at_any_moment_of_committing_or_sealing(tmp_path):
    with open_store(tmp_path, "write") as store:
        pvs = [new_pv(store, f"PV{number}").id for number in range(8)]
    rng, pipes = random.Random(0), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], **pipes) as parent:
        for _ in range(25):
            print(file=parent.stdin, flush=True)
            pid, promised = map(int, parent.stdout.readline().split())
            time.sleep(rng.uniform(0, 0.03))
            os.kill(pid, 9)
            for line in iter(parent.stdout.readline, "dead\n"):
                promised = int(line.split()[1])
            with open_store(tmp_path) as store:
                (values,) = {tuple(concatenate(list(store.read(pv))).value) for pv in pvs}
                assert values == tuple(range(1, len(values) + 1)) and len(values) in (promised, promised + 50)
    with open_store(tmp_path) as store:
        assert list(store.check(lambda *_: None)) == []


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_raises_an_alarm_keeps_a_bounded_buffer_and_recovers(tmp_path, env):
    (tmp_path / "site.toml").write_text("[archiver]\nbuffer_mb = 0.06")
    dropped = 'dropped_samples_total{reason="buffer_full"}'
    with archiver(tmp_path, env, COUNTERS, "--config=site.toml") as running:
        wait_for(lambda: running.metric("samples_total") > 10 * len(COUNTERS))
        process = psutil.Process(running.process.pid)
        limits = process.rlimit(resource.RLIMIT_FSIZE)
        process.rlimit(resource.RLIMIT_FSIZE, (0, limits[1]))  # every write to a file now fails
        wait_for(lambda: caget("ARCH:WRITE_FAULT.SEVR", env=env) == "MAJOR")
        wait_for(lambda: running.metric(dropped) > 0)
        assert running.metric("buffer_bytes") < 500_000
        assert running.data("COUNT:0")[-1]["secs"] > time.time() - running.metric("commit_age_seconds")
        process.rlimit(resource.RLIMIT_FSIZE, limits)
        wait_for(lambda: running.metric("write_fault") == 0)
        running.process.terminate()
        assert running.process.wait(60) == 0 and "can be written again" in running.process.stdout.read()
    with open_store(tmp_path / "iocsuite-data") as store:
        assert list(store.check(lambda *_: None)) == []
        drops = store.catalog.drops()
        for pv in store.catalog.pvs():
            values = concatenate(list(store.read(pv.id))).value
            assert values[-1] - values[0] + 1 - len(values) == drops[pv.id, "buffer_full"] > 0
        assert [each.reason for each in store.catalog.outages(None, 0, 2**62, 9)] == ["buffer full"]
