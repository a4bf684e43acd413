import asyncio
import contextlib
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.link import LinkError
from drivers.optvme import protocol
from drivers.optvme.boards import (
    BOARD_TYPES,
    EXTERNAL_TRIGGER,
    PATTERN_WORDS,
    MasterRegister,
    PatternRegister,
    Register,
    pattern_address,
    pattern_register,
    to_code,
    to_volts,
)
from drivers.optvme.client import connect
from drivers.optvme.protocol import Access, Kind, MalformedFrame, Outcome, Place, Result
from drivers.optvme.simulator.boards import RemoteBoard
from drivers.optvme.simulator.crate import Crate
from drivers.optvme.simulator.server import KEPT_SHOTS, CrateServer
from drivers.optvme.simulator.timing import TimingModule

HERE = Place(2, 1)
words = st.lists(st.integers(0, 0xFFFF), max_size=6).map(tuple)
places = st.builds(Place, st.integers(0, 3), st.integers(0, 5))
registers = st.integers(0, 0x80) | st.integers(0, 2**32 - 1) | st.integers(0xFFFFE, 0x200002)
accesses = st.builds(Access, places, registers, st.integers(0, 200)) | st.builds(
    lambda place, register, data: Access.write(place, register, *data), places, registers, words
)


class Bench:
    def __init__(self, type, place=HERE, **jumpers):
        self.now, self.place, self.crate = 0.0, place, Crate()
        self.board = RemoteBoard(BOARD_TYPES[type], random.Random(1), lambda: self.now, **jumpers)
        self.crate.install(place, self.board)
        self.crate.handle(Access.write(Place(2), MasterRegister.MODES, 1))

    def write(self, register, *data):
        return self.crate.handle(Access.write(self.place, register, *data))[0].outcome

    def read(self, register):
        outcome, data = self.crate.handle(Access(self.place, register, 1))[0]
        return data[0] if data else outcome


def test_literal_frames():
    body = protocol.encode_accesses([Access.write(HERE, 0x40, 0xBEEF), Access(Place(3), 0x10, 2)])
    assert protocol.frame(Kind.ACCESS, 7, body) == bytes.fromhex(
        "01 01 0007 00000014  01 02 01 00000040 0001 beef  00 03 00 00000010 0002"
    )
    results = [Result(Outcome.NO_LINK), Result(Outcome.OK, (1, 0x8000))]
    assert protocol.decode_results(bytes.fromhex("02 0000  00 0002 0001 8000")) == results
    [shot] = protocol.decode_shots(bytes.fromhex(f"{5:016x} {9:016x} 03 80 0001 0002 0003 0104"), 1)
    assert (shot["time_ns"], shot["count"], shot["destination"]) == (5, 9, 3)
    assert (shot["state"].tolist(), shot["words"].tolist()) == ([0x80], [[1, 2, 3, 260]])


@given(st.lists(accesses, max_size=5))
def test_accesses_survive_the_wire_and_never_break_a_crate(sent):
    assert protocol.decode_accesses(protocol.encode_accesses(sent)) == sent
    for type in ("HIMV-731", "HIMV-724", "RIO-A"):
        crate = Bench(type).crate
        results = [crate.handle(access)[0] for access in sent]
        assert protocol.decode_results(protocol.encode_results(results)) == results


@given(st.binary(max_size=40))
def test_rubbish_is_decoded_or_refused(data):
    decoders = protocol.decode_accesses, protocol.decode_results, protocol.decode_places
    with contextlib.suppress(MalformedFrame):
        assert protocol.encode_resume(*protocol.decode_resume(data)) == data
    for decode in (*decoders, lambda body: protocol.decode_shots(body, 1)):
        with contextlib.suppress(MalformedFrame):
            assert len(decode(data)) <= len(data)


@pytest.mark.parametrize(("volts", "code"), [(-5, 0), (0, 0x8000), (2.5, 0xC000), (5, 0xFFFF), (9, 0xFFFF)])
def test_offset_binary(volts, code):
    assert to_code(volts, 5) == code
    assert to_volts(code, 5) == pytest.approx(min(volts, 5), abs=2e-4)


def test_outputs_wait_for_their_own_strobe_bit():
    bench = Bench("HIMV-731")
    bench.write(Register.AO, 0xC000, 0x4000)
    bench.write(Register.DO, 0x00FF)
    assert (bench.board.volts(0), bench.read(Register.AO), bench.read(Register.AO_ACTUAL)) == (
        0,
        0xC000,
        0x8000,
    )
    bench.write(Register.STROBE, 0x001)
    assert (bench.board.volts(0), bench.board.volts(1), bench.board.do[0]) == (5, 0, 0)
    bench.write(Register.STROBE, 0x100)
    assert bench.read(Register.DO_ACTUAL) == 0xFF


def test_outputs_hold_through_a_cut_a_reboot_and_debug_mode():
    bench = Bench("HIMV-731")
    bench.write(Register.AO, 0xC000)
    bench.write(Register.STROBE, 1)
    bench.board.fibre_cut = True
    assert bench.write(Register.AO, 0) is Outcome.NO_LINK
    bench.board.fibre_cut, bench.board.debug = False, True
    assert bench.read(Register.ID) is Outcome.DEBUG_MODE
    bench.board.debug = False
    bench.crate.reset()
    assert bench.write(Register.AO, 0) is Outcome.READ_ONLY
    assert bench.read(Register.AO_ACTUAL) == 0xC000


