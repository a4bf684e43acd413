"""The MCU's lines, equations and motion profiles."""

import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.mcu import protocol
from drivers.mcu.conversion import Conversion
from drivers.mcu.protocol import Activity, AxisStatus, Fault, Rejected, Result, Signal
from drivers.mcu.settings import Speeds
from drivers.mcu.simulator.profile import Profile


def test_lines_are_as_documented():
    assert protocol.encode_request(("move_to", 3, -1.5)) == b"move_to 3 -1.5\n"
    assert protocol.decode_request(b"  MOVE_TO 3\t-1.5\r\n") == ("move_to", ["3", "-1.5"])
    assert protocol.encode_reply("stop", ()) == b"stop ok\n"
    assert protocol.decode_reply("input?", b"input? ok 1; 2; 4095\r\n") == [["1"], ["2"], ["4095"]]
    [row] = protocol.decode_reply("position?", b"position? ok -1500 -1499 -1.5 -1.499 5 0 1 18 7\n")
    assert AxisStatus.parse(row) == (
        -1500, -1499, -1.5, -1.499, Activity.MOVE_TO, Result.NONE, Result.DONE, Signal.MINUS_LIMIT | Signal.ENCODER, 7,
    )  # fmt: skip
    with pytest.raises(Rejected, match="the axis is moving") as caught:
        protocol.decode_reply("exec", b"exec error busy the axis is moving\n")
    assert caught.value.fault is Fault.BUSY


@pytest.mark.parametrize(
    "line", [b"\n", b"stop\n", b"exec ok\n", b"stop fine\n", b"stop error x y\n", b"\xff\n"]
)
def test_what_is_no_reply_is_refused(line):
    with pytest.raises(ValueError):
        protocol.decode_reply("stop", line)


@given(st.lists(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), min_size=1))
def test_numbers_cross_the_wire_exactly(rows):
    decoded = protocol.decode_reply("x?", protocol.encode_reply("x?", rows))
    assert [[protocol.number(word) for word in row] for row in decoded] == rows


@given(
    st.lists(
        st.sampled_from(["0", "1", "7", "-1", "1e999", "nan", "1.5", "x", "1_0"]), min_size=8, max_size=10
    )
)
def test_a_status_is_whole_or_refused(row):
    with contextlib.suppress(ValueError):
        status = AxisStatus.parse(row)
        assert status.pulses == int(row[0]) and status.activity == int(row[4])


@pytest.mark.parametrize(
    ("numbers", "x", "expected"),
    [
        ((0, 1, 0.001), 300, 1.3),
        ((1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 2), 2, 1025),
        ((2, 1, 2, math.pi / 180), 30, 2),
        ((3, 0, 180 / math.pi, 0.01), 50, 30),
        ((4, 0, 3, math.pi / 8, math.pi / 8), 1, 3),
        ((5, 0, 4, 1), 1, math.pi),
        ((6, 0, 1, 0.5), 2, math.e),
        ((7, 0, 1 / math.log(10), 1), 1000, 3),
        ((8, -1, 1, 4, 1), 6, 4),
        ((9, 0, 0, 0, 0, 1, 4, 0, 1), 2, 2),
        ((3, 0, 1, 1), 2, math.nan),
        ((6, 0, 1, 1), 1e6, math.nan),
        ((9, 1), 0, math.nan),
    ],
)
def test_the_ten_equations(numbers, x, expected):
    assert Conversion.of(numbers)(x) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("numbers", [(0,), (10, 1), (0.5, 1), (math.nan, 1), (0, math.inf), (1, *range(11))])
def test_a_bad_conversion_is_refused(numbers):
    with pytest.raises(ValueError):
        Conversion.of(numbers)


def test_a_trapezoid_has_the_area_of_its_move():
    # Up from 100 to 1100 in 1 s is 600 pulses, down in 2 s is 1200, which leaves 2 s of drift.
    profile = Profile.trapezoid(4000, Speeds(100, 1100, 1, 2))
    assert profile.seconds == 5
    assert [profile.at(t) for t in (0, 0.5, 1, 3, 4, 5)] == [
        (0, 100), (175, 600), (600, 1100), (2800, 1100), (3650, 600), (4000, 0),
    ]  # fmt: skip


def test_a_short_move_is_a_triangle_with_the_same_slopes():
    profile = Profile.trapezoid(350, Speeds(100, 1100, 1, 1))
    assert profile.seconds == pytest.approx(1)
    assert profile.at(0.5)[1] == pytest.approx(600)


@given(
    st.integers(1, 2**27), st.floats(0.1, 6.5e6), st.floats(0.1, 6.5e6), st.floats(0, 100), st.floats(0, 100)
)
def test_every_profile_only_advances_and_ends_on_its_count(pulses, initial, drift, rise, fall):
    profile = Profile.trapezoid(pulses, Speeds(initial, drift, rise, fall))
    counts, speeds = zip(*(profile.at(profile.seconds * step / 20) for step in range(22)), strict=True)
    assert list(counts) == sorted(counts) and (counts[0], counts[-1]) == (0, pulses)
    assert max(speeds) <= drift * (1 + 1e-9)
    assert profile.at(profile.seconds * (1 - 1e-12))[0] >= pulses * (1 - 1e-6) - 1
