"""The printf record's conversions against the C library's."""

import ctypes
import math

from hypothesis import example, given, settings
from hypothesis import strategies as st

from records.links.constant import ConstantLink
from records.types.formatting import format_links

LIBC = ctypes.CDLL(None)
options = st.from_regex(r"%[-+ #0]{0,3}([1-9][0-9]?)?(\.[0-9]?)?", fullmatch=True)
conversions = st.one_of(
    st.tuples(
        st.sampled_from("diouxX"), st.integers(-(2**31), 2**31 - 1) | st.just(0), st.just(ctypes.c_int)
    ),
    st.tuples(st.sampled_from("eEfFgG"), st.floats() | st.floats(-99, 99), st.just(ctypes.c_double)),
    st.tuples(st.just("s"), st.text("abc ", max_size=9), st.just(str.encode)),
)


def formatted(template, *values, room=500):
    return format_links(template, (ConstantLink("", [value]) for value in values), "LNK", room)


@settings(max_examples=300)
@given(options, conversions)
@example("%+08", ("f", -math.nan, ctypes.c_double))
def test_one_conversion(option, conversion):
    kind, value, to_c = conversion
    out = ctypes.create_string_buffer(501)
    LIBC.snprintf(out, 501, f"<{option}{kind}>".encode(), to_c(value))
    assert formatted(f"<{option}{kind}>", value) == out.value.decode()


def test_bad_conversions_are_copied_and_missing_links_marked():
    assert formatted("%n %q %*d %% %d %", 4, 7) == "%n %q    7 % LNK "


@given(st.text("%*.-0123456789dslh ", max_size=30))
@example("%999999999999.999999999999f")
def test_no_format_overruns_the_record(template):
    assert len(formatted(template, 1, -2, 3, room=40)) <= 40
