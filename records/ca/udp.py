"""The UDP sockets of searches and beacons."""

import contextlib
import socket

from records.ca.settings import Address


def sender(interface: str) -> socket.socket:
    """It has a free port, does not block, and may broadcast."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.bind((interface, 0))
    except OSError:
        sock.close()
        raise
    return sock


def send(sock: socket.socket, data: bytes, address: Address) -> None:
    """A failure counts as a lost datagram: searches, announcements and beacons are all repeated."""
    with contextlib.suppress(OSError):
        sock.sendto(data, address)
