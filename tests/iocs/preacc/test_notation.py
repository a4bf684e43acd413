import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.lightlink.descriptors import PARAMETERS
from iocs.preacc.notation import Notation, dump_text, parse, show

ARC, DELAY, TRIM = PARAMETERS[1], PARAMETERS[17], PARAMETERS[31]
parameters, notations = st.sampled_from(list(PARAMETERS.values())), st.sampled_from(Notation)


def test_there_are_52_parameters_and_timers_reach_6_5_ms_in_steps_of_100_ns():
    assert list(PARAMETERS) == list(range(1, 53))
    assert len({each.key for each in PARAMETERS.values()}) == 52
    assert (DELAY.value(1), DELAY.value(DELAY.span[-1]), DELAY.units) == (0.1, 6553.5, "us")


@pytest.mark.parametrize(
    ("parameter", "counts", "texts"),
    [
        (ARC, 1024, ["102.4 A", "5.000 V", "4000"]),
        (TRIM, -2048, ["-10.240 A", "-10.000 V", "8000"]),
        (DELAY, 0xFFFF, ["6553.5 us", "6553.5 us", "FFFF"]),
        (ARC, -0.125, ["0.0 A", "-0.001 V", "0000"]),
    ],
)
def test_the_three_notations(parameter, counts, texts):
    assert [show(parameter, counts, notation) for notation in Notation] == texts


@given(parameters, notations, st.data())
def test_what_is_shown_can_be_typed(parameter, notation, data):
    counts = data.draw(st.integers(parameter.span[0], parameter.span[-1]))
    assert parse(parameter, show(parameter, counts, notation), notation) == counts


@given(parameters, notations, st.text(list("0189aFxeinµ٣_+-., V"), max_size=8) | st.floats().map(str))
def test_any_text_is_a_setting_in_range_or_is_refused(parameter, notation, text):
    with contextlib.suppress(ValueError):
        assert parse(parameter, text, notation) in parameter.span


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("300", "outside 0.0 A to 204.7 A"),
        ("5 V", "not a number of A"),
        ("nan", "not a number"),
        ("1,5", "not a"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse(ARC, text, Notation.ENGINEERING)


def test_the_dump_wraps_at_the_top_of_memory():
    words = [0x4000, 0x8000, 0, 0x7FF0] * 2
    assert dump_text(0xFFF8, words, in_volts=False).split()[4:7] == ["7FF0", "0000:", "4000"]
    assert dump_text(0, words[:4], in_volts=True) == "0000:  +5.000 -10.000  +0.000  +9.995"
