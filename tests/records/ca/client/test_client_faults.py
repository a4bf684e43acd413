"""The client's searches and settings, and servers that misbehave."""

import asyncio
import contextlib
import math
import socket
import struct

import pytest

from records import Ao, Ioc
from records.ca import Client, ClientSettings, Disconnected, SettingsError
from records.ca.client.schedule import DATAGRAM_SIZE, Schedule
from tests.records.ca import raw
from tests.records.ca.raw import DOUBLE, TIME, Message, Peer
from tests.support.network import free_port
from tests.support.waiting import until


def sent_until(schedule, start, end):
    """(time, datagram) for all that a schedule sends."""
    sent, now = [], start
    while (now := max(now, schedule.next_due())) < end:
        sent += [(now, datagram) for datagram in schedule.take(now)]
    return sent


def absent(count, max_period=300):
    schedule = Schedule(max_period)
    for number in range(count):
        schedule.add(number, f"PV:{number:05}", 0)
    return schedule


def test_one_absent_name_backs_off():
    sent = sent_until(absent(1), 0, 20)
    assert sent[0][1] == bytes(Message(raw.SEARCH, 5, 13, 0, 0, b"PV:00000\0"))
    assert [round(time, 2) for time, _ in sent] == [0, 0.05, 0.15, 0.35, 0.75, 1.55, 3.15, 6.35, 11.35, 16.35]


def test_many_names_are_batched_paced_and_then_cheap():
    schedule = absent(10_000)
    first = sent_until(schedule, 0, 0.3)
    assert all(len(datagram) <= DATAGRAM_SIZE for _, datagram in first)
    assert len(first) <= 0.3 * 800 + 8
    assert (
        len({datagram[at + 12 : at + 16] for _, datagram in first for at in range(0, len(datagram), 32)})
        == 10_000
    )
    sent_until(schedule, 0.3, 15)
    assert len(sent_until(schedule, 15, 25)) <= 41
    schedule.search_soon()
    assert sum(len(datagram) for _, datagram in sent_until(schedule, 25, 25.5)) == 10_000 * 32


def test_no_name_waits_longer_than_the_longest_period():
    schedule = absent(2000, max_period=6)
    sent_until(schedule, 0, 20)
    assert sum(len(datagram) for _, datagram in sent_until(schedule, 20, 26.2)) >= 2000 * 32


def test_scouts_keep_asking_and_found_names_stop():
    schedule = absent(1)
    schedule.add(1, "scout", 0, probe=True)
    assert schedule.remove(0)
    assert len(sent_until(schedule, 0, 100)) > 60
    schedule.remove(1)
    assert sent_until(schedule, 100, 200) == []
    assert schedule.next_due() == math.inf


@pytest.mark.parametrize(
    ("variables", "addresses"),
    [
        ({}, [("127.0.0.1", 5064)]),
        ({"AUTO_ADDR_LIST": "no", "SERVER_PORT": "6000"}, [("127.0.0.1", 6000)]),
        (
            {"AUTO_ADDR_LIST": "NO", "ADDR_LIST": " 127.0.0.2:7, 127.0.0.3"},
            [("127.0.0.2", 7), ("127.0.0.3", 5064)],
        ),
        ({"ADDR_LIST": "127.0.0.2"}, [("127.0.0.2", 5064), ("127.0.0.1", 5064)]),
        ({"AUTO_ADDR_LIST": "NO", "NAME_SERVERS": "127.0.0.1:7"}, []),
    ],
)
def test_settings_keep_to_loopback_unless_told(variables, addresses):
    settings = ClientSettings.from_environment({f"EPICS_CA_{name}": text for name, text in variables.items()})
    assert list(settings.search_addresses) == addresses


@pytest.mark.parametrize(
    ("name", "text"), [("SERVER_PORT", "70000"), ("CONN_TMO", "nan"), ("ADDR_LIST", "127.0.0.1:x")]
)
def test_bad_settings_are_named(name, text):
    with pytest.raises(SettingsError, match=f"EPICS_CA_{name}: expected"):
        ClientSettings.from_environment({f"EPICS_CA_{name}": text})


