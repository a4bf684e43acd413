"""Each station against literal frames, so that a mistake made on both sides cannot hide."""

import asyncio
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.link import LinkError
from drivers.sdlc.client import Fibre
from drivers.sdlc.primary import Primary, State
from drivers.sdlc.protocol import Frame
from drivers.sdlc.secondary import Secondary
from drivers.sdlc.simulator.server import TrunkServer

ADDRESS = 0xC1


def frame(text):
    data = bytes.fromhex(text)
    return Frame(ADDRESS, data[0], data[1:])


def texts(frames):
    return [(bytes([each.control]) + each.info).hex(" ") for each in frames]


class Far:
    """A secondary that echoes orders, and numbers its reports from f0."""

    def __init__(self):
        self.handled, reports = [], count(0xF0)
        self.station = Secondary(
            ADDRESS, lambda info: self.handled.append(info) or info, lambda: bytes([next(reports) % 256])
        )

    def __call__(self, *commands):
        return texts(response for command in commands for response in self.station.hear(frame(command)))


class Near:
    def __init__(self):
        self.delivered, self.breaks = [], []
        self.link = Primary(ADDRESS, self.delivered.append, self.breaks.append, retries=2)
        assert self("73") == ["93"]

    def __call__(self, *responses):
        commands = texts(self.link.poll())
        for response in responses:
            self.link.receive(frame(response))
        self.timed_out = self.link.end_turn()
        return commands


def test_secondary_connects_and_disconnects():
    far = Far()
    assert far("11") == far("10 aa") == far("53") == ["1f"]
    assert far("93") == ["73"]
    assert far.station.hear(Frame(0xC2, 0x11)) == []
    assert far("11") == ["10 f0"]
    assert far("53") == ["73"]
    assert far("11") == ["1f"]
    assert far.handled == []


def test_secondary_repeats_replies_but_renews_its_report():
    far = Far()
    assert far("93", "00 aa", "12 bb") == ["73", "40 aa", "42 bb", "54 f0"]
    assert far("00 aa", "12 bb") == ["40 aa", "42 bb", "54 f1"]
    assert far("31") == ["42 bb", "54 f2"]
    assert far("76 dd") == ["56 f3"]  # out of sequence
    assert far.handled == [b"\xaa", b"\xbb"]


def test_secondary_busy_and_told_to_wait():
    far = Far()
    far("93")
    far.station.busy = True
    assert far("10 aa") == ["00 f0", "15"]
    far.station.busy = False
    assert far("35") == ["11"]
    assert far("30 aa") == ["22 aa", "34 f1"]
    assert far.handled == [b"\xaa"]


@pytest.mark.parametrize(
    ("command", "rejection"),
    [("19", "19 00 01"), ("11 00", "11 00 03"), ("10" + "00" * 133, "10 00 04"), ("71", "71 00 08")],
)
def test_secondary_rejects_until_its_mode_is_set(command, rejection):
    far = Far()
    far("93")
    assert far(command) == far("10 aa") == [f"97 {rejection}"]
    assert far("93", "11") == ["73", "10 f0"]
    assert far.handled == []


def test_primary_goes_back_to_the_first_unacknowledged_frame():
    near = Near()
    for info in b"\xaa", b"\xbb":
        near.link.send(info)
    assert near() == ["00 aa", "12 bb"] and near.timed_out
    assert near("30 01") == ["00 aa", "12 bb"] and not near.timed_out
    assert near("40 01", "52 02") == ["32 bb"]
    assert near("51") == ["51"]
    assert (near.delivered, near.link.retransmitted) == ([b"\1", b"\2"], 3)


def test_primary_only_polls_a_busy_station():
    near = Near()
    near.link.send(b"\xaa")
    assert near("15") == ["10 aa"]
    assert near("15") == near("11") == ["11"]
    assert near("31") == ["10 aa"]


@pytest.mark.parametrize(
    ("turns", "reason"),
    [([["1f"]], "reset"), ([["97 000001"]], "rejected"), ([["71"]], "never sent"), ([[]] * 3, "no answer")],
)
def test_primary_starts_over(turns, reason):
    near = Near()
    near.link.send(b"\xaa")
    for responses in turns:
        assert not near.breaks
        near(*responses)
    assert reason in near.breaks[0]
    assert [near("73"), near("11")] == [["93"], ["11"]]


def test_primary_disconnects():
    near = Near()
    near.link.close()
    assert [near("73"), near(), near.link.state] == [["53"], [], State.CLOSED]
    near.link.open()
    assert near() == ["93"]


def test_primary_hears_only_one_turn_of_an_endless_stream():
    near = Near()
    near(*(f"{n % 8 << 1:02x} {n:02x}" for n in range(100)))
    assert len(near.delivered) == 8 and near.timed_out


@given(st.lists(st.binary(min_size=1, max_size=3).map(bytes.hex), max_size=40))
def test_any_frames_leave_both_able_to_start_again(noise):
    near, far = Near(), Far()
    far("93", *noise)
    for text in noise:
        near(text)
    near.link.restart("test")
    for _ in range(2):
        near.delivered.clear()
        for command in near.link.poll():
            for response in far.station.hear(command):
                near.link.receive(response)
    assert len(near.delivered) == 1


async def test_fibre_reconnects_and_names_its_failure():
    async with TrunkServer(lambda signal: signal[::-1]).serving(("127.0.0.1", 0)) as address:
        first, second = Fibre(address, 20), Fibre(address, 20)
        assert await first.exchange("001") == "100"
        assert await second.exchange("") == ""
        with pytest.raises(LinkError, match=f"brancher at 127.0.0.1:{address[1]}"):
            await first.exchange("1")
        assert await first.exchange("10") == "01"
        first.close()
        second.close()
    writers = []
    async with await asyncio.start_server(lambda _, writer: writers.append(writer), "127.0.0.1") as mute:
        with pytest.raises(LinkError, match="no reply"):
            await Fibre(mute.sockets[0].getsockname(), 0.05).exchange("1")
    for writer in writers:
        writer.close()
