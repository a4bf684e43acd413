"""Asking the network about a name, and hearing every answer where a client takes only the first."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Final, Literal

import psutil

from records.ca import ChannelError, Client, ClientSettings, Reading, udp, wire
from records.ca.server.relay import ANNOUNCEMENT, Relay
from records.ca.settings import ANY, LOOPBACK, Address, is_loopback
from records.core.convert import encode

_ROUNDS: Final = 5


@dataclass
class SearchResult:
    """What came of searching one entry of the address list."""

    address: Address
    servers: list[Address] = field(default_factory=list)  # that answered, by their TCP port
    shadowed: list[Address] = field(default_factory=list)  # that have the name, but never got the search
    relaying: int = 0  # servers on that port which pass searches on to each other, as ours do
    trouble: str | None = None  # what the system said of the address
    closed: bool = False  # nothing listens there


@dataclass(eq=False)
class Connected:
    """What came of connecting to a server."""

    server: Address
    trouble: str | None = None  # why there is no TCP connection
    found: bool = False
    readable: bool = False
    writable: bool = False
    reading: Reading | None = None


def is_local(host: str) -> bool:
    own = (entry.address for entries in psutil.net_if_addrs().values() for entry in entries)
    return is_loopback(host) or host in own


async def search(name: str, address: Address, seconds: float) -> SearchResult:
    result = SearchResult(address)
    request = wire.VERSION_MESSAGE + wire.search_request(encode(name), 1)
    interface = LOOPBACK if is_loopback(address[0]) else ANY
    # Only the connected pilot hears "port unreachable", but it would miss a reply from another address.
    with udp.sender(interface) as sock, udp.sender(interface) as pilot, udp.sender(LOOPBACK) as private:
        relay = Relay(private.getsockname()[1], lambda data, port: udp.send(private, data, (LOOPBACK, port)))
        local, behind = is_local(address[0]), []
        for _ in range(_ROUNDS):
            try:
                pilot.connect(address)
                pilot.send(wire.VERSION_MESSAGE)
                sock.sendto(request, address)
            except OSError as error:
                result.closed = isinstance(error, ConnectionRefusedError)
                result.trouble = error.strerror
                break
            if local:  # our servers on a shared port hide a namesake from each other: ask each of them
                udp.send(private, ANNOUNCEMENT, address)
                relay.pass_on(request, private.getsockname())
            await asyncio.sleep(seconds / _ROUNDS)
            result.servers += [server for datagram in _waiting(sock) for server in _replies(*datagram)]
            for data, sender in _waiting(private):
                behind += _replies(data, sender)
                relay.receive(data, sender[1], 0)
    result.relaying = relay.peer_count
    result.servers = list(dict.fromkeys(result.servers))
    result.shadowed = [server for server in dict.fromkeys(behind) if server not in result.servers]
    return result


async def open_channel(name: str, server: Address, settings: ClientSettings, seconds: float) -> Connected:
    """Ask one server over TCP, as if it were in EPICS_CA_NAME_SERVERS."""
    result = Connected(server)
    try:
        _, writer = await asyncio.wait_for(asyncio.open_connection(*server), seconds)
        writer.close()
    except OSError as error:
        result.trouble = os.strerror(error.errno) if error.errno else "no answer"
        return result
    async with Client(replace(settings, search_addresses=(), name_servers=(server,))) as client:
        with contextlib.suppress(ChannelError), client.pv(name) as pv:
            await pv.wait_connected(seconds)
            assert pv.server is not None
            result = Connected(pv.server, None, True, pv.readable, pv.writable)
            result.reading = await pv.get(as_text=pv.count == 1, timeout=seconds)
    return result


def holders(address: Address, kind: Literal["tcp4", "udp4"]) -> Sequence[str]:
    """The processes of this machine that listen on an address, as far as we may see them."""
    try:
        connections = psutil.net_connections(kind) if is_local(address[0]) else []
    except psutil.Error:
        return []
    listening = [
        each for each in connections if not each.raddr and each.laddr in (address, (ANY, address[1]))
    ]  # fmt: skip
    return [_process(each.pid) for each in listening]


def _process(pid: int | None) -> str:
    if pid is None:
        return "a process of another user"
    try:
        words = psutil.Process(pid).cmdline()
    except psutil.Error:
        return f"pid {pid}"
    if "iocsuite.supervisor.process" in words[:-1]:
        return f"pid {pid}, iocsuite's {words[words.index('iocsuite.supervisor.process') + 1]}"
    return f"pid {pid}, {' '.join(map(os.path.basename, words)):.70}"


def _waiting(sock: socket.socket) -> Iterator[tuple[bytes, Address]]:
    with contextlib.suppress(OSError):
        for _ in range(1000):
            yield sock.recvfrom(0xFFFF)


def _replies(data: bytes, sender: Address) -> list[Address]:
    servers = []
    for (command, _, port, _, host, number), _ in wire.messages_in(data):
        if command == wire.SEARCH and number == 1 and port:
            servers.append((wire.replying_host(sender[0], host), port))
        elif command != wire.VERSION and command != wire.SEARCH:
            break  # as in what the relay says
    return servers
