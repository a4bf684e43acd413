"""None of stock caproto's faults shows, and a client that misbehaves harms only itself."""

import asyncio
import logging
import math
import signal
import socket
import struct
import subprocess
import sys

import caproto.sync.client
import numpy as np
import pytest

from records import Ai, Ao, Ioc, Refused, ServerSettings, Stringout, Waveform
from records.ca import Client
from records.ca.server import puts, session
from records.ca.server.outbox import EVENT_BACKLOG
from records.ca.server.server import ServerError
from tests.records.ca import raw
from tests.records.ca.raw import CTRL, DOUBLE, TIME, Message, connected, double, mask
from tests.support.network import free_port
from tests.support.waiting import until

BIG = 2**21  # doubles in 16 MB


class Bench:
    def __init__(self):
        self.ioc = Ioc()
        self.written, self.release = [], asyncio.Event()
        add = self.ioc.group().add
        self.level = add(Ai, "level", VAL=0, EGU="°C", MDEL=1, ADEL=10, HIGH=100, HSV="MINOR")
        self.trace = add(Waveform, "trace", FTVL="DOUBLE", NELM=BIG, INP="")
        add(Ao, "slow", write=self.write)
        add(Stringout, "text")

    async def write(self, value):
        await self.release.wait()
        if value == 13:
            raise Refused("unlucky")
        self.written.append(value)


@pytest.fixture
async def bench(ca_port):
    bench = Bench()
    async with bench.ioc.serving() as bench.server:
        yield bench


@pytest.fixture
async def peer(bench):
    async with connected(bench.server.port) as peer:
        yield peer


def last_double(message):
    return struct.unpack(">d", message.payload[-8:])[0]


async def subscribe(peer, name, events=1, tag=0):
    sid = (await peer.open(name)).b
    await peer.ask(Message(raw.EVENT_ADD, TIME + DOUBLE, 0, sid, tag, mask(events)))
    return sid


def unsent(server):
    return max(circuit._transport.get_write_buffer_size() for circuit in server.circuits)


async def test_a_suspended_client_delays_nobody_and_wakes_to_the_latest(bench, peer):
    megabyte = 2**17
    async with connected(bench.server.port, receive_buffer=4096) as sleeper:
        await subscribe(sleeper, "trace", tag=1)
        await subscribe(sleeper, "level", tag=2)
        await subscribe(peer, "level")
        sleeper.writer.transport.pause_reading()
        for value in range(2, 100, 2):
            bench.trace.set(np.full(megabyte, value))
            bench.level.set(value)
            assert last_double(await peer.receive()) == value
        assert EVENT_BACKLOG < unsent(bench.server) < EVENT_BACKLOG + 2 * 8 * megabyte
        sleeper.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        sleeper.writer.transport.resume_reading()
        seen = {1: [0], 2: [0]}
        while [values[-1] for values in seen.values()] != [98, 98]:
            message = await sleeper.receive()
            seen[message.b].append(last_double(message))
        assert all(values == sorted(values) and len(values) < 40 for values in seen.values())


async def test_a_client_that_asks_without_reading_costs_bounded_memory(bench, peer):
    bench.trace.set(np.arange(2**17))
    sid = (await peer.open("trace")).b
    peer.writer.transport.pause_reading()
    peer.send(*(Message(raw.READ_NOTIFY, DOUBLE, 0, sid, tag) for tag in range(60)))
    await until(lambda: unsent(bench.server) > 2 * EVENT_BACKLOG)
    async with Client() as other:
        await other.get("level")
    assert unsent(bench.server) < 3.5 * EVENT_BACKLOG
    peer.writer.transport.resume_reading()
    assert [(await peer.receive()).b for _ in range(60)] == list(range(60))


async def test_flow_control_holds_events_and_then_sends_the_latest(bench, peer):
    await subscribe(peer, "level")
    await peer.ask(Message(raw.EVENTS_OFF))
    bench.level.set(5)
    bench.level.set(9)
    assert await peer.ask() == []
    assert [*map(last_double, await peer.ask(Message(raw.EVENTS_ON)))] == [9]


async def test_masks_choose_events(bench, peer):
    for events in (1, 2, 4, 8):
        await subscribe(peer, "level", events, tag=events)
    for value in (0.5, 2, 20, 20.5):
        bench.level.set(value)
    bench.level.set(20.5, severity=2)
    bench.level.configure(EGU="K")
    seen = [(message.b, last_double(message)) for message in await peer.ask()]
    assert seen == [(1, 2), (1, 20), (2, 20), (4, 20.5), (8, 20.5)]


