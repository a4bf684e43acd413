import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.camac import protocol
from drivers.camac.protocol import Action, Fault, MalformedTransfer, Register, Reply

registers = st.builds(Register, st.integers(0, 63), st.integers(0, 31), st.integers(0, 15))
actions = st.builds(Action, st.integers(0, 31), registers, st.integers(0, 0xFFFFFF))

# C5 N12 A1 F16 with the data 0xAB1234. Sync, fields and parity are parted by underscores.
ACTION = Action(16, Register(5, 12, 1), 0xAB1234)
COMMAND = (0b01_0_000101_01100_0001_0, 0b10_0_0_0_10000_10101011_1, 0b10_0001001000110100_0)


def test_a_command_has_the_bits_of_figure_5():
    assert protocol.encode_command(ACTION) == COMMAND


@pytest.mark.parametrize(
    ("reply", "first", "second"),
    [
        (Reply(0, True, True), 0b01_0_000101_01100_0001_0, 0b10_0_1_1_10000_00000000_0),
        (Reply(0, True, False), 0b01_0_000101_01100_0001_0, 0b10_0_1_0_10000_00000000_1),
        (Reply(0, False, True), 0b01_0_000101_01100_0001_0, 0b10_0_0_1_10000_00000000_1),
        (Reply(fault=Fault.T1), 0b01_1_000101_01100_0001_1, 0b10_0_0_0_10000_00000000_0),
        (Reply(fault=Fault.T2), 0b01_0_000101_01100_0001_0, 0b10_1_0_0_10000_00000000_1),
    ],
)
def test_each_bit_of_a_reply(reply, first, second):
    words = (first, second, 0b10_0000000000000000_1)
    assert protocol.encode_reply(COMMAND, reply) == words
    assert protocol.decode_reply(COMMAND, words) == reply


def test_a_transfer_as_bytes():
    datagram = bytes.fromhex("0102 0003 00021582 00042157 00042468")
    assert protocol.encode_transfer(0x0102, COMMAND) == datagram
    assert protocol.decode_transfer(datagram) == (0x0102, COMMAND)


@given(actions, st.integers(0, 0xFFFFFF), st.booleans(), st.booleans())
def test_round_trip(action, data, x, q):
    command = protocol.encode_command(action)
    assert protocol.decode_command(command) == action
    assert protocol.addressed_crate(command) == action.register.crate
    assert protocol.decode_reply(command, protocol.encode_reply(command, Reply(data, x, q))) == (
        data,
        x,
        q,
        None,
    )


@given(actions)
def test_every_flipped_bit_is_caught(action):
    command = protocol.encode_command(action)
    answer = protocol.encode_reply(command, Reply(action.data, True, True))
    for hit in range(3):
        for bit in range(19):
            bad_command, bad_answer = list(command), list(answer)
            bad_command[hit] ^= 1 << bit
            bad_answer[hit] ^= 1 << bit
            assert protocol.decode_command(tuple(bad_command)) is None
            assert protocol.decode_reply(command, tuple(bad_answer)) == Reply(fault=Fault.PARITY)


def test_the_echo_of_another_command_is_no_reply():
    for other in (ACTION._replace(function=0), ACTION._replace(register=Register(6, 12, 1))):
        answer = protocol.encode_reply(protocol.encode_command(other), Reply(7, True, True))
        assert protocol.decode_reply(COMMAND, answer).fault is Fault.PARITY


@pytest.mark.parametrize(
    ("action", "name"),
    [
        (Action(0, Register(64, 1, 0)), "crate"),
        (Action(0, Register(1, 32, 0)), "station"),
        (Action(0, Register(1, 1, 16)), "subaddress"),
        (Action(32, Register(1, 1, 0)), "function"),
        (Action(16, Register(1, 1, 0), 1 << 24), "data"),
        (Action(16, Register(1, 1, 0), -1), "data"),
    ],
)
def test_a_field_that_does_not_fit_is_refused(action, name):
    with pytest.raises(ValueError, match=name):
        protocol.encode_command(action)


def test_a_transfer_is_at_most_the_fifo():
    assert protocol.MAX_ACTIONS == 170
    with pytest.raises(ValueError, match="512"):
        protocol.encode_transfer(0, [0] * 513)
    with pytest.raises(MalformedTransfer):
        protocol.decode_transfer(bytes.fromhex("0000 0201") + bytes(4 * 513))


@given(st.binary(max_size=20) | st.binary(min_size=12, max_size=12).map(lambda tail: b"\0\0\0\3" + tail))
def test_any_datagram_is_refused_or_read_exactly(datagram):
    try:
        sequence, words = protocol.decode_transfer(datagram)
    except MalformedTransfer:
        return
    assert protocol.encode_transfer(sequence, words) == datagram
    assert 0 <= protocol.decode_reply(COMMAND, words).data <= 0xFFFFFF


def test_status_is_inverted_as_in_esone():
    pairs = ((True, True), (True, False), (False, True), (False, False))
    assert [Reply(0, x, q).status for x, q in pairs] == [0, 1, 2, 3]
    assert len({Reply(fault=fault).status for fault in Fault} - {3}) == 4
