"""PVWS values, the signal search, and the CSV of downloads."""

import csv
import io
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opi.console.download import Rows
from opi.console.messages import description_fields, value_fields, value_to_write
from opi.console.signals import Signal, search
from records.ca import Metadata, Reading, ValueType


def fields(kind, value, states=()):
    return value_fields(kind, Reading(value, 2, 3, 1_700_000_000_000_000_042), states)


def test_a_number_has_its_time_and_alarm():
    expected = {"seconds": 1_700_000_000, "nanos": 42, "severity": "MAJOR", "status": "HIHI", "value": 1.5}
    assert fields(ValueType.DOUBLE, 1.5) == expected


@pytest.mark.parametrize(
    ("kind", "value", "key", "text"),
    [
        (ValueType.DOUBLE, np.array([1.0]), "b64dbl", "AAAAAAAA8D8="),
        (ValueType.FLOAT, np.array([1.0], np.float32), "b64flt", "AACAPw=="),
        (ValueType.LONG, np.array([1, -1], np.int32), "b64int", "AQAAAP////8="),
        (ValueType.SHORT, np.array([258], np.int16), "b64srt", "AgE="),
        (ValueType.CHAR, np.array([72, 105], np.uint8), "b64byt", "SGk="),
        (ValueType.STRING, np.array(["a", "b"], object), "text", "a\nb"),
        (ValueType.STRING, "20 \udcb0C", "text", "20 \ufffdC"),
        (ValueType.DOUBLE, math.nan, "value", "NaN"),
        (ValueType.ENUM, 1, "text", "On"),
        (ValueType.ENUM, 7, "text", "7"),
    ],
)
def test_values_are_spelled_as_pvws_spells_them(kind, value, key, text):
    assert fields(kind, value, ("Off", "On"))[key] == text


@given(st.floats(), st.floats())
def test_every_update_is_strict_json(value, limit):
    described = description_fields(ValueType.DOUBLE, False, Metadata(display=(limit, limit)))
    update = json.loads(json.dumps(described | fields(ValueType.DOUBLE, value), allow_nan=False))
    assert repr(float(update["value"])) == repr(value)


@pytest.mark.parametrize(
    ("typed", "kind", "is_array", "expected"),
    [
        (" 1.5e-7 ", ValueType.DOUBLE, False, 1.5e-7),
        ("0xFF", ValueType.LONG, False, 255),
        ("On", ValueType.ENUM, False, 1),
        ("1", ValueType.ENUM, False, 1),
        (5, ValueType.STRING, False, "5"),
        ("1, 2", ValueType.CHAR, True, "1, 2"),
        ("[1, 2.5]", ValueType.DOUBLE, True, [1, 2.5]),
    ],
)
def test_typed_values(typed, kind, is_array, expected):
    assert value_to_write(typed, kind, is_array, ("Off", "On")) == expected


@pytest.mark.parametrize(
    "typed", ["", "1,5", "1_000", "nan", "1e999", "5 kW", math.inf, 10**400, None, [1], {}]
)
def test_what_is_no_finite_number_is_not_written(typed):
    with pytest.raises(ValueError, match="expected a"):
        value_to_write(typed, ValueType.DOUBLE, False, ())


@given(st.text("Onf01.-ex ") | st.integers() | st.floats())
def test_an_enum_gets_one_of_its_states_or_nothing(typed):
    try:
        assert value_to_write(typed, ValueType.ENUM, False, ("Off", "On")) in (0, 1)
    except ValueError as error:
        assert "expected one of Off, On" in str(error)


@pytest.mark.parametrize(
    ("query", "expected"),
    [("", "A:P2 A:P B[1]"), ("a:p", "A:P A:P2"), ("GAUGE ion", "A:P"), ("*:p?", "A:P2"), ("b[1]*", "B[1]")],
)
def test_search(query, expected):
    known = {"A:P2": "Gauge", "A:P": "Ion gauge", "B[1]": ""}
    signals = [Signal(name, "ai", description, "test") for name, description in known.items()]
    assert [each.name for each in search(signals, query)] == expected.split()


@given(st.integers(1, 40))
def test_a_download_is_csv_wherever_the_pieces_end(size):
    reply = b'1700000000,1.5,0,0,42\n1700000001,"a,""b""\n\nc",2,3,0\n1700000002,[1,2],0,0,0\n\n'
    rows = Rows("=A,B")
    text = b"".join(rows.feed(reply[start : start + size]) for start in range(0, len(reply), size)).decode()
    assert list(csv.reader(io.StringIO(text))) == [
        ["'=A,B", "2023-11-14T22:13:20.000000042Z", "1.5", "0", "0"],
        ["'=A,B", "2023-11-14T22:13:21.000000000Z", 'a,"b"\n\nc', "2", "3"],
        ["'=A,B", "2023-11-14T22:13:22.000000000Z", "[1,2]", "0", "0"],
    ]
