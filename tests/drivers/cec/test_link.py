"""The client and the simulator's server, on real UDP sockets."""

import asyncio
import contextlib
import random
import socket
import time

import numpy as np
import pytest

from drivers.cec.client import CecClient
from drivers.cec.protocol import Message, TypeCode, decode
from drivers.cec.simulator.chassis import Chassis
from drivers.cec.simulator.server import ChassisServer
from drivers.link import LinkError

READ = Message(TypeCode.READINGS, 0, 1)


def reading(word):
    return Message(TypeCode.READINGS, 0, 1, (word,)).encode()


@pytest.fixture
def device():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.setblocking(False)
        yield sock


@pytest.fixture
def server():
    chassis = Chassis(lambda count, step: np.full((5, count), 2.0), time.monotonic())
    return ChassisServer(chassis, random.Random(1))


async def receive(device):
    return await asyncio.get_running_loop().sock_recvfrom(device, 100)


async def test_a_late_reply_is_not_taken_for_the_answer_to_the_next_request(device):
    with contextlib.closing(CecClient(device.getsockname(), 1)) as client:
        with pytest.raises(LinkError, match="no reply"):
            await client.exchange(READ)
        _, first_sender = await receive(device)
        second = asyncio.create_task(client.exchange(READ))
        _, second_sender = await receive(device)
        device.sendto(reading(111), first_sender)
        device.sendto(reading(222), second_sender)
        assert (await second).words == (222,)


async def test_rubbish_and_duplicates_are_passed_over(device):
    with contextlib.closing(CecClient(device.getsockname(), 20)) as client:
        for word in (1, 2):
            exchange = asyncio.create_task(client.exchange(READ))
            _, sender = await receive(device)
            for data in (
                b"\xff",
                Message(TypeCode.STATUS, 0, 1, (9,)).encode(),
                reading(word),
                reading(word),
            ):
                device.sendto(data, sender)
            assert (await exchange).words == (word,)


async def test_one_request_is_active_at_a_time(device):
    with contextlib.closing(CecClient(device.getsockname(), 20)) as client:
        both = asyncio.gather(client.exchange(READ), client.exchange(READ))
        for word in (1, 2):
            _, sender = await receive(device)
            with pytest.raises(BlockingIOError):
                device.recv(100)
            device.sendto(reading(word), sender)
        assert [reply.words for reply in await both] == [(1,), (2,)]


async def test_the_simulator_answers_and_its_errors_are_raised(server):
    async with server.serving(("127.0.0.1", 0)) as address:
        with contextlib.closing(CecClient(address, 20)) as client:
            assert (await client.exchange(READ)).words == (12_800,)
            with pytest.raises(LinkError, match="error code 2"):
                await client.exchange(Message(TypeCode.READINGS, 5, 1))


async def test_replies_take_5_to_15_ms_unless_they_are_late_or_lost(server, monkeypatch):
    def delays():
        planned = []
        with monkeypatch.context() as patch:
            patch.setattr(asyncio.get_running_loop(), "call_later", lambda *call: planned.append(call))
            for _ in range(200):
                server.datagram_received(READ.encode(), ("127.0.0.1", 0))
        assert all(decode(data).answers(READ) for _, _, data, _ in planned)
        return [delay for delay, *_ in planned]

    async with server.serving(("127.0.0.1", 0)):
        normal = delays()
        assert len(normal) == 200 and 0.005 <= min(normal) < 0.006 and 0.014 < max(normal) <= 0.015
        server.lateness, server.loss = 0.3, 0.5
        faulty = delays()
        assert 25 < len(faulty) < 75 and min(faulty) > 0.3
