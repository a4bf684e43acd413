import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from iocs.optvme.config import OptVmeConfig
from iocs.optvme.outputs import Scale

COMBO = {"type": "HIMV-731", "crate": "C", "slot": 2, "port": 1}
MAGNET = {"board": "A", "channel": 1, "amps_per_volt": 0.5}


@pytest.mark.parametrize(
    ("boards", "magnets", "message"),
    [
        ({"B": COMBO}, {}, "A and B are both on port 1 in slot 2 of C"),
        ({"B": COMBO | {"port": 5}}, {}, "port from 0 to 4"),
        ({"B": COMBO | {"port": 0}}, {}, "cannot share slot 2"),
        ({"B": COMBO | {"port": 2, "type": "RIO-A"}}, {}, "cannot share slot 2"),
        ({"B": COMBO | {"port": 2, "range": 1}}, {}, "range of 5 or 10"),
        ({"B": COMBO | {"crate": "D"}}, {}, "not in optvme.crates"),
        (
            {"F": COMBO | {"slot": 3, "type": "RIO-F"}, "G": COMBO | {"slot": 3, "type": "RIO-G", "port": 5}},
            {},
            "F and G are both on port 5",
        ),
        ({}, {"M": MAGNET, "N": MAGNET}, "M and N are both on AI 1 of A"),
        ({}, {"M": MAGNET | {"channel": 3}}, "which a HIMV-731 does not have"),
        ({}, {"M": MAGNET | {"board": "Z"}}, "not in optvme.boards"),
        ({}, {"M": MAGNET | {"limits": [0, 6]}}, "between -5 and 5 A"),
        ({}, {"M": MAGNET | {"amps_per_volt": 0}}, "other than 0"),
        ({"A": COMBO | {"read_only": True}}, {"M": MAGNET}, "which is read-only"),
    ],
)
def test_impossible_wiring_is_named(boards, magnets, message):
    with pytest.raises(ValidationError, match=re.escape(message)):
        OptVmeConfig(crates={"C": {}}, boards={"A": COMBO} | boards, magnets=magnets)


@given(st.integers(0, 0xFFFF), st.sampled_from([0.5, -2.0, 37.3]), st.sampled_from([0.0, 1.25]))
def test_writing_back_an_adopted_value_is_no_bump(code, per_volt, offset):
    scale = Scale.analog(10, per_volt, offset)
    assert scale.word(scale.value(code)) == code


@pytest.mark.parametrize("amps", [0.0, 1.0, -0.123, 4.999, 5.0, -5.0])
def test_an_adopted_value_is_what_was_typed(amps):
    scale = Scale.analog(10, 0.5)
    assert scale.value(scale.word(amps)) == amps
