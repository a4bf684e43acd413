"""Conversions against base's own routines, called in libCom."""

import ctypes
import math

import numpy as np
import pytest
from epicscorelibs.path import get_lib
from hypothesis import example, given, settings
from hypothesis import strategies as st

from records.core.convert import (
    DTYPES,
    INTEGER_RANGES,
    Dbf,
    cast,
    cast_array,
    decode,
    encode,
    fit,
    format_real,
    parse,
)
from records.core.errors import ConversionError

COM = ctypes.CDLL(get_lib("Com"))
PARSERS = {
    Dbf.CHAR: ("Int8", ctypes.c_int8),
    Dbf.UCHAR: ("UInt8", ctypes.c_uint8),
    Dbf.SHORT: ("Int16", ctypes.c_int16),
    Dbf.USHORT: ("UInt16", ctypes.c_uint16),
    Dbf.LONG: ("Int32", ctypes.c_int32),
    Dbf.INT64: ("Int64", ctypes.c_int64),
}
NUMERIC = [dbf for dbf in Dbf if Dbf.CHAR <= dbf <= Dbf.ENUM]
texts = (
    st.text("0123456789+-. xeEaf", min_size=1, max_size=8)
    | st.integers(-(2**64), 2**64).map(str)
    | st.integers(-300, 70_000).map(hex)
    | st.floats().map(repr)
)


def parsed(text, dbf):
    try:
        return repr(parse(text, dbf))
    except ConversionError:
        return None


@settings(max_examples=300)
@given(texts, st.sampled_from(list(PARSERS)))
@example("010", Dbf.LONG)
@example("-255", Dbf.UCHAR)
@example("-256", Dbf.UCHAR)
def test_integers_are_parsed_as_base_does(text, dbf):
    name, kind = PARSERS[dbf]
    value = kind()
    failed = COM[f"epicsParse{name}"](text.encode(), ctypes.byref(value), 0, ctypes.byref(ctypes.c_char_p()))
    if dbf not in (Dbf.UCHAR, Dbf.USHORT) or len(text) < 20:  # strtoul wraps 2**64 - 1 round to -1
        assert parsed(text, dbf) == (None if failed else repr(value.value))


@settings(max_examples=200)
@given(texts)
@example("1e999")
@example("1e-999")
@example("0x1.8p1")
@example("0x.8")
@example("-Infinity")
def test_reals_are_parsed_as_base_does(text):
    value = ctypes.c_double()
    failed = COM.epicsParseDouble(text.encode(), ctypes.byref(value), ctypes.byref(ctypes.c_char_p()))
    assert parsed(text, Dbf.DOUBLE) == (None if failed else repr(value.value))


@settings(max_examples=300)
@given(st.floats(width=32) | st.floats() | st.floats(-1e8, 1e8), st.integers(-1, 20), st.booleans())
def test_reals_are_shown_as_base_does(value, precision, single):
    out, digits = ctypes.create_string_buffer(400), ctypes.c_uint16(precision)
    if single:
        value = ctypes.c_float(value).value
        COM.cvtFloatToString(ctypes.c_float(value), out, digits)
    else:
        COM.cvtDoubleToString(ctypes.c_double(value), out, digits)
    assert format_real(value, precision, single) == out.value.decode()


@given(st.lists(st.floats() | st.floats(-1e10, 1e10), min_size=1, max_size=4), st.sampled_from(NUMERIC))
@example([1e300, -1e300, 1e-300], Dbf.FLOAT)
@example([-1.0, math.nan, 1e19, 1e30], Dbf.UINT64)
def test_an_array_is_cast_like_its_elements(values, dbf):
    array = cast_array(np.array(values), dbf)
    assert array.dtype == DTYPES[dbf]
    assert repr(array.tolist()) == repr([cast(value, dbf) for value in values])


@given(st.integers(-(2**63), 2**63 - 1), st.sampled_from(list(PARSERS)))
def test_integers_wrap_as_in_c(value, dbf):
    assert cast(value, dbf) == PARSERS[dbf][1](value).value
    assert INTEGER_RANGES[dbf][0] <= cast(value, dbf) <= INTEGER_RANGES[dbf][1]


@pytest.mark.parametrize(
    ("text", "value"), [("1e3", 1000), ("2.9", 2), (".5e1", 5), ("-1", 2**32 - 1), ("", 0)]
)
def test_an_unsigned_long_also_takes_real_notation(text, value):
    assert parse(text, Dbf.ULONG) == value


@given(st.binary(max_size=60).map(lambda data: data.replace(b"\0", b"")), st.integers(1, 50))
def test_any_bytes_survive_as_text_and_fit_their_field(data, size):
    assert encode(decode(data + b"\0rest")) == data
    assert encode(fit(decode(data), size)) == data[: size - 1]