async def test_cancelled_and_abandoned_subscriptions_are_released(bench, peer):
    sid = await subscribe(peer, "level", tag=7)
    cancel = Message(raw.EVENT_CANCEL, TIME + DOUBLE, 0, sid, 7)
    assert await peer.ask(cancel) == [cancel._replace(command=raw.EVENT_ADD)]
    assert [message.command for message in await peer.ask(cancel)] == [raw.ERROR]
    await subscribe(peer, "level")
    peer.writer.transport.abort()
    await until(lambda: not bench.server.circuits)
    assert bench.level._value_monitors == ()


async def test_puts_keep_their_order_and_refusals_complete(bench, peer):
    sid = (await peer.open("slow")).b
    requests = [Message(raw.WRITE_NOTIFY, DOUBLE, 1, sid, value, double(value)) for value in (1, 13, 3)]
    assert await peer.ask(*requests, Message(raw.WRITE, DOUBLE, 1, sid, 0, double(4))) == []
    bench.release.set()
    first, reason, *others = [await peer.receive() for _ in range(4)]
    assert [(each.command, each.b, each.a) for each in (first, *others)] == [
        (19, 1, 1),
        (19, 13, 160),
        (19, 3, 1),
    ]
    # Java clients drop a put-callback that an error message names, so this one names a plain put.
    assert (reason.command, reason.b, reason.payload[:2]) == (raw.ERROR, 160, raw.WRITE.to_bytes(2))
    assert reason.payload[16:] == b"unlucky\0"
    await until(lambda: len(bench.written) == 3)
    assert bench.written == [1, 3, 4]


async def test_waiting_puts_are_bounded_and_die_with_their_client(bench, peer):
    sid = (await peer.open("slow")).b
    requests = [
        Message(raw.WRITE_NOTIFY, DOUBLE, 1, sid, tag, double(1)) for tag in range(puts.MAX_QUEUED_PUTS + 2)
    ]
    assert [(reply.a, reply.b) for reply in await peer.ask(*requests)] == [(362, len(requests) - 1)]
    peer.writer.transport.abort()
    await until(lambda: not bench.server.circuits)
    bench.release.set()
    await bench.ioc["slow"].put(2)
    assert bench.written == [1, 2]


async def test_arrays_are_padded_to_a_fixed_count(bench, peer):
    bench.trace.set([1, 2])
    sid = (await peer.open("trace")).b
    fixed, present = await peer.ask(*(Message(raw.READ_NOTIFY, DOUBLE, count, sid) for count in (4, 0)))
    assert (fixed.count, fixed.payload) == (4, struct.pack(">4d", 1, 2, 0, 0))
    assert (present.count, present.payload) == (2, struct.pack(">2d", 1, 2))


async def test_text_is_utf8_and_unused_limits_are_nan(bench, peer):
    (control,) = await peer.ask(Message(raw.READ_NOTIFY, CTRL + DOUBLE, 1, (await peer.open("level")).b))
    units, _, _, hihi, high, low, lolo = struct.unpack_from(">8x8s6d", control.payload)
    assert (units, high) == (b"\xc2\xb0C\0\0\0\0\0", 100)
    assert all(map(math.isnan, (hihi, low, lolo)))
    sid = (await peer.open("text")).b
    for text in (b"\xc2\xb5s", b"\xb5s"):  # the second is Latin-1, and comes back unharmed
        (reply,) = await peer.ask(
            Message(raw.WRITE, 0, 1, sid, 0, text + b"\0"), Message(raw.READ_NOTIFY, 0, 1, sid)
        )
        assert reply.payload == text.ljust(40, b"\0")


async def test_rights_update_live(bench, peer):
    sid = await subscribe(peer, "slow")
    bench.server.access = lambda channel, client: 0 if client.user == "operator" else 3
    bench.server.refresh_rights()
    rights, event, read, put = await peer.ask(
        Message(raw.CLIENT_NAME, payload=b"root\0"),
        Message(raw.READ_NOTIFY, DOUBLE, 1, sid),
        Message(raw.WRITE_NOTIFY, DOUBLE, 1, sid, 0, double(1)),
    )
    assert (rights.command, rights.b, event.a, read.a, put.a) == (raw.ACCESS_RIGHTS, 0, 368, 368, 376)
    bench.server.access = None
    bench.server.refresh_rights()
    rights, event = await peer.ask()
    assert (rights.b, event.a) == (3, 1)


async def test_sockets_have_nodelay_and_keepalive(bench, peer):
    (circuit,) = bench.server.circuits
    sock = circuit._transport.get_extra_info("socket")
    assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


async def test_the_servers_own_port_variable_wins(ca_port, monkeypatch):
    monkeypatch.setenv("EPICS_CA_SERVER_PORT", str(free_port()))
    async with Ioc().serving() as server, connected(ca_port):
        assert server.port == ca_port


