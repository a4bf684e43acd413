"""Answering name searches, also for the other IOCs that share the UDP port: see `records.ca.server.relay`."""

import asyncio
import contextlib
import logging
import socket
import sys
from collections.abc import Callable
from typing import Final

from records.ca import udp, wire
from records.ca.server.relay import ANNOUNCE_PERIOD, ANNOUNCEMENT, Relay, RelayFault
from records.ca.server.search_proxy import ForeignIocSearchProxy
from records.ca.settings import ANY, LOOPBACK, Address, ServerSettings, broadcast_addresses, is_loopback
from records.core.convert import decode

log = logging.getLogger(__name__)

_DATAGRAMS_PER_TURN: Final = 64
_REPLIES_PER_DATAGRAM: Final = 40
_IP_PKTINFO: Final = 8  # Linux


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


class SearchResponder:
    """Owns the server's UDP sockets, and answers searches for its PVs."""

    def __init__(self, settings: ServerSettings, tcp_port: int, has: Callable[[str], bool]) -> None:
        self._settings = settings
        self._tcp_port = tcp_port
        self._has = has
        self._loop = asyncio.get_running_loop()
        self._sockets: list[socket.socket] = []  # the private one, then the shared ones
        self._by_interface: dict[str, socket.socket] = {}
        self._introduced = asyncio.Event()
        self._search_proxy = (
            ForeignIocSearchProxy(settings.port, self._reply) if tcp_port != settings.port else None
        )

    async def open(self) -> None:
        """Raises OSError if another kind of program holds the port."""
        private = self._listen(_udp_socket((LOOPBACK, 0), shared=False), self._read_private)
        self._relay = Relay(
            private.getsockname()[1], lambda data, port: udp.send(private, data, (LOOPBACK, port))
        )
        # Once bound we get the searches, so first ask the server that gets them now who else there is.
        self._announce()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._introduced.wait(), 0.05)
        self._bind_shared()

    def _bind_shared(self) -> None:
        """Bind afresh, which makes the kernel give us the searches."""
        self._close(self._sockets[1:])
        self._by_interface.clear()
        for interface in self._settings.interfaces:
            sock = self._listen(_udp_socket((interface, self._settings.port), shared=True), self._read_shared)
            self._by_interface[interface] = sock
            for host in broadcast_addresses(interface) if interface != ANY else ():
                self._listen(_udp_socket((host, self._settings.port), shared=True), self._read_shared)

    def _listen(self, sock: socket.socket, reader: Callable[[socket.socket], None]) -> socket.socket:
        self._sockets.append(sock)
        self._loop.add_reader(sock, reader, sock)
        return sock

    def _close(self, sockets: list[socket.socket]) -> None:
        for sock in sockets:
            self._sockets.remove(sock)
            self._loop.remove_reader(sock)
            sock.close()

    def close(self) -> None:
        self._close(self._sockets[:])
        if self._search_proxy is not None:
            self._search_proxy.close()

    async def keep_announcing(self) -> None:
        delay = 0.05  # soon at first: servers that start together miss each other's first announcement
        while True:
            await asyncio.sleep(delay)
            delay = min(2 * delay, ANNOUNCE_PERIOD)
            fault = self._relay.review(self._loop.time())
            if fault is RelayFault.RECEIVER_HANGS:
                self._bind_shared()
            elif fault is RelayFault.FOREIGN_RECEIVER:
                log.warning(
                    "another program now gets the unicast searches of UDP port %d; clients can find this IOC "
                    "by broadcast, or with its TCP port %d in EPICS_CA_NAME_SERVERS",
                    self._settings.port, self._tcp_port,
                )  # fmt: skip
            self._announce()

    def _announce(self) -> None:
        for interface in self._settings.interfaces:
            udp.send(
                self._sockets[0],
                ANNOUNCEMENT,
                (LOOPBACK if interface == ANY else interface, self._settings.port),
            )

    def _read_shared(self, sock: socket.socket) -> None:
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                data, ancillary, _, origin = sock.recvmsg(0xFFFF, 64)
            except OSError:
                return
            if data == ANNOUNCEMENT:
                if origin[0] == LOOPBACK:
                    self._relay.announced(origin[1], self._loop.time())
                continue
            version, unknown = self._answer(data, origin)
            # A broadcast, whose destination is not the local address, has reached the others already.
            if unknown and all(info[4:8] == info[8:12] for _, _, info in ancillary):
                self._relay.pass_on(version + b"".join(unknown), origin)
                if self._search_proxy is not None and is_loopback(origin[0]):
                    self._search_proxy.ask(unknown, version, origin)

    def _read_private(self, sock: socket.socket) -> None:
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                data, (_, sender) = sock.recvfrom(0xFFFF)
            except OSError:
                return
            self._introduced.set()
            if (search := self._relay.receive(data, sender, self._loop.time())) is not None:
                self._answer(*search)

    def _answer(self, data: bytes, client: Address) -> tuple[bytes, list[bytes]]:
        """Reply for the names we have. Returns the datagram's version message and its other searches."""
        version, found, unknown = wire.VERSION_MESSAGE, [], []
        if client[0] in self._settings.ignored:
            return version, []
        for (command, _, flag, _, sequence, search_id), message in wire.messages_in(data):
            if command == wire.VERSION:  # libca times its searches by the sequence number that we echo
                version = wire.message(wire.VERSION, b"", flag, wire.MINOR_VERSION, sequence)
            elif command == wire.SEARCH:
                if self._has(decode(message[16:])):
                    found.append(wire.search_reply(self._tcp_port, search_id))
                else:
                    unknown.append(message)
        self._reply(version, found, client)
        return version, unknown

    def _reply(self, version: bytes, replies: list[bytes], client: Address) -> None:
        if replies and (sock := self._socket_towards(client[0])) is not None:
            for start in range(0, len(replies), _REPLIES_PER_DATAGRAM):
                udp.send(sock, version + b"".join(replies[start : start + _REPLIES_PER_DATAGRAM]), client)

    def _socket_towards(self, host: str) -> socket.socket | None:
        """The socket to reply from: a client connects to the address that a reply comes from."""
        usable = [each for each in self._by_interface if is_loopback(host) or not is_loopback(each)]
        if len(usable) > 1:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, contextlib.suppress(OSError):
                probe.connect((host, self._settings.port))  # sends nothing: it only picks the route
                if probe.getsockname()[0] in usable:
                    return self._by_interface[probe.getsockname()[0]]
        return self._by_interface[usable[0]] if usable else None
