"""What the archiver's tests share. Raw replies are decoded with the appliance's own message classes."""

import contextlib
import datetime
import re

import aiohttp
import numpy as np
from epicsarchiver.retrieval import EPICSEvent_pb2 as appliance
from epicsarchiver.retrieval.pb import TYPE_MAPPINGS
from hypothesis import strategies as st

from archiver import service
from archiver.config import ArchiverConfig
from archiver.samples import Extra, Kind, Sample, Series
from archiver.store.model import SCALARS, Batch, Description, Settings
from archiver.times import SECOND
from tests.support.network import free_port

T0 = 1_735_689_600 * SECOND  # 2025-01-01T00:00:00Z
DOUBLE = Kind.SCALAR_DOUBLE


def at(seconds):
    return T0 + round(seconds * SECOND)


def ramp(count, start=0, step=1):
    """A sample every `step` seconds from T0 + `start`, whose value is its second."""
    seconds = start + step * np.arange(count)
    return Series.plain(DOUBLE, T0 + seconds * SECOND, seconds.astype(float))


def new_pv(store, name="PV", *series, state="imported", meta=None):
    (pv,) = store.catalog.add({name: Settings(state)})
    for each in series:
        store.insert(pv.id, each)
        count = max(map(len, each.value)) if each.kind.is_waveform else 1
        pv.description = Description(each.kind, count, meta=meta or {})
        store.catalog.describe(pv.id, pv.description)
    return pv


def batch_of(series_by_pv, time=T0):
    """As the engine makes them."""
    plain = {pv: s for pv, s in sorted(series_by_pv.items()) if s.kind.is_number and s.extra is None}
    rows = [(x.time, x.value, pv, x.severity, x.status, s.kind) for pv, s in plain.items() for x in s]
    return Batch(
        time, np.array(rows, SCALARS), {pv: [s] for pv, s in series_by_pv.items() if pv not in plain}
    )


def flat(parts):
    """Samples in a form that compares with ==, NaN included."""
    return [
        (part.kind, each.time, repr(np.asarray(each.value, part.kind.dtype).tolist()), *each[2:])
        for part in parts
        for each in part
    ]


def values_of(parts):
    return [each.value for part in parts for each in part]


def elements(kind):
    if kind.is_text:
        return st.text('aZ0 \t\n\r\x00\x1b\x0b,"\\=µ電😀', max_size=12)
    if kind.dtype.kind == "f":
        return st.floats(width=8 * kind.dtype.itemsize)
    limits = np.iinfo(kind.dtype)
    return st.integers(limits.min, limits.max) | st.sampled_from([5, 6, 9, 10, 13, 16, 27, 32])


@st.composite
def any_series(draw, kinds=tuple(Kind), max_size=12):
    kind = draw(st.sampled_from(kinds))
    value = st.lists(elements(kind), max_size=10) if kind.is_waveform else elements(kind)
    alarm = st.sampled_from([0, 0, 0, 1, 3, 9, 10, 11, 12, 13, 3904, 65535])
    fields = st.dictionaries(st.sampled_from(["HIHI", "DESC"]), elements(Kind.SCALAR_STRING), min_size=1)
    extra = st.none() | st.builds(Extra, fields, st.booleans(), st.sampled_from([0, 9]))
    times = draw(
        st.sets(st.integers(at(-4e7), at(4e7)) | st.integers(T0, T0 + 300), min_size=1, max_size=max_size)
    )
    return Series.of(
        kind, [Sample(t, draw(value), draw(alarm), draw(alarm), draw(extra)) for t in sorted(times)]
    )


def parse_raw(body):
    """(header, [(time, message)]) for each chunk. Lines are stripped, as the Python clients do."""
    assert body.endswith(b"\n") and not body.endswith(b"\n\n") and b"\r" not in body
    chunks = []
    for chunk in body[:-1].split(b"\n\n"):
        head, *lines = (
            re.sub(b"\x1b(.)", lambda match: {1: b"\x1b", 2: b"\n", 3: b"\r"}[match[1][0]], line.strip())
            for line in chunk.split(b"\n")
        )
        header = appliance.PayloadInfo.FromString(head)
        start = int(datetime.datetime(header.year, 1, 1, tzinfo=datetime.UTC).timestamp())
        messages = [TYPE_MAPPINGS[header.type].FromString(line) for line in lines]
        assert all(each.IsInitialized() for each in (header, *messages))
        chunks.append((header, [((start + m.secondsintoyear) * SECOND + m.nano, m) for m in messages]))
    return chunks


def raw_samples(body):
    return [sample for _, samples in parse_raw(body) for sample in samples]


class Web:
    """A client of an archiver in the test's own event loop."""

    def __init__(self, running, session):
        self.service, self.archiver, self.session = running, running.archiver, session
        self.port = self.archiver.config.port

    async def request(self, path, method="GET", headers=None, data=None, json=None, **params):
        """The status and the body. A parameter may end in an underscore, as `from_` must."""
        pairs = [
            (key.rstrip("_"), str(each))
            for key, value in params.items()
            for each in (value if isinstance(value, list) else [value])
        ]
        options = {"params": pairs, "headers": headers, "data": data, "json": json}
        async with self.session.request(method, path, **options) as self.reply:
            return self.reply.status, await self.reply.read()

    async def get(self, path, **params):
        status, body = await self.request(path, **params)
        assert status == 200, body
        return body

    async def json(self, path, **params):
        await self.get(path, **params)
        return await self.reply.json()

    async def manage(self, call, **params):
        return await self.json(f"/mgmt/bpl/{call}", **params)

    async def data(self, pv, **params):
        return (await self.json("/retrieval/data/getData.json", pv=pv, **params))[0]["data"]

    async def values(self, pv, **params):
        return [sample["val"] for sample in await self.data(pv, **params)]


@contextlib.asynccontextmanager
async def serve(data, pvs=(), extensions=(), **settings):
    config = ArchiverConfig(port=free_port(), **settings)
    async with (
        service.serving(config, data, pvs, extensions) as running,
        aiohttp.ClientSession(f"http://127.0.0.1:{config.port}") as session,
    ):
        yield Web(running, session)