async def test_beacons_need_no_repeater(ca_port, caplog):
    caplog.set_level(logging.WARNING)
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.setblocking(False)
        addresses = ("127.0.0.1", free_port()), listener.getsockname()
        async with Ioc().serving(ServerSettings(ca_port, beacon_addresses=addresses)):
            beacons = [await asyncio.get_running_loop().sock_recv(listener, 99) for _ in range(3)]
    assert beacons == [bytes(Message(13, 13, ca_port, number, 0x7F00_0001)) for number in range(3)]
    assert not caplog.records


async def test_a_port_held_by_another_kind_of_program_is_one_clear_error(ca_port):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", ca_port))
        with pytest.raises(ServerError, match=f"127.0.0.1 port {ca_port}: Address already in use"):
            async with Ioc().serving():
                pass


PROGRAM = """
from caproto.server import PVGroup, pvproperty
from records import Ioc

class Group(PVGroup):
    x = pvproperty(value=1)

    @x.shutdown
    async def x(self, instance, library):
        print("shut down")

ioc = Ioc()
ioc.add_pvgroup(Group(""))

@ioc.background
async def failing():
    raise RuntimeError

ioc.run(lambda: print("ready", flush=True))
"""


async def test_a_failing_task_does_not_end_the_ioc_and_sigterm_shuts_it_down(ca_port):
    with subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            async with Client() as client:
                assert (await client.get("x", timeout=20)).value == 1
            process.send_signal(signal.SIGTERM)
            assert (process.stdout.read(), process.wait()) == ("shut down\n", 0)
        finally:
            process.kill()


LIBCA = f"""
import epicscorelibs.path.pyepics, epics, numpy
values = numpy.arange({BIG}) / 7
assert epics.caput("trace", values, wait=True, connection_timeout=30) == 1
assert numpy.array_equal(epics.caget("trace", timeout=30, use_monitor=False), values)
"""


async def test_16_megabytes_with_libca(bench, monkeypatch):
    monkeypatch.setenv("PATH", "/usr/bin:/bin")  # so that libca starts no repeater
    result = await asyncio.to_thread(
        subprocess.run, [sys.executable, "-c", LIBCA], capture_output=True, timeout=90
    )
    assert result.returncode == 0, result.stderr
    assert np.array_equal(bench.trace.VAL, np.arange(BIG) / 7)


@pytest.mark.filterwarnings("ignore:ReadResponse was deprecated")
async def test_the_old_read_of_caproto_get(bench):
    bench.level.set(7)
    reply = await asyncio.to_thread(
        caproto.sync.client.read, "level", notify=False, repeater=False, timeout=20
    )
    assert list(reply.data) == [7]


def header(command, size, kind=0, count=0, sid=1):
    return struct.pack(">4H4I", command, 0xFFFF, kind, 0, sid, 0, size, count)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", "over the limit"),
        (Message(99), "unknown command 99"),
        (header(raw.WRITE, 2**32 - 8, DOUBLE, 1), "over the limit"),
        (header(raw.CREATE, 2**20), "over the limit"),
        (Message(raw.READ_NOTIFY, DOUBLE, 1, 77), "no channel has the id 77"),
        (Message(raw.READ_NOTIFY, 39, 1, 1), "no DBR type 39"),
        (Message(raw.WRITE, DOUBLE, 9, 1, 0, double(1)), "8 bytes cannot hold 9 elements"),
        (Message(raw.EVENT_ADD, DOUBLE, 1, 1), "no event mask"),
        (Message(raw.CLIENT_NAME, payload=b"x" * 600), "longer than 512"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_malformed_message_ends_that_circuit_only(bench, peer, caplog, data, reason):
    await subscribe(peer, "level")
    async with connected(bench.server.port) as culprit:
        await culprit.open("slow")
        culprit.send(data)
        assert await culprit.hung_up()
    assert reason in caplog.text
    assert "Traceback" not in caplog.text
    bench.level.set(5)
    assert last_double(await peer.receive()) == 5


async def test_excessive_requests_are_refused_on_a_living_circuit(bench, peer):
    level, trace = (await peer.open("level")).b, (await peer.open("trace")).b
    too_many, as_text = await peer.ask(
        Message(raw.READ_NOTIFY, DOUBLE, 2, level), Message(raw.READ_NOTIFY, 0, 0, trace)
    )
    assert [(each.command, each.b) for each in (too_many, as_text)] == [(raw.ERROR, 176), (raw.ERROR, 72)]
    replies = await peer.ask(
        *[Message(raw.EVENT_ADD, DOUBLE, 1, level, 0, mask(1))] * (session.MAX_SUBSCRIPTIONS + 1)
    )
    assert [reply.command for reply in replies] == [raw.EVENT_ADD] * session.MAX_SUBSCRIPTIONS + [raw.ERROR]
