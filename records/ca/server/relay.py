"""How our servers on one UDP port pass each other the searches. No I/O: time is passed in.

The kernel gives a unicast datagram to only one of the sockets bound to a port: the receiver. So each server
also has a private socket on loopback, from which it announces itself on the shared port once a second. The receiver
answers with the peers it knows, and passes them each search that it cannot answer itself. There is no
daemon and no file, and any of the servers may die or hang.
"""

import socket
import struct
from collections.abc import Callable
from enum import Enum, auto
from typing import Final

from records.ca import wire
from records.ca.settings import Address

# To other servers, the announcement is an ordinary version message.
ANNOUNCEMENT: Final = wire.message(wire.VERSION, b"", 0, wire.MINOR_VERSION, *wire.RELAY_MARK)
ANNOUNCE_PERIOD: Final = 1.0

_PEERS: Final = b"P"  # followed by port numbers
_RELAYED: Final = struct.Struct(">c4sH")  # "S" and the client's address, followed by its datagram
_PROBE, _ALIVE = b"?", b"!"
_MAX_UNANSWERED: Final = 2  # unanswered announcements
_PEER_LIFETIME: Final = 30.0
_INDIRECT_PEER_LIFETIME: Final = 10.0
_MAX_PEERS: Final = 500


class RelayFault(Enum):
    """Why searches on a shared UDP port may not reach this server."""

    RECEIVER_HANGS = auto()
    FOREIGN_RECEIVER = auto()  # a program that does not relay has become the receiver


class Relay:
    """`port` is our private port, and `send(data, port)` sends from it."""

    def __init__(self, port: int, send: Callable[[bytes, int], None]) -> None:
        self._port = port
        self._send = send
        self._peers: dict[int, float] = {}  # private port: when it is forgotten
        self._receiver = port
        self._receiver_alive = False
        self._unanswered = 0

    @property
    def peer_count(self) -> int:
        return len(self._peers)

    def announced(self, peer: int, now: float) -> None:
        self._add_peer(peer, now + _PEER_LIFETIME)
        self._send(_PEERS + struct.pack(f">{len(self._peers)}H", *self._peers), peer)

    def pass_on(self, datagram: bytes, client: Address) -> None:
        relayed = _RELAYED.pack(b"S", socket.inet_aton(client[0]), client[1]) + datagram
        for peer in self._peers:
            self._send(relayed, peer)

    def receive(self, data: bytes, sender: int, now: float) -> tuple[bytes, Address] | None:
        """Take a datagram from the private socket. Returns a relayed search with its client."""
        if data[:1] == b"S" and len(data) > _RELAYED.size:
            _, host, port = _RELAYED.unpack_from(data)
            return data[_RELAYED.size :], (socket.inet_ntoa(host), port)
        if data[:1] == _PEERS and len(data) % 2:
            self._receiver, self._receiver_alive, self._unanswered = sender, False, 0
            self._add_peer(sender, now + _PEER_LIFETIME)
            # A list of peers never renews an entry, or the servers would keep a dead peer alive for each other.
            for (peer,) in struct.iter_unpack(">H", data[1:]):
                if peer not in self._peers:
                    self._add_peer(peer, now + _INDIRECT_PEER_LIFETIME)
        elif data == _PROBE:
            self._send(_ALIVE, sender)
        elif data == _ALIVE and sender == self._receiver:
            self._receiver_alive = True
        return None

    def review(self, now: float) -> RelayFault | None:
        """Call before each announcement. A fault is reported once."""
        self._peers = {peer: until for peer, until in self._peers.items() if until > now}
        missed, self._unanswered = self._unanswered, self._unanswered + 1
        if (
            missed == _MAX_UNANSWERED
        ):  # a receiver that answers here, but not on the shared port, has been displaced
            self._send(_PROBE, self._receiver)
        if missed != _MAX_UNANSWERED + 1:
            return None
        if self._receiver_alive:
            return RelayFault.FOREIGN_RECEIVER
        self._receiver, self._unanswered = self._port, 1
        return RelayFault.RECEIVER_HANGS

    def _add_peer(self, peer: int, until: float) -> None:
        if peer != self._port and (peer in self._peers or len(self._peers) < _MAX_PEERS):
            self._peers[peer] = until
