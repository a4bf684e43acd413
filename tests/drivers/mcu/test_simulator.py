"""A simulated MCU, spoken to in lines, with time passed in; and its server with the real client."""

import asyncio
import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.link import LinkError
from drivers.mcu import protocol
from drivers.mcu.client import McuClient
from drivers.mcu.conversion import Conversion
from drivers.mcu.protocol import Activity, AxisStatus, Rejected, Result, Signal
from drivers.mcu.settings import Settings, SignalLogic, SoftLimits, Speeds
from drivers.mcu.simulator.mechanism import Mechanism
from drivers.mcu.simulator.server import UnitServer
from drivers.mcu.simulator.unit import Unit, from_flash

MM, STEPS = Conversion.linear(0.001), Conversion.linear(1000)
FACTORY = Settings(
    MM, Conversion.linear(0.0005), STEPS, Speeds(100, 1100, 1, 2), SignalLogic(), SoftLimits(-5, 5)
)
# Every command of the thesis's table, in an order and with arguments that an MCU accepts.
DIALOGUE = """
phy_conv 2 1 0 0.5 3        | phy_conv ok
phy_conv? 2                 | phy_conv? ok 1 0.0 0.5 3.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0
enphy_conv 2 0 1 2          | enphy_conv ok
enphy_conv? 2               | enphy_conv? ok 0 1.0 2.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0
pulse_conv 2 8 0 1 2 3      | pulse_conv ok
pulse_conv? 2               | pulse_conv? ok 8 0.0 1.0 2.0 3.0 0.0 0.0 0.0 0.0 0.0 0.0
param_set 2 50 500 0.5 0.25 | param_set ok
param_set? 2                | param_set? ok 50.0 500.0 0.5 0.25
signal_env 2 1 0 1          | signal_env ok
signal_env? 2               | signal_env? ok 1 0 1
sl_position 2 -1 2.5        | sl_position ok
sl_position? 2              | sl_position? ok -1.0 2.5
save                        | save ok
exec 3 extract              | exec ok
move_to 1 4                 | move_to ok
move_to? 1                  | move_to? ok 4.0
position? 1                 | position? ok 0 0 0.0 0.0 5 0 1 28 0
stop 1                      | stop ok
input? 0                    | input? ok 0; 0; 0
output 3 9                  | output ok
output? 3                   | output? ok 9
remote?                     | remote? ok 1
"""
COMMANDS = [line.split()[0] for line in DIALOGUE.strip().splitlines()]


class Bench:
    def __init__(self):
        self.now, self.saved = 0.0, []
        axes = [(Mechanism(-6000, 6000, 2), FACTORY) for _ in range(12)]
        self.unit = Unit(axes, lambda: self.now, self.saved.append)

    def say(self, line):
        return self.unit.answer(*protocol.decode_request(line.encode())).decode().strip()

    def do(self, *lines):
        for line in lines:
            assert self.say(line) == f"{line.split()[0]} ok"

    def after(self, seconds, axis=1):
        self.now += seconds
        return AxisStatus.parse(self.say(f"position? {axis}").split()[2:])


@pytest.fixture
def bench():
    return Bench()


def test_every_command(bench):
    for line in DIALOGUE.strip().splitlines():
        request, reply = map(str.strip, line.split("|"))
        assert bench.say(request) == reply
    assert len(set(COMMANDS)) == 22


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("jog 1", "command"), ("move_to 1", "argument"), ("move_to 13 0", "argument"), ("move_to 0 0", "argument"),
        ("move_to 1 nan", "argument"), ("move_to 1 1 0", "argument"), ("move_to 1 5.001", "limit"),
        ("exec 1 jog", "argument"), ("param_set 1 0 10 1 1", "argument"), ("param_set 1 1 7e6 1 1", "argument"),
        ("signal_env 1 2 0 0", "argument"), ("output 1 16", "argument"), ("output 4 1", "argument"),
        ("preset 1 1e9", "argument"),
    ],
)  # fmt: skip
def test_a_bad_request_changes_nothing(bench, line, fault):
    before = bench.after(0)
    assert bench.say(line).split()[1:3] == ["error", fault]
    assert bench.after(10) == before


