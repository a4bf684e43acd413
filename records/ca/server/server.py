"""The Channel Access server: caproto's asyncio context, with our own circuits and search path."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import socket
from collections.abc import AsyncIterator, Callable
from typing import Final

from caproto.asyncio.server import Context

from records.ca import udp, wire
from records.ca.server.circuit import Circuit
from records.ca.server.search import SearchResponder
from records.ca.settings import ANY, Address, ServerSettings, is_loopback
from records.core.access import Access, ClientIdentity, PutObserver
from records.core.channel import Channel
from records.core.external import external_of
from records.core.tasks import cancel_all

Find = Callable[[str], Channel | None]

_RECEIVE_SIZE: Final = 1 << 16


class ServerError(OSError):
    """The server cannot listen where it was told to."""


class _BeaconSocket:
    """What caproto's beacon loop sends through. It is unconnected, so a missing repeater is no error."""

    def __init__(self, interface: str, address: Address) -> None:
        self._address = address
        self._socket = udp.sender(interface)

    async def send(self, data: bytes) -> None:
        udp.send(self._socket, data, self._address)

    def close(self) -> None:
        self._socket.close()


class Server(Context):  # type: ignore[misc]
    """Serves the channels that `find` knows."""

    port: int  # of TCP: the search port for the first server on a host, any free one for the others
    circuits: set[Circuit]

    def __init__(self, find: Find, settings: ServerSettings) -> None:
        super().__init__({}, list(settings.interfaces))
        self.find = find
        self.settings = settings
        self.access: Access | None = None
        self.put_observers: list[PutObserver] = []  # called just before each put that is allowed
        self.receive_buffer = memoryview(bytearray(_RECEIVE_SIZE))  # shared: each read is copied out at once
        self.ca_server_port = settings.port
        self.environ["EPICS_CAS_BEACON_PERIOD"] = settings.beacon_period

    def rights(self, channel: Channel, client: ClientIdentity) -> int:
        rights = wire.CAN_READ | (wire.CAN_WRITE if channel.writable else 0)
        if (external := external_of(channel)) is not None:
            rights &= external.rights(client.host, client.user)
        return rights if self.access is None else rights & self.access(channel, client)

    def refresh_rights(self) -> None:
        """Tell clients of any change in what `access` allows them."""
        for circuit in self.circuits:
            circuit.session.refresh_rights()

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Listen until the block ends. Raises ServerError."""
        loop = asyncio.get_running_loop()
        async with contextlib.AsyncExitStack() as stack:
            try:
                for sock in self._bind():
                    listener = await loop.create_server(lambda: Circuit(self), sock=sock, backlog=256)
                    stack.callback(listener.close)
                responder = SearchResponder(
                    self.settings, self.port, lambda name: self.find(name) is not None
                )
                stack.callback(responder.close)
                await responder.open()
            except OSError as error:
                where = f"{' '.join(self.settings.interfaces)} port {self.settings.port}"
                raise ServerError(f"cannot serve Channel Access on {where}: {error.strerror}") from None
            self._open_beacons(stack)
            tasks = [
                loop.create_task(responder.keep_announcing()),
                loop.create_task(self.broadcast_beacon_loop()),
            ]
            try:
                yield
            finally:
                for circuit in list(self.circuits):
                    circuit.close()
                await cancel_all(tasks)

    def _bind(self) -> list[socket.socket]:
        """Listening sockets on one port for all interfaces."""
        for port in (self.settings.port, *[0] * 10):
            sockets: list[socket.socket] = []
            try:
                for interface in self.settings.interfaces:
                    sockets.append(socket.create_server((interface, port)))
                    port = sockets[0].getsockname()[1]
            except OSError as error:
                for sock in sockets:
                    sock.close()
                if error.errno != errno.EADDRINUSE:
                    raise
            else:
                self.port = port
                return sockets
        raise OSError(errno.EADDRINUSE, "no TCP port is free on every interface")

    def _open_beacons(self, stack: contextlib.AsyncExitStack) -> None:
        for address in self.settings.beacon_addresses:
            # A server on loopback alone stays unheard of elsewhere.
            usable = [
                each for each in self.settings.interfaces if is_loopback(address[0]) or not is_loopback(each)
            ]
            if usable:
                interface = usable[0] if len(usable) == 1 else ANY
                sock = _BeaconSocket(interface, address)
                stack.callback(sock.close)
                self.beacon_socks[address] = (interface, sock)
