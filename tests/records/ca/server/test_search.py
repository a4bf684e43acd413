"""Several IOCs on one UDP port, all found through 127.0.0.1."""

import asyncio
import contextlib
import os
import signal
import socket
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from records import Ao, Ioc
from records.ca import Client
from records.ca.server import search
from records.ca.server.relay import Relay, RelayFault
from tests.records.ca import raw
from tests.records.ca.raw import Message
from tests.support.base import base_ioc, caget
from tests.support.waiting import until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="relies on which socket Linux prefers")

PROGRAM = """
from records import Ao, Ioc
ioc = Ioc()
ioc.group().add(Ao, "apart")
ioc.run(lambda: print("ready", flush=True))
"""


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(search, "ANNOUNCE_PERIOD", 0.1)


def serving(name):
    ioc = Ioc()
    ioc.group().add(Ao, name)
    return ioc.serving()


@contextlib.contextmanager
def ioc_apart():
    with subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            yield process
        finally:
            process.kill()


async def find(*names):
    async with Client() as client:
        await asyncio.gather(*(client.get(name, timeout=30) for name in names))


async def test_iocs_come_hang_and_die(ca_port):
    async with serving("first"), serving("second"):
        with ioc_apart() as front:
            await find("first", "second", "apart")
            front.send_signal(signal.SIGSTOP)
            os.waitpid(front.pid, os.WUNTRACED)
            await find("first", "second")
            front.send_signal(signal.SIGCONT)
            await find("apart")
        async with serving("third") as third:
            await find("first", "second", "third")
            assert third.port != ca_port
        await find("first", "second")


async def test_beside_a_base_ioc_that_started_first(ca_port, tmp_path):
    (tmp_path / "base.db").write_text('record(ao, "theirs") {}')
    with base_ioc(tmp_path / "base.db"):
        async with serving("first"), serving("second"):
            names = await asyncio.to_thread(caget, "first.NAME", "theirs.NAME", "second.NAME")
            assert names.split() == ["first", "theirs", "second"]


async def test_a_program_that_takes_the_searches_is_reported(ca_port, caplog):
    async with serving("first"):
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            stranger.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            stranger.bind(("127.0.0.1", ca_port))
            await until(lambda: "EPICS_CA_NAME_SERVERS" in caplog.text)
        await find("first")


async def test_replies_are_those_of_the_protocol_and_rubbish_is_ignored(ca_port, caplog):
    version = Message(raw.VERSION, 1, 13, 77)
    searches = [Message(raw.SEARCH, 5, 13, tag, tag, name) for tag, name in enumerate([b"no\0", b"first\0"])]
    async with serving("first"), serving("second"):
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            await find("first")
            for data in (
                b"",
                b"\xff" * 999,
                bytes(searches[1])[:20],
                b"".join(map(bytes, [version, *searches])),
            ):
                sock.sendto(data, ("127.0.0.1", ca_port))
            reply = await asyncio.wait_for(asyncio.get_running_loop().sock_recv(sock, 999), 20)
    assert reply == bytes(version) + bytes(Message(raw.SEARCH, ca_port, 0, 0xFFFF_FFFF, 1, b"\0\x0d"))
    assert "Traceback" not in caplog.text


def test_dead_peers_are_forgotten_whatever_others_say():
    sent = []
    relay = Relay(1, lambda data, port: sent.append(port))
    relay.announced(2, now=0)
    relay.receive(b"P\0\2", 3, now=29)
    assert relay.review(31) is None
    sent.clear()
    relay.pass_on(b"search", ("127.0.0.1", 9))
    assert sent == [3]
    assert [relay.review(32) for _ in range(3)] == [None, None, RelayFault.RECEIVER_HANGS]


@given(st.sampled_from([b"", b"S", b"P"]), st.binary(max_size=20))
def test_the_private_socket_takes_any_bytes(kind, rest):
    relayed = Relay(1, lambda data, port: None).receive(kind + rest, 2, 0)
    assert (relayed is not None) == ((kind + rest)[:1] == b"S" and len(kind + rest) > 7)