WORDS = st.sampled_from(
    ["0", "1", "2", "9", "-3", "0.5", "1e308", "1e999", "nan", "é", "insert", "initialize"]
)


@given(st.lists(st.tuples(st.sampled_from([*COMMANDS, "preset"]), st.lists(WORDS, max_size=5)), max_size=30))
def test_any_request_gets_a_reply(requests):
    bench = Bench()
    for command, words in requests:
        with contextlib.suppress(Rejected):
            protocol.decode_reply(command, bench.say(" ".join((command, *words))).encode())
        assert abs(bench.unit.axes[0].place()) <= 6100
        bench.after(3)


def test_twelve_axes_move_at_once(bench):
    bench.do(*(f"move_to {axis} {4 if axis % 2 else -4}" for axis in range(1, 13)))
    bench.now = 3
    rows = protocol.decode_reply("position?", bench.say("position? 0").encode())
    assert [AxisStatus.parse(row)[:5] for row in rows] == [
        (2800, 5600, 2.8, 2.8, Activity.MOVE_TO), (-2800, -5600, -2.8, -2.8, Activity.MOVE_TO),
    ] * 6  # fmt: skip
    assert bench.after(2, 12)[2:6] == (-4, -4, Activity.IDLE, Result.DONE)


def test_a_moving_axis_takes_only_a_repeat_of_its_order(bench):
    bench.do("move_to 1 4")
    bench.after(1)
    bench.do("move_to 1 4")
    assert all("error busy" in bench.say(line) for line in ("move_to 1 3", "exec 1 nominal", "preset 1 0"))
    assert bench.after(2).pulses == 2800


def test_stop_slows_down_on_the_ramp(bench):
    bench.do("move_to 1 5")
    bench.after(1)
    bench.do("stop 1")
    assert bench.after(1.99).moving
    status = bench.after(0.02)
    assert (status.pulses, status.result) == (600 + 1200, Result.STOPPED)


def test_extract_and_insert_creep_to_the_switches_and_nominal_returns(bench):
    bench.do("exec 1 insert", "exec 2 extract")
    assert bench.after(30).pulses == 3000
    inserted, extracted = bench.after(100), bench.after(0, 2)
    assert (inserted.pulses, inserted.result, Signal.PLUS_LIMIT in inserted.signals) == (
        6000,
        Result.DONE,
        True,
    )
    assert (extracted.pulses, Signal.MINUS_LIMIT in extracted.signals) == (-6000, True)
    bench.do("exec 1 nominal")
    assert bench.after(1).pulses == 5400
    assert Signal.ORIGIN in bench.after(6).signals


def test_an_end_switch_ends_a_move_and_lets_the_axis_back(bench):
    bench.do("sl_position 1 0 0", "move_to 1 9")
    assert (bench.after(60).pulses, bench.after(0).result) == (6000, Result.END_LIMIT)
    bench.do("move_to 1 7")
    assert (bench.after(60).pulses, bench.after(0).result) == (6000, Result.END_LIMIT)
    bench.do("move_to 1 1")
    assert bench.after(60).pulses == 1000


@pytest.mark.parametrize(("start", "seconds"), [(2, 20), (-2, 40 + 60)])
def test_power_loses_the_counts_and_initialize_finds_the_origin(bench, start, seconds):
    bench.do(f"move_to 1 {start}")
    bench.after(60)
    bench.unit.power_down()
    assert (bench.after(0).pulses, bench.after(0).initialized) == (0, Result.NONE)
    bench.do("exec 1 initialize")
    assert bench.after(seconds - 0.1).moving
    status = bench.after(0.2)
    assert (status.pulses, status.encoder, status.initialized, bench.unit.axes[0].place()) == (
        0,
        0,
        Result.DONE,
        0,
    )


