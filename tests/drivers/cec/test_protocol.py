import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.cec.protocol import MalformedMessage, Message, TypeCode, decode, to_volts, to_word

words = st.integers(0, 0xFFFF)


@pytest.mark.parametrize(
    ("message", "wire"),
    [
        (Message(TypeCode.READINGS, 0, 5), "000a 0000 0000 0005 0000"),
        (Message(TypeCode.LIMITS, 2, 2, (0x6400, 0x0C80)), "000e 0001 0002 0002 0000 6400 0c80"),
        (Message(TypeCode.STATUS, 4, 1, (5,)), "000c 0002 0004 0001 0000 0005"),
        (Message(TypeCode.SET_LIMITS, 9, 1, (0xFFFF,)), "000c 0003 0009 0001 0000 ffff"),
        (Message(TypeCode.CONTROL, 0, 1, (1,)), "000c 0004 0000 0001 0000 0001"),
        (Message(7, 0, 1, error=1), "000a 0007 0000 0001 0001"),
    ],
)
def test_messages_on_the_wire(message, wire):
    assert message.encode() == bytes.fromhex(wire)
    assert decode(bytes.fromhex(wire)) == message


@given(st.builds(Message, words, words, words, st.lists(words, max_size=12).map(tuple), words))
def test_a_message_survives_but_no_part_of_it_does(message):
    data = message.encode()
    assert decode(data) == message
    for end in range(len(data)):
        with pytest.raises(MalformedMessage):
            decode(data[:end])


@given(st.binary(max_size=30), st.booleans())
def test_any_bytes_are_refused_or_understood_exactly(data, right_length):
    if right_length:
        data = (len(data) + 2).to_bytes(2) + data
    with contextlib.suppress(MalformedMessage):
        assert decode(data).encode() == data


def test_0000_to_ffff_is_0_to_10_24_volts():
    assert (to_volts(0), to_volts(0xFFFF)) == (0, pytest.approx(10.24))
    assert (to_word(0), to_word(5.12), to_word(10.24)) == (0, 0x8000, 0xFFFF)


@given(words)
def test_every_word_has_its_own_voltage(word):
    assert to_word(to_volts(word)) == word


@pytest.mark.parametrize("volts", [-0.001, 10.25, float("nan")])
def test_a_voltage_out_of_range_has_no_word(volts):
    with pytest.raises(ValueError, match="outside"):
        to_word(volts)


def test_only_the_exact_echo_acknowledges_a_setting():
    setting = Message(TypeCode.SET_LIMITS, 1, 1, (100,))
    assert setting.answers(setting)
    assert not Message(TypeCode.SET_LIMITS, 1, 1, (101,)).answers(setting)
    assert not Message(TypeCode.LIMITS, 1, 1, (100,)).answers(setting)
