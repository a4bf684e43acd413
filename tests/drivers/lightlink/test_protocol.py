import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.lightlink.framing import FramingFault
from drivers.lightlink.protocol import (
    Ack,
    CommandReader,
    MemoryBlock,
    Poll,
    Pool,
    Read,
    ReplyReader,
    Request,
    Select,
    Set,
    encode,
)
from drivers.lightlink.simulator.server import Fibre

byte, word, long = st.integers(0, 0xFF), st.integers(0, 0xFFFF), st.integers(0, 0xFFFF_FFFF)
signed = st.integers(-0x8000, 0x7FFF)
commands = st.one_of(
    st.builds(Poll),
    st.builds(Set, long, word, st.binary(min_size=1, max_size=2), byte),
    st.builds(Select, word),
    st.builds(Read, word, word),
)
requests = st.none() | st.builds(Request, st.integers(1, 255), signed, byte)
replies = st.one_of(
    st.builds(Pool, st.tuples(*[signed] * 16), word, requests, word, long, byte, byte),
    st.builds(Ack, long),
    st.builds(MemoryBlock, st.binary(max_size=64).map(lambda data: data * 2)),
)
directions = st.one_of(
    st.tuples(st.just(CommandReader), st.lists(st.tuples(word, commands), max_size=20)),
    st.tuples(st.just(ReplyReader), st.lists(st.tuples(word, replies), max_size=20)),
)
POOL = Pool(tuple(range(0, 256, 16)), 0x0FFF, Request(3, -10, 7), 0xA55A, 0x01020304, 1, 2)
SETTING = Set(2, 0x8040, b"\x19\x00")


def crc32(data):
    """The definition, bit by bit."""
    crc = 0xFFFF_FFFF
    for value in data:
        crc ^= value
        for _ in range(8):
            crc = crc >> 1 ^ (0xEDB8_8320 if crc & 1 else 0)
    return crc ^ 0xFFFF_FFFF


@pytest.mark.parametrize(
    ("message", "start"),
    [
        (Poll(), "a103 0102"),
        (Set(2, 0x8074, b"\x01"), "a208 0102 0000 0002 8074 0001 0000"),
        (SETTING, "a308 0102 0000 0002 8040 1900 0000"),
        (Select(0x8020), "a404 0102 8020"),
        (Read(0x8000, 16), "a505 0102 8000 0010"),
        (Ack(2), "d205 0102 0000 0002"),
        (MemoryBlock(b"\xa5\x5a"), "d304 0102 a55a"),
    ],
)
def test_a_record_is_header_count_words_checksum_and_zero(message, start):
    record = encode(0x0102, message)
    assert record[:-6] == bytes.fromhex(start)
    assert record[-6:-2] == crc32(record[:-6]).to_bytes(4)
    assert len(record) == 2 + 2 * record[1] + 2
    assert sum(record) % 256 == 0
    assert record[-1] == 0


def test_the_pool_is_26_words_in_56_bytes():
    record = encode(1, POOL)
    assert (record[1], len(record)) == (26, 56)
    assert record[34:-6] == bytes.fromhex("00f0 0fff 0307 fff6 a55a 0102 0304 0102")


@given(directions, st.integers(1, 100))
def test_records_arrive_however_the_stream_is_cut(direction, size):
    kind, sent = direction
    reader, stream = kind(), b"".join(encode(*each) for each in sent)
    assert [
        each for at in range(0, len(stream), size) for each in reader.read(stream[at : at + size])
    ] == sent
    assert not reader.framing_errors


@given(directions, st.integers(), st.sampled_from([0.003, 0.02, 0.2]))
def test_a_noisy_line_delivers_every_sound_record_and_no_other(direction, seed, noise):
    kind, messages = direction
    sent = [(tag, message) for tag, (_, message) in enumerate(messages)]
    fibre = Fibre(random.Random(seed))
    fibre.noise = noise
    arrived = [fibre.carry(encode(*each)) for each in sent]
    read = kind().read(b"".join(arrived) + b"\xff" * 140)
    assert read == [each for each in sent if each in read]
    assert all(each in read for each, data in zip(sent, arrived, strict=True) if encode(*each) in data)


@given(st.lists(st.tuples(st.binary(max_size=30), commands), max_size=10))
def test_rubbish_between_records_costs_none_of_them(pieces):
    stream = b"".join(rubbish + encode(0, command) for rubbish, command in pieces)
    assert CommandReader().read(stream + b"\xff" * 20) == [(0, command) for _, command in pieces]


def test_no_one_or_two_bit_error_passes_even_where_the_checksum_is_blind():
    record = encode(1, SETTING)
    bits, unseen_by_checksum = 8 * len(record), 0
    for first in range(bits):
        for second in range(first, bits):
            damaged = (int.from_bytes(record) ^ (1 << first | 1 << second)).to_bytes(len(record))
            unseen_by_checksum += sum(damaged) % 256 == 0
            assert CommandReader().read(damaged) == []
    assert unseen_by_checksum > 100


@pytest.mark.parametrize(
    ("position", "damage"),
    [
        (0, FramingFault.HEADER),
        (1, FramingFault.COUNT),
        (-2, FramingFault.CHECKSUM),
        (-1, FramingFault.CHECKSUM),
    ],
)
def test_damage_is_counted_once_by_its_kind(position, damage):
    record, reader = bytearray(encode(1, POOL)), ReplyReader()
    record[position] ^= 0x40
    assert reader.read(bytes(record) + encode(2, POOL)) == [(2, POOL)]
    assert reader.framing_errors == {damage: 1}


def test_after_silence_a_cut_record_holds_up_nothing():
    reader = ReplyReader()
    assert reader.read(encode(1, POOL)[:5]) == []
    reader.restart()
    assert reader.read(encode(2, Ack(1))) == [(2, Ack(1))]