@contextlib.asynccontextmanager
async def scripted_server():
    """A name server that has every name. Yields its address and a queue of its circuits, each with a PV connected."""
    peers, accepted = asyncio.Queue(), []

    async def accept(reader, writer):
        peer = Peer(reader, writer)
        accepted.append(writer)
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while (search := await peer.next(raw.SEARCH)).payload[:3] != b"bad":
                pass
            peer.send(Message(raw.SEARCH, address[1], 0, 0xFFFF_FFFF, search.b))
            peer.cid = (await peer.next(raw.CREATE)).a
            peer.send(
                Message(raw.ACCESS_RIGHTS, a=peer.cid, b=3), Message(raw.CREATE, DOUBLE, 1, peer.cid, 1)
            )
            peers.put_nowait(peer)

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
        address = server.sockets[0].getsockname()
        try:
            yield address, peers
        finally:
            for writer in accepted:
                writer.close()


@pytest.mark.parametrize(
    "reply",
    [
        lambda tag: Message(99),
        lambda tag: Message(raw.READ_NOTIFY, TIME + DOUBLE, 1, 1, tag, bytes(8)),
        lambda tag: Message(raw.READ_NOTIFY, TIME, 1, 1, tag, bytes(56)),
        lambda tag: struct.pack(">4H4I", raw.READ_NOTIFY, 0xFFFF, 0, 0, 1, tag, 2**31, 1),
        lambda tag: struct.pack(">4H2I", raw.ECHO, 3, 0, 0, 0, 0) + b"abc",
    ],
    ids=["command", "short", "type", "huge", "unaligned"],
)
async def test_a_malformed_reply_ends_that_circuit_only(ca_port, reply):
    ioc, changes = Ioc(), []
    ioc.group().add(Ao, "good")
    async with ioc.serving(), scripted_server() as (address, peers):
        settings = ClientSettings((("127.0.0.1", ca_port),), (address,), free_port())
        async with Client(settings) as client:
            good, bad = client.pv("good", lambda pv: changes.append(pv.connected)), client.pv("bad")
            await good.wait_connected(20)
            getting, peer = asyncio.create_task(bad.get(timeout=20)), await peers.get()
            peer.send(reply((await peer.next(raw.READ_NOTIFY)).b))
            with pytest.raises(Disconnected, match="bad: the server sent a malformed message"):
                await getting
            await bad.wait_connected(20)
            assert changes == [True]
            (await peers.get()).writer.close()


async def test_a_channel_that_the_server_drops_is_searched_for_again():
    async with (
        scripted_server() as (address, peers),
        Client(ClientSettings((), (address,), free_port())) as client,
    ):
        changes = []
        client.pv("bad", lambda pv: changes.append(pv.connected))
        peer = await peers.get()
        peer.send(Message(raw.SERVER_DISCONNECT, a=peer.cid))
        await until(lambda: changes == [True, False])
        assert (await peer.next(raw.SEARCH)).payload[:3] == b"bad"
        peer.writer.close()


async def test_a_new_servers_beacon_brings_searches_forward(monkeypatch):
    loop, hurried = asyncio.get_running_loop(), []
    monkeypatch.setattr(Schedule, "search_soon", lambda self: hurried.append(True))
    with socket.socket(type=socket.SOCK_DGRAM) as repeater:
        repeater.bind(("127.0.0.1", 0))
        repeater.setblocking(False)
        async with Client(ClientSettings((), (), repeater.getsockname()[1])):
            registration, address = await loop.sock_recvfrom(repeater, 99)
            assert registration == bytes(Message(24, b=0x7F00_0001))
            repeater.sendto(b"".join(bytes(Message(13, 13, 5064, number)) for number in (500, 0)), address)
            assert await until(lambda: hurried) == [True]
