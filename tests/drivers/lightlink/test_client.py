import asyncio
import contextlib
import random

import pytest

from drivers.lightlink.client import LightLinkClient, send_reset
from drivers.lightlink.protocol import Ack, CommandReader, MemoryBlock, Poll, Read, Select, encode
from drivers.lightlink.simulator.server import Fibre, StationServer
from drivers.lightlink.simulator.station import Station
from drivers.link import LinkError
from tests.support.network import free_port
from tests.support.waiting import until

ANY_PORT = ("127.0.0.1", 0)


def new_server():
    station = Station(lambda: ([5.0] * 16, 0), random.Random(1))
    return station, StationServer(station, Fibre(random.Random(1)))


@contextlib.asynccontextmanager
async def scripted(answer):
    """A client, and a far end that sends back `answer(tag)`."""

    async def serve(reader, writer):
        with contextlib.closing(writer):
            for tag, _ in CommandReader().read(await reader.read(100)):
                writer.write(answer(tag))

    async with await asyncio.start_server(serve, *ANY_PORT) as server:
        with contextlib.closing(LightLinkClient(server.sockets[0].getsockname(), 20)) as client:
            yield client


async def test_the_client_connects_again_by_itself():
    _, server = new_server()
    address = ("127.0.0.1", free_port())
    with contextlib.closing(LightLinkClient(address, 20)) as client:
        with pytest.raises(LinkError, match="refused"):
            await client.exchange(Poll())
        for _ in range(2):
            async with server.data_link(address):
                assert (await client.exchange(Poll())).readings == (0x4000,) * 16
                assert await client.exchange(Read(0xFFFE, 2)) == MemoryBlock(b"\xff\xff\xa5\x5a")
            with pytest.raises(LinkError):
                await client.exchange(Poll())


async def test_a_late_reply_or_one_of_another_kind_is_passed_over():
    def answer(tag):
        return encode(tag - 1, Ack(1)) + encode(tag, MemoryBlock(b"")) + encode(tag, Ack(2))

    async with scripted(answer) as client:
        assert await client.exchange(Select(0)) == Ack(2)


async def test_a_damaged_reply_fails_without_waiting_for_the_timeout():
    async with scripted(lambda tag: encode(tag, Ack(1))[:-1] + b"\1") as client:
        with pytest.raises(LinkError, match="damaged reply"):
            await client.exchange(Select(0))


async def test_a_hung_dome_is_silent_but_its_timing_link_resets_it():
    station, server = new_server()
    station.outputs.set_counts(1, 100)
    station.hang()
    async with server.data_link(ANY_PORT) as data, server.timing_link(ANY_PORT) as timing:
        with (
            contextlib.closing(LightLinkClient(data, 0.02)) as client,
            pytest.raises(LinkError, match="no reply"),
        ):
            await client.exchange(Poll())
        await send_reset(timing)
        await until(lambda: station.outputs.counts(1) == 0)
