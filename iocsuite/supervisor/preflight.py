"""Making sure, before anything starts, that the data folder and the ports are ours."""

import contextlib
import errno
import fcntl
import multiprocessing
import os
import socket
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Final

import psutil

from iocsuite.facility import registry
from iocsuite.facility.addresses import is_free
from iocsuite.facility.running import LOCK, supervisor_pid
from iocsuite.facility.site import Site
from iocsuite.userio.errors import UserError, cause_of

_ORPHANS_SECONDS: Final = 8.0


@contextlib.contextmanager
def claim_folder(data: Path) -> Iterator[int]:
    """Yields the lock's descriptor. Children inherit it, so the folder is in use until the last has gone."""
    try:
        data.mkdir(parents=True, exist_ok=True)
        fd = os.open(data / LOCK, os.O_RDWR | os.O_CREAT, 0o644)
    except OSError as error:
        raise UserError(f"cannot use the data folder {data}: {cause_of(error)}") from None
    try:
        _lock(fd, data)
        os.ftruncate(fd, 0)
        os.write(fd, f"{os.getpid()} {psutil.Process().create_time()}\n".encode())
        yield fd
    finally:
        os.close(fd)


def _lock(fd: int, data: Path) -> None:
    deadline = time.monotonic() + _ORPHANS_SECONDS
    while True:
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            pid = supervisor_pid(data)
        # Without a supervisor, the processes of a killed one are on their way out.
        if pid is not None or time.monotonic() > deadline:
            user = "another facility" if pid is None else f"the facility with pid {pid}"
            raise UserError(
                f"the data folder {data} is in use by {user}; stop it, or choose another with --data"
            )
        time.sleep(0.05)


def check_installed(site: Site) -> None:
    """With a subsystem from another package, declare all records first. That takes a second or two."""
    if set(site.names) & set(registry.installed()):
        # In a process of its own, so that the supervisor does not carry every subsystem's code for good.
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            pool.submit(_check_names, site).result()


def _check_names(site: Site) -> None:
    from iocsuite.facility.catalog import check_names

    check_names(site)


def check_ports(site: Site) -> None:
    general = site.facility.general
    # Another server could share the UDP port, but clients would then see only one of the two.
    _check(site.interface, general.ca_port, "--ca-port", socket.SOCK_DGRAM)
    _check(site.interface, general.ca_port, "--ca-port", socket.SOCK_STREAM)
    taken = {general.ca_port: "--ca-port"}
    for name in site.names:
        if name in site.processes and (listens := registry.load(name).listens) is not None:
            interface, port, option = listens(site.facility.config(name))
            if taken.setdefault(port, option) != option:
                raise UserError(
                    f"{taken[port]} and {option} are both port {port}; choose another for one of them"
                )
            _check(interface, port, option, socket.SOCK_STREAM)


def _check(interface: str, port: int, option: str, kind: socket.SocketKind) -> None:
    try:
        free = is_free(interface, port, kind)
    except OSError as error:
        reason = "it is no address of this machine" if error.errno == errno.EADDRNOTAVAIL else error.strerror
        raise UserError(f"cannot listen on {interface} port {port}: {reason}") from None
    if not free:
        problem = f"port {port} on {interface} is in use; stop what uses it, or choose another with {option}"
        later = (
            ". An iocsuite IOC that starts after the facility can share it" if option == "--ca-port" else ""
        )
        raise UserError(problem + later)