def test_wrong_logic_levels_block_the_axis(bench):
    bench.do("move_to 1 -1")
    bench.after(60)
    bench.do("signal_env 1 1 1 0", "move_to 1 1")
    assert (bench.after(60).pulses, bench.after(0).result) == (-1000, Result.END_LIMIT)
    bench.do("exec 1 initialize")
    assert bench.after(600).initialized is Result.FAILED


def test_a_jammed_motor_counts_pulses_but_not_encoder_counts(bench):
    bench.do("move_to 1 4")
    bench.now = 1
    bench.unit.axes[0].stall(True)
    assert bench.after(10)[:4] == (4000, 1200, 4.0, 0.6)


def test_only_saved_settings_outlast_the_power(bench):
    bench.do("sl_position 1 -1 1", "save", "sl_position 1 -2 2", "output 1 5")
    bench.unit.power_down()
    assert (bench.say("sl_position? 1"), bench.say("output? 1")) == (
        "sl_position? ok -1.0 1.0",
        "output? ok 0",
    )
    [flash] = bench.saved
    assert (from_flash(flash[0]).sl_position, from_flash(flash[1])) == (SoftLimits(-1, 1), FACTORY)


def test_local_mode_jogs_and_locks_out_all_but_queries_and_stop(bench):
    bench.unit.set_local(True)
    for line in ("move_to 1 1", "exec 1 insert", "preset 1 1", "sl_position 1 0 0", "output 1 1", "save"):
        assert "error local" in bench.say(line)
    assert bench.say("remote?") == "remote? ok 0"
    bench.unit.axes[0].jog(-1, fast=False)
    assert (bench.after(2).pulses, bench.after(0).activity) == (-200, Activity.JOG)
    bench.do("stop 1")
    bench.unit.axes[0].jog(1, fast=True)
    assert bench.after(1).pulses == 400
    assert (bench.after(60).position, bench.after(0).moving) == (5, False)


@pytest.fixture
async def served(bench):
    server = UnitServer(bench.unit)
    async with server.serving(("127.0.0.1", 0)) as address:
        with contextlib.closing(McuClient(address, timeout=1)) as client:
            yield server, client, address


async def test_a_status_takes_its_90_ms(served):
    _, client, _ = served
    started = asyncio.get_running_loop().time()
    [rows] = await client.exchange(("position?", 0))
    assert len(rows) == 12 and asyncio.get_running_loop().time() - started >= 0.089


async def test_a_rejection_leaves_the_connection_in_step(served):
    _, client, _ = served
    with pytest.raises(Rejected, match="outside"):
        await client.exchange(("move_to", 1, 99), ("output?", 1))
    assert await client.exchange(("remote?",)) == [[["1"]]]
    assert client.connections == 1


async def test_a_hung_connection_is_replaced_within_the_exchange(served):
    server, client, _ = served
    await client.exchange(("remote?",))
    server.hang(True)
    server.hang(False)
    assert await client.exchange(("output", 1, 3), ("output?", 1)) == [[], [["3"]]]
    assert client.connections == 2


async def test_waiting_exchanges_share_one_time_out(served):
    server, client, _ = served
    server.hang(True)
    outcomes = await asyncio.gather(
        *(client.exchange(("stop", n)) for n in range(12)), return_exceptions=True
    )
    assert [str(each) for each in outcomes] == ["no reply"] * 12
    assert client.connections == 1


async def test_a_unit_without_power_is_a_link_error(served):
    server, client, _ = served
    server.set_power(False)
    with pytest.raises(LinkError):
        await client.exchange(("remote?",))


async def test_an_endless_line_is_refused(served):
    reader, writer = await asyncio.open_connection(*served[2])
    writer.write(b"x" * 600)
    assert await reader.read() == b"? error command a line is over 512 bytes\n"
    writer.close()
