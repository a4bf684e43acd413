"""The client itself: its life cycle, its circuits, and one-off gets and puts."""

from __future__ import annotations

import asyncio
import contextlib
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, Final, Self

from records.ca.client.circuit import Circuit
from records.ca.client.errors import ChannelError
from records.ca.client.finder import Finder
from records.ca.client.pv import PV, TIMEOUT
from records.ca.client.values import Metadata, Reading
from records.ca.settings import Address, ClientSettings, default_client_settings
from records.ca.wire import MAX_PV_NAME
from records.core.convert import encode

_KEPT_CHANNELS: Final = 4096
_RECEIVE_SIZE: Final = 1 << 20
_CLOSE_TIMEOUT: Final = 2.0


class Client:
    """A Channel Access client, for one event loop. Use it as `async with Client() as client`.

    Settings come from the EPICS_CA_* variables by default; without any, only 127.0.0.1 is searched.
    Callbacks are plain functions, called from the event loop. An exception in one is logged.
    """

    _finder: Finder

    def __init__(self, settings: ClientSettings | None = None) -> None:
        self.settings = settings or default_client_settings.get() or ClientSettings.from_environment()
        self._open = False
        self._pvs: dict[int, PV] = {}
        self._last_cid = 0
        self._circuits: dict[Address, Circuit] = {}
        self._kept: OrderedDict[str, PV] = OrderedDict()  # for one-off requests, least recently used first
        self._users: Counter[str] = Counter()
        self._receive_buffer = memoryview(bytearray(_RECEIVE_SIZE))

    async def __aenter__(self) -> Self:
        if self._open:
            raise RuntimeError("the client is already open")
        self._finder = Finder(self.settings, self._found, self._ask_name_servers)
        self._open = True
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._open = False
        self._finder.close()
        circuits = list(self._circuits.values())
        for pv in list(self._pvs.values()):
            pv.close()
        self._kept.clear()
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CLOSE_TIMEOUT):
                    for circuit in circuits:
                        await circuit.finish()
        finally:
            for circuit in circuits:
                circuit.close("closed")
        await asyncio.gather(*(circuit.task for circuit in circuits), return_exceptions=True)

    def pv(
        self,
        name: str,
        on_connection: Callable[[PV], object] | None = None,
        on_rights: Callable[[PV], object] | None = None,
    ) -> PV:
        """A new handle with a channel of its own. It returns at once, and connects in the background.

        `on_connection(pv)` is called when `pv.connected` changes, and `on_rights(pv)` then and when
        `pv.readable` or `pv.writable` does. Raises ChannelError for a name that no PV can have.
        """
        if not self._open:
            raise RuntimeError("the client is not open: use `async with Client() as client`")
        _check_name(name)
        self._last_cid += 1
        pv = self._pvs[self._last_cid] = PV(self, self._last_cid, name, on_connection, on_rights)
        self._finder.search(self._last_cid, name)
        return pv

    async def get(self, name: str, *, as_text: bool = False, timeout: float | None = TIMEOUT) -> Reading:
        """See `PV.get`. The channel is kept for the next request. Raises ChannelError."""
        with self._borrow(name) as pv:
            return await pv.get(as_text=as_text, timeout=timeout)

    async def put(self, name: str, value: Any, *, wait: bool = True, timeout: float | None = TIMEOUT) -> None:
        """See `PV.put`. Raises ChannelError."""
        with self._borrow(name) as pv:
            await pv.put(value, wait=wait, timeout=timeout)

    async def metadata(self, name: str, *, timeout: float | None = TIMEOUT) -> Metadata:
        """See `PV.metadata`. Raises ChannelError."""
        with self._borrow(name) as pv:
            return await pv.metadata(timeout=timeout)

    @contextlib.contextmanager
    def _borrow(self, name: str) -> Iterator[PV]:
        pv = self._kept.get(name)
        if pv is None:
            pv = self._kept[name] = self.pv(name)
        elif not pv.connected and name not in self._users:
            self._finder.search_soon()
        self._kept.move_to_end(name)
        self._users[name] += 1
        try:
            yield pv
        finally:
            self._users[name] -= 1
            if not self._users[name]:
                del self._users[name]
                if not pv.connected:
                    self._kept.pop(name, pv).close()
            while len(self._kept) > _KEPT_CHANNELS and next(iter(self._kept)) not in self._users:
                self._kept.popitem(last=False)[1].close()

    def _circuit_to(self, address: Address) -> Circuit:
        if address not in self._circuits:
            self._circuits[address] = Circuit(self, address, self._receive_buffer)
        return self._circuits[address]

    def _found(self, cid: int, address: Address) -> None:
        pv = self._pvs[cid]
        pv._circuit = self._circuit_to(address)
        pv._circuit.create(pv)

    def _ask_name_servers(self, requests: bytes) -> None:
        for address in self.settings.name_servers:
            self._circuit_to(address).send(requests)

    def _circuit_ended(self, circuit: Circuit) -> None:
        del self._circuits[circuit.address]

    def _forget(self, pv: PV) -> None:
        del self._pvs[pv._cid]
        self._finder.forget(pv._cid)


def _check_name(name: str) -> None:
    try:
        size = len(encode(name))
    except UnicodeError:
        size = 0
    if not 0 < size <= MAX_PV_NAME or "\0" in name:
        raise ChannelError(f"{name!r:.80}: a PV name is 1 to {MAX_PV_NAME} bytes of text, without NUL")
