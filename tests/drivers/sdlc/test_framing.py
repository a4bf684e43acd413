import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.sdlc import protocol
from drivers.sdlc.protocol import FLAG, Frame, Kind, decode, encode

octets = st.one_of(st.integers(0, 255), st.sampled_from([0x7E, 0xFF, 0x1F, 0xF8]))
frames = st.builds(Frame, octets, octets, st.lists(octets, max_size=132).map(bytes))
signals = st.lists(st.sampled_from(["0", "1", "11111", FLAG, "0110100110010110"]), max_size=80).map("".join)


def bit_by_bit(data):
    """What a shift register sends between the flags: the standard's own description."""
    bits = [byte >> index & 1 for byte in data for index in range(8)]
    register = 0xFFFF
    for bit in bits:
        register = register >> 1 ^ (0x8408 if register & 1 != bit else 0)
    line, ones = "", 0
    for bit in bits + [~register >> index & 1 for index in range(16)]:
        line, ones = line + str(bit), ones + 1 if bit else 0
        if ones == 5:
            line, ones = line + "0", 0
    return line


def octets_sent(frame):
    bits = encode([frame]).removeprefix(FLAG).removesuffix(FLAG).replace("111110", "11111")
    return int(bits[::-1], 2).to_bytes(len(bits) // 8, "little")


@pytest.mark.parametrize(
    ("octets", "line"),
    [
        ("03 3F 5B EC", "110000001111101001101101000110111"),
        ("01 73 83 57", "10000000110011101100000111101010"),
        ("01 3F EB DF", "1000000011111010011010111110111011"),
        ("03 73 33 64", "11000000110011101100110000100110"),
    ],
)
def test_frames_of_x25_appendix_1(octets, line):
    data = bytes.fromhex(octets)
    assert octets_sent(Frame(*data[:2])) == data
    assert encode([Frame(*data[:2])]) == FLAG + line + FLAG
    assert decode(FLAG + line + FLAG) == ([Frame(*data[:2])], 0)


def test_known_control_bytes_and_checks():
    assert octets_sent(Frame(*b"12", b"3456789"))[-2:] == b"\x6e\x90"  # CRC-16/IBM-SDLC's check value
    for frame, octets in (
        (protocol.unnumbered(0xC1, Kind.SNRM), "c193277a"),
        (protocol.unnumbered(0xC1, Kind.UA), "c173299d"),
        (protocol.supervisory(0xC1, Kind.RR, 0), "c1113ddd"),
    ):
        assert octets_sent(frame).hex() == octets
    kinds = {0x53: "DISC", 0x1F: "DM", 0x97: "FRMR", 0xB5: "RNR", 0xB4: "I", 0x09: "UNKNOWN", 0x3F: "UNKNOWN"}
    assert {control: Frame(1, control).kind.name for control in kinds} == kinds
    assert protocol.information(1, 2, 5, b"", True).control == 0xB4


@given(frames)
def test_encoding_equals_a_shift_register(frame):
    assert encode([frame]) == FLAG + bit_by_bit(bytes(frame[:2]) + frame.info) + FLAG


@given(st.lists(frames, max_size=4), st.sampled_from(["", FLAG, "1111110", "1" * 7, "1" * 12, "1" * 40]))
def test_frames_survive_any_fill_between_them(sent, fill):
    assert decode(fill + fill.join(encode([frame]) for frame in sent) + fill) == (sent, 0)
    assert decode(encode(sent)) == (sent, 0)


@given(frames, st.data())
def test_a_frame_with_flipped_lost_or_added_bits_is_never_accepted(frame, data):
    body = list(encode([frame])[8:-8])
    for position in data.draw(st.sets(st.integers(0, len(body) - 1), min_size=1, max_size=3)):
        bit = body[position]
        body[position] = data.draw(st.sampled_from(["10"[int(bit)], "", bit + bit]))
    if (signal := FLAG + "".join(body) + FLAG) != encode([frame]):
        assert decode(signal)[0] in ([], [frame])  # a doubled zero may only pad a flag


def test_every_single_bit_error_is_caught():
    signal = encode([Frame(7, 0x10, bytes(range(120, 252)))])
    for index, bit in enumerate(signal):
        assert decode(signal[:index] + "10"[int(bit)] + signal[index + 1 :])[0] == []


@pytest.mark.parametrize("ones", [7, 8, 12, 13, 20])
def test_an_abort_discards_only_its_frame(ones):
    first, second = Frame(1, 0x11), Frame(2, 0x11)
    assert decode(encode([first])[:-8] + "0" + "1" * ones + encode([second])) == ([second], 1)


@given(signals, frames)
def test_noise_does_not_hide_the_next_frame(noise, frame):
    assert decode(noise + encode([frame]))[0][-1] == frame


@given(signals)
def test_packets_keep_every_bit(signal):
    packet = protocol.pack(signal)
    assert protocol.unpack(packet[5:], protocol.packet_bits(packet[:5])) == signal


def test_packet_layout_and_limits():
    assert protocol.pack("0111111011") == bytes.fromhex("01 0000000a 7ec0")
    with pytest.raises(ValueError, match="version 1, found 71"):
        protocol.packet_bits(b"GET /")
    with pytest.raises(ValueError, match="at most"):
        protocol.packet_bits(bytes.fromhex("01ffffffff"))
