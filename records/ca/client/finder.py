"""The client's UDP socket: searches go out, and replies and beacons come in."""

import asyncio
import math
import socket
from collections.abc import Callable
from typing import Final

from records.ca import udp, wire
from records.ca.client.schedule import Schedule
from records.ca.settings import ANY, LOOPBACK, Address, ClientSettings, is_loopback

_REGISTER: Final = wire.message(wire.REPEATER_REGISTER, second=0x7F00_0001)
_REGISTER_PERIOD: Final = 15.0
_STARTING_BEACONS: Final = 6  # a server that has sent fewer has only just started
_DATAGRAMS_PER_TURN: Final = 64


class Finder:
    """Calls `found(number, server)` once for each search. `relay` gets the requests, for name servers."""

    def __init__(
        self,
        settings: ClientSettings,
        found: Callable[[int, Address], None],
        relay: Callable[[bytes], None],
    ) -> None:
        self._settings = settings
        self._found = found
        self._relay = relay
        self._loop = asyncio.get_running_loop()
        self._schedule = Schedule(settings.max_search_period)
        self._timer: asyncio.Handle | None = None
        self._planning = False
        self._registration: asyncio.Handle | None = None
        if settings.search_addresses or settings.repeater_port:
            local = all(is_loopback(host) for host, _ in settings.search_addresses)
            self._socket = udp.sender(LOOPBACK if local else ANY)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 21)
            self._loop.add_reader(self._socket, self._read)
            self._register()

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._planning = True  # for good
        if self._registration is not None:
            self._registration.cancel()
            self._loop.remove_reader(self._socket)
            self._socket.close()

    def search(self, number: int, name: str, *, failures: int = 0, probe: bool = False) -> None:
        self._schedule.add(number, name, self._loop.time(), failures=failures, probe=probe)
        self._plan()

    def forget(self, number: int) -> None:
        self._schedule.remove(number)

    def search_soon(self) -> None:
        self._schedule.search_soon()
        self._plan()

    def on_reply(self, sender: str, port: int, host: int, number: int) -> None:
        if self._schedule.is_slow(number):
            self.search_soon()  # a server has started, or is so busy that it loses searches
        if port and self._schedule.remove(number):
            self._found(number, (wire.replying_host(sender, host), port))

    def _plan(self) -> None:
        """Look at the schedule in the next turn, by when the caller has added all its names."""
        if not self._planning:
            self._planning = True
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self._loop.call_soon(self._send_due)

    def _send_due(self) -> None:
        for requests in self._schedule.take(self._loop.time()):
            for address in self._settings.search_addresses:
                udp.send(self._socket, wire.VERSION_MESSAGE + requests, address)
            self._relay(requests)
        self._planning = False
        due = self._schedule.next_due()
        self._timer = self._loop.call_at(due, self._send_due) if due < math.inf else None

    def _register(self) -> None:
        """Ask for beacons, if a repeater runs. We start none, and do not depend on one."""
        udp.send(self._socket, _REGISTER, (LOOPBACK, self._settings.repeater_port))
        self._registration = self._loop.call_later(_REGISTER_PERIOD, self._register)

    def _read(self) -> None:
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                data, (sender, _) = self._socket.recvfrom(0xFFFF)
            except OSError:
                return
            for (command, _, port, _, first, second), _ in wire.messages_in(data):
                if command == wire.SEARCH:
                    self.on_reply(sender, port, first, second)
                elif command == wire.BEACON and first < _STARTING_BEACONS:
                    self.search_soon()
