"""Answering name searches, also for the other IOCs that share the UDP port.

The kernel gives a unicast datagram to only one of the sockets bound to a port. So each server also has a
private socket on loopback, from which it greets the shared port every second. Whoever gets the greeting
is the one that gets the searches: it answers with the peers it knows, and passes them each search that
it cannot answer itself. There is no daemon and no file, and any of the servers may die.
"""

import asyncio
import contextlib
import socket
import struct
import sys
from collections.abc import Callable
from typing import Final

from records.ca import wire
from records.ca.settings import ANY, LOOPBACK, Address, ServerSettings, broadcast_addresses, is_loopback
from records.convert import decode

# To other servers, the greeting is an ordinary version message.
_GREETING: Final = wire.message(wire.VERSION, count=wire.MINOR_VERSION, first=0x696F6373, second=0x72656C79)
_PEERS: Final = b"P"  # followed by port numbers
_RELAYED: Final = struct.Struct(">c4sH")  # "S" and the client's address, followed by its datagram
_GREETING_PERIOD: Final = 1.0
_PEER_LIFETIME: Final = 30.0
_MAX_PEERS: Final = 500
_DATAGRAMS_PER_TURN: Final = 64
_REPLIES_PER_DATAGRAM: Final = 40
_IP_PKTINFO: Final = 8  # Linux
_FOUND: Final = struct.Struct(">HHHHIIH6x")


def search_reply(tcp_port: int, search_id: int) -> bytes:
    return _FOUND.pack(wire.SEARCH, 8, tcp_port, 0, 0xFFFF_FFFF, search_id, wire.MINOR_VERSION)


def _udp_socket(address: Address, shared: bool) -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 21)
        if shared:
            # Not SO_REUSEPORT on Linux, where it would deal clients out among the servers.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if sys.platform == "linux":
                sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            else:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        sock.bind(address)
    except OSError:
        sock.close()
        raise
    return sock


def _send(sock: socket.socket, data: bytes, address: Address) -> None:
    with contextlib.suppress(OSError):  # searches and greetings are repeated
        sock.sendto(data, address)


class SearchResponder:
    def __init__(self, settings: ServerSettings, tcp_port: int, has: Callable[[str], bool]) -> None:
        self._settings = settings
        self._tcp_port = tcp_port
        self._has = has
        self._loop = asyncio.get_running_loop()
        self._peers: dict[int, float] = {}  # private port: when last heard of
        self._sockets: list[socket.socket] = []
        self._by_interface: dict[str, socket.socket] = {}
        self._introduced = asyncio.Event()

    async def open(self) -> None:
        """Raises OSError if another kind of program holds the port."""
        self._private = self._listen(_udp_socket((LOOPBACK, 0), shared=False), self._read_private)
        # Once bound we get the searches, so first ask the server that gets them now who else there is.
        self._greet()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._introduced.wait(), 0.05)
        for interface in self._settings.interfaces:
            sock = self._listen(_udp_socket((interface, self._settings.port), shared=True), self._read_shared)
            self._by_interface[interface] = sock
            for host in broadcast_addresses(interface) if interface != ANY else ():
                self._listen(_udp_socket((host, self._settings.port), shared=True), self._read_shared)

    def _listen(self, sock: socket.socket, reader: Callable[[socket.socket], None]) -> socket.socket:
        self._sockets.append(sock)
        self._loop.add_reader(sock, reader, sock)
        return sock

    def close(self) -> None:
        for sock in self._sockets:
            self._loop.remove_reader(sock)
            sock.close()
        self._sockets.clear()

    async def keep_greeting(self) -> None:
        delay = 0.05  # soon at first: servers that start together miss each other's first greeting
        while True:
            await asyncio.sleep(delay)
            delay = min(2 * delay, _GREETING_PERIOD)
            self._greet()
            oldest = self._loop.time() - _PEER_LIFETIME
            self._peers = {port: heard for port, heard in self._peers.items() if heard > oldest}

    def _greet(self) -> None:
        for interface in self._settings.interfaces:
            _send(
                self._private, _GREETING, (LOOPBACK if interface == ANY else interface, self._settings.port)
            )

    def _meet(self, port: int, *, directly: bool) -> None:
        # Hearsay never renews an entry, or the servers would keep a dead peer alive for each other.
        known = port in self._peers
        if port != self._private.getsockname()[1] and (directly if known else len(self._peers) < _MAX_PEERS):
            self._peers[port] = self._loop.time() - (0 if directly else _PEER_LIFETIME - 3 * _GREETING_PERIOD)

    def _read_shared(self, sock: socket.socket) -> None:
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                data, ancillary, _, origin = sock.recvmsg(0xFFFF, 64)
            except OSError:
                return
            if data == _GREETING:
                if origin[0] == LOOPBACK:
                    self._meet(origin[1], directly=True)
                    _send(self._private, _PEERS + struct.pack(f">{len(self._peers)}H", *self._peers), origin)
                continue
            unknown = self._answer(data, origin)
            # A broadcast, whose destination is not the local address, has reached the peers already.
            if unknown and all(info[4:8] == info[8:12] for _, _, info in ancillary):
                relayed = _RELAYED.pack(b"S", socket.inet_aton(origin[0]), origin[1]) + unknown
                for port in self._peers:
                    _send(self._private, relayed, (LOOPBACK, port))

    def _read_private(self, sock: socket.socket) -> None:
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                data, (_, sender) = sock.recvfrom(0xFFFF)
            except OSError:
                return
            if data[:1] == _PEERS and len(data) % 2:
                self._meet(sender, directly=True)
                for (port,) in struct.iter_unpack(">H", data[1:]):
                    self._meet(port, directly=False)
                self._introduced.set()
            elif data[:1] == b"S" and len(data) > _RELAYED.size:
                _, host, port = _RELAYED.unpack_from(data)
                self._answer(data[_RELAYED.size :], (socket.inet_ntoa(host), port))

    def _answer(self, data: bytes, client: Address) -> bytes:
        """Reply for the names we have. Returns a datagram that asks for the rest, if any."""
        sock = self._socket_towards(client[0])
        if sock is None or client[0] in self._settings.ignored:
            return b""
        version = wire.message(wire.VERSION, count=wire.MINOR_VERSION)
        found, unknown, at = [], [], 0
        while at + 16 <= len(data):
            command, size, flag, _, sequence, search_id = wire.HEADER.unpack_from(data, at)
            end = at + 16 + size
            if end > len(data):
                break
            if command == wire.VERSION:  # libca times its searches by the sequence number that we echo
                version = wire.message(wire.VERSION, b"", flag, wire.MINOR_VERSION, sequence)
            elif command == wire.SEARCH:
                if self._has(decode(data[at + 16 : end])):
                    found.append(search_reply(self._tcp_port, search_id))
                else:
                    unknown.append(data[at:end])
            at = end
        for start in range(0, len(found), _REPLIES_PER_DATAGRAM):
            _send(sock, version + b"".join(found[start : start + _REPLIES_PER_DATAGRAM]), client)
        return version + b"".join(unknown) if unknown else b""

    def _socket_towards(self, host: str) -> socket.socket | None:
        """The socket to reply from: a client connects to the address that a reply comes from."""
        usable = [each for each in self._by_interface if is_loopback(host) or not is_loopback(each)]
        if len(usable) > 1:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, contextlib.suppress(OSError):
                probe.connect((host, self._settings.port))  # sends nothing: it only picks the route
                if probe.getsockname()[0] in usable:
                    return self._by_interface[probe.getsockname()[0]]
        return self._by_interface[usable[0]] if usable else None
