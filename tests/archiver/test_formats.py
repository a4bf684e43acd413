import csv
import io
import json
import math

import numpy as np
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from archiver.errors import BadRequest
from archiver.formats import parquet, raw, reading, text
from archiver.retrieval.query import Reply
from archiver.samples import Extra, Kind, Sample, Series
from archiver.times import SECOND
from tests.archiver.helpers import DOUBLE, T0, any_series, at, flat, parse_raw, raw_samples


def written(encode, *series, meta=None, count=1):
    replies = [Reply("T:X", each.kind, count, meta or {}, iter([each]), T0) for each in series]
    return b"".join(encode(replies))


def as_the_appliance_reads(body, kind):
    samples = []
    for time, m in raw_samples(body):
        value = np.frombuffer(m.val, np.int8) if kind.element == Kind.SCALAR_BYTE else m.val
        value = list(value) if kind.is_waveform else value[0] if kind == Kind.SCALAR_BYTE else value
        fields = {field.name: field.val for field in m.fieldvalues}
        extra = Extra(fields, m.fieldactualchange, m.repeatcount) if fields else None
        samples.append(Sample(time, value, m.severity, m.status, extra))
    return Series.of(kind, samples)


def test_raw_bytes():
    assert written(raw.encode, Series.of(DOUBLE, [Sample(at(10), 1.5)])) == bytes.fromhex(
        "08 06 12 03 54 3A 58 18 E9 0F 20 01 0A  08 1B 02 10 00 19 00 00 00 00 00 00 F8 3F 0A"
    )


@given(any_series())
def test_raw_is_read_by_the_appliances_classes_and_by_the_importer(series):
    body = written(raw.encode, series)
    assert flat([as_the_appliance_reads(body, series.kind)]) == flat([series])
    assert flat(part for _, part in reading.read_raw(io.BytesIO(body), pytest.fail)) == flat([series])


@pytest.mark.parametrize("kind", [kind for kind in Kind if kind.is_number], ids=lambda kind: kind.name)
def test_the_fast_encoder_on_every_length_of_every_field(kind, monkeypatch):
    rng, count = np.random.default_rng(kind), 2000

    def of_any_length(bits):
        return rng.integers(0, 2**bits, count) >> rng.integers(0, bits + 1, count)

    time = np.unique(T0 + of_any_length(25) * SECOND + of_any_length(30) % SECOND)
    awkward = rng.choice(np.frombuffer(b"\0\0\1\x05\x06\t\n\x0b\x0c\r\x10\x1b \x3f\xfe", np.uint8), 8 * count)
    alarms = [(of_any_length(16) * (rng.random(count) < 0.5)).astype(np.uint16) for _ in range(2)]
    series = Series(kind, time, *(column[: len(time)] for column in (awkward.view(kind.dtype), *alarms)))
    quiet = Series.plain(kind, series.time, series.value)
    fast = [written(raw.encode, each) for each in (series, quiet)]
    assert [flat([as_the_appliance_reads(body, kind)]) for body in fast] == [flat([series]), flat([quiet])]
    monkeypatch.setattr(raw, "_WORTH_VECTORS", 10**9)
    assert fast == [written(raw.encode, each) for each in (series, quiet)]


@pytest.mark.parametrize(("meta", "count"), [({}, 9), ({}, 32), ({"DESC": "ends in a space "}, 1)])
def test_every_year_has_a_whole_header_that_survives_stripping(meta, count):
    series = Series.of(DOUBLE, [Sample(T0 - 1, 1), Sample(T0, 2), Sample(at(4e7), 3)])
    chunks = parse_raw(written(raw.encode, series, series[:0], meta=meta, count=count))
    assert [(header.year, len(samples)) for header, samples in chunks] == [
        (2024, 1),
        (2025, 1),
        (2026, 1),
        (2025, 0),
    ]
    for header, _ in chunks:
        assert (header.elementCount, {field.name: field.val for field in header.headers}) == (count, meta)


@given(st.binary(max_size=60), st.integers(0, 80))
def test_the_importer_takes_any_bytes_calmly(noise, place):
    body = written(raw.encode, Series.of(Kind.WAVEFORM_SHORT, [Sample(at(n), [n, 300]) for n in range(5)]))
    try:
        blocks = list(reading.read_raw(io.BytesIO(body[:place] + noise + body[place:]), lambda _: None))
    except BadRequest as error:
        assert "line" in str(error) or "PV name" in str(error)
    else:
        assert blocks


