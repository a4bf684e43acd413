"""The ports of simulated devices: picked once, and kept in the data folder for simulator and IOCs alike."""

import contextlib
import errno
import fcntl
import random
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from iocsuite.facility.files import read_or_set_aside, write_json

_PORTS: Final = range(20_000, 32_000)  # below those that the system gives to clients
_CHOSEN_PORTS: Final = range(10_000, 20_000)  # for private facilities: no device of another gets one
_VERSION: Final = 1


def is_free(interface: str, port: int, kind: socket.SocketKind) -> bool:
    """Raises OSError if the port cannot be had for another reason than being in use."""
    with socket.socket(socket.AF_INET6 if ":" in interface else socket.AF_INET, kind) as sock:
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # a closed connection does not count
        try:
            sock.bind((interface, port))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            return False
    return True


def _is_unused(port: int) -> bool:
    return is_free("127.0.0.1", port, socket.SOCK_STREAM) and is_free("127.0.0.1", port, socket.SOCK_DGRAM)


def free_port(ports: range = _CHOSEN_PORTS) -> int:
    """One that is free on loopback for both TCP and UDP."""
    while not _is_unused(port := random.SystemRandom().choice(ports)):
        pass
    return port


class AddressBook:
    """Gives each simulated device a port that stays the same across restarts."""

    def __init__(self, data: Path) -> None:
        self._path = data / "addresses.json"

    def port(self, device: str) -> int:
        with self._open() as ports:
            while device not in ports:
                if (port := free_port(_PORTS)) not in ports.values():
                    ports[device] = port
            return ports[device]

    def forget_taken(self) -> None:
        """Before the facility starts: give up the ports that other programs have come to use."""
        with self._open() as ports:
            for device in [device for device, port in ports.items() if not _is_unused(port)]:
                del ports[device]

    @contextlib.contextmanager
    def _open(self) -> Iterator[dict[str, int]]:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            stored = (read_or_set_aside(self._path, _VERSION, ports=dict) or {}).get("ports", {})
            ports = dict(stored)
            yield ports
            if ports != stored:
                write_json(self._path, _VERSION, {"ports": ports})