def test_a_board_in_debug_mode_is_a_direct_board():
    bench = Bench("HIMV-616", Place(5))
    bench.write(Register.DO + 3, 9)
    bench.write(Register.STROBE, 1 << 11)
    assert bench.read(Register.DI + 3) == 9


def test_link_times():
    bench = Bench("HIMV-731")
    assert bench.crate.handle(Access(HERE, 0, 1))[1] == 40e-6
    bench.crate.reset()
    assert bench.crate.handle(Access(HERE, 0, 1))[1] == 20e-6
    assert Bench("RIO-F").crate.handle(Access(HERE, 0, 1))[1] == 27e-3


def test_rio_has_no_strobe_and_no_readback():
    bench = Bench("RIO-A")
    assert bench.write(Register.AO, 0xC000) is Outcome.OK
    assert bench.board.volts(0) == 5
    assert bench.read(Register.AO_ACTUAL) is bench.read(Register.AO) is Outcome.BAD_REGISTER
    assert bench.write(Register.DO, 0x100) is Outcome.BAD_VALUE


@pytest.mark.parametrize(("type", "middle", "spread"), [("HIMV-714", 0xC000, 16), ("RIO-C", 0xC00, 3)])
def test_adc_resolution_and_accuracy(type, middle, spread):
    bench = Bench(type)
    bench.board.ai[15] = lambda: 5.0
    errors = [abs(bench.read(Register.AI + 15) - middle) for _ in range(200)]
    assert 0 < max(errors) <= spread


def test_an_externally_triggered_adc_holds_its_conversion():
    bench = Bench("HIMV-714", jumpers=EXTERNAL_TRIGGER)
    bench.board.ai[0] = lambda: 5.0
    assert bench.read(Register.AI) == 0x8000
    bench.board.convert()
    assert bench.read(Register.AI) == pytest.approx(0xC000, abs=60)


def test_pattern_memory_plays_round_and_holds_when_stopped():
    bench = Bench("HIMV-724")
    bench.write(pattern_address(1, 3), 10, 20, 30)
    bench.write(pattern_register(1, PatternRegister.LENGTHS + 6), 0, 3)
    bench.write(pattern_register(1), 1, 3, 0, 100)
    played = []
    for bench.now in (0.005, 0.015, 0.025, 0.045):
        played.append(bench.read(Register.AO_ACTUAL + 1))
    bench.write(pattern_register(1), 0)
    bench.now = 9.0
    assert (played, bench.read(Register.AO_ACTUAL + 1)) == ([10, 20, 30, 20], 20)
    assert (
        bench.write(pattern_register(1, PatternRegister.RATE), 1, 0x86A1) is Outcome.BAD_VALUE
    )  # 100,001 Hz
    assert bench.write(pattern_address(1, 3) + PATTERN_WORDS - 1, 1, 2) is Outcome.BAD_REGISTER


def test_triggers_are_evenly_spaced_however_they_are_collected():
    timing = TimingModule(10)
    times = [time for now in (0, 50, 250, 260, 400) for time in timing.triggers(now * 10**6)[0]]
    assert (times, timing.count) == ([n * 10**8 for n in (1, 2, 3, 4)], 4)


async def test_a_conversation_ends_in_a_link_error_when_the_power_goes():
    server = CrateServer(Bench("HIMV-731").crate)
    async with server.serving(("127.0.0.1", 0)) as address, connect(address) as client:
        assert await client.demand([Access(HERE, Register.ID, 2)]) == [(0x731, 10)]
        with pytest.raises(LinkError, match="empty slot"):
            await client.demand([Access(Place(9), 0, 1)])
        server.set_power(False)
        with pytest.raises(LinkError):
            await client.access([])


@pytest.mark.parametrize(("reply", "message"), [(b"", "no reply"), (b"HTTP/1.1 400", "not a header")])
async def test_a_silent_or_foreign_server(reply, message):
    async def answer(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            await reader.read(8)
            writer.write(reply)
            await reader.read()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        with pytest.raises(LinkError, match=message):
            async with connect(server.sockets[0].getsockname(), 30 if reply else 0.2) as client:
                await client.access([])


async def test_a_crate_keeps_shots_for_a_computer_that_comes_back():
    server = CrateServer(Bench("HIMV-615").crate)

    def fire(times):
        times = np.array(times, np.int64)
        server.trigger(times, times, 0, {HERE: np.full((len(times), 4), 7, np.uint16)})

    async def resume(after_ns):
        frames = []
        async with connect(address, timeout=60) as client:
            await client.arm([HERE], frames.append, after_ns)
        assert all((each["words"] == 7).all() for each in frames)
        return [time for each in frames for time in each["time_ns"].tolist()]

    async with server.serving(("127.0.0.1", 0)) as address:
        fire([1])  # nobody has said what to read
        assert await resume(0) == []
        fire([2, 3, 4])
        assert (await resume(2), await resume(4), await resume(None)) == ([3, 4], [], [])
        fire(range(5, 10_000))
        assert await resume(0) == list(range(10_000 - KEPT_SHOTS, 10_000))
        fire([50, 51])  # the clock was set back
        assert await resume(50) == [51]
        server.set_power(False)
        server.set_power(True)
        assert await resume(0) == []