def test_text_formats_to_the_letter(monkeypatch):
    series = Series.of(
        DOUBLE, [Sample(at(1.2349), 1.5, 1, 4, Extra({"HIHI": "2.0"})), Sample(at(2), math.nan)]
    )
    assert written(text.as_csv, series) == b"1735689601,1.5,1,4,234900000\n1735689602,NaN,0,0,0\n\n"
    assert written(text.as_table, series).splitlines()[1] == b"T:X,2025-01-01T00:00:01.234900000Z,1.5,1,4"
    heading, source, line, _ = written(text.as_txt, series).decode().splitlines()
    assert (heading, source) == ("Beginning data for T:X", "Data from stream archive")
    assert line.split("\t")[1:] == ["1.5", "1", "4", "234900000"]
    assert json.loads(written(text.as_json, series, meta={"EGU": "V"}), parse_constant=str) == [
        {
            "meta": {"name": "T:X", "EGU": "V"},
            "data": [
                {"secs": 1735689601, "val": 1.5, "nanos": 234900000, "severity": 1, "status": 4,
                 "fields": {"HIHI": "2.0"}},
                {"secs": 1735689602, "val": "NaN", "nanos": 0, "severity": 0, "status": 0},
            ],
        }
    ]  # fmt: skip
    assert json.loads(written(text.as_qw, series)) == [
        {
            "meta": {"name": "T:X", "waveform": False},
            "data": [
                {"millis": 1735689601234, "val": 1.5, "fields": {"HIHI": "2.0"}},
                {"millis": 1735689602000, "val": None},
            ],
        }
    ]


@pytest.mark.parametrize(
    ("kind", "value", "spelled"),
    [
        (Kind.SCALAR_FLOAT, 0.1, "0.1"),
        (Kind.SCALAR_BYTE, -56, "-56"),
        (Kind.WAVEFORM_BYTE, [72, -1], "[72,-1]"),
        (Kind.WAVEFORM_DOUBLE, [1, -math.inf], "[1.0,-Infinity]"),
        (Kind.WAVEFORM_STRING, ["a", "", "b"], '["a","b"]'),
    ],
)
def test_values_are_spelled_as_java_does(kind, value, spelled):
    assert text.values(Series.of(kind, [Sample(T0, value)])) == [spelled]


@given(any_series())
def test_qw_is_strict_json_and_parquet_is_lossless(series):
    (reply,) = json.loads(written(text.as_qw, series), parse_constant=pytest.fail)
    assert len(reply["data"]) == len(series) and reply["meta"]["waveform"] == series.kind.is_waveform
    table = pyarrow.parquet.read_table(io.BytesIO(written(parquet.encode, series)), use_threads=False)
    columns = (table["time"].cast("int64"), table["value"], table["severity"], table["status"])
    back = Series.of(series.kind, list(map(Sample, *(column.to_pylist() for column in columns))))
    assert [row[:5] for row in flat([back])] == [row[:5] for row in flat([series])]


def test_parquet_gives_unlike_pvs_their_own_columns():
    parts = [
        Series.of(k, [Sample(T0, v)])
        for k, v in [(DOUBLE, 1.5), (Kind.SCALAR_INT, 2), (Kind.SCALAR_STRING, "on")]
    ]
    table = pyarrow.parquet.read_table(io.BytesIO(written(parquet.encode, *parts)), use_threads=False)
    assert table.select(["value", "text"]).to_pydict() == {
        "value": [1.5, 2, None],
        "text": [None, None, "on"],
    }


def test_text_stays_text_in_csv():
    texts = ['a,"b"\nc', "=1+1", "-5.5", "-x", "@SUM(A1)"]
    series = Series.of(Kind.SCALAR_STRING, [Sample(at(n), each) for n, each in enumerate(texts)])
    rows = list(csv.DictReader(io.StringIO(written(text.as_table, series).decode())))
    assert [row["value"] for row in rows] == ['a,"b"\nc', "'=1+1", "-5.5", "'-x", "'@SUM(A1)"]
