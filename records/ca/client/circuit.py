"""The client's conversation with one server: channels, subscriptions and requests."""

from __future__ import annotations

import asyncio
import socket
import struct
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final, NamedTuple

from records.ca import wire
from records.ca.client.errors import Disconnected, call_back, log, refusal
from records.ca.client.stream import Stream
from records.ca.settings import Address
from records.ca.wire import ProtocolError
from records.core.convert import encode
from records.core.host import user_name

if TYPE_CHECKING:
    from records.ca.client.client import Client
    from records.ca.client.pv import PV, Subscription

Decode = Callable[[int, bytes], Any]  # from a reply's count and payload

_MASK: Final = struct.Struct(">12xH2x")
_PROBES: Final = 8
_FIRST_WITH_DYNAMIC_ARRAYS: Final = 13


class _Request(NamedTuple):
    pv: PV
    future: asyncio.Future[Any]
    data_type: int
    decode: Decode | None


def _handshake() -> bytes:
    return (
        wire.VERSION_MESSAGE
        + wire.message(wire.CLIENT_NAME, encode(user_name()) + b"\0")
        + wire.message(wire.HOST_NAME, encode(socket.gethostname()) + b"\0")
    )


class Circuit(Stream):
    """The TCP connection to one server, shared by all PVs that it serves."""

    def __init__(self, client: Client, address: Address, receive_buffer: memoryview) -> None:
        super().__init__(address, client.settings.connection_timeout, receive_buffer)
        self._client = client
        self._version = 0
        self._proven = False  # it has connected a channel
        self._pvs: dict[int, PV] = {}
        self._creating = 0
        self._requests: dict[int, _Request] = {}
        self._last_request = 0
        self._reason = ""  # for the reply that comes next
        # Ids index the router's tables, so they are used again, once the server has confirmed the cancel.
        self._subscriptions: list[Subscription | None] = []
        self._cancelled: set[int] = set()
        self._spare: deque[int] = deque()
        self.send(_handshake())

    def is_waiting(self) -> bool:
        return bool(self._requests) or self._creating > 0

    def count_to_ask(self, capacity: int) -> int:
        """0 asks for an array's present elements."""
        return 0 if capacity != 1 and self._version >= _FIRST_WITH_DYNAMIC_ARRAYS else capacity

    def create(self, pv: PV) -> None:
        self._pvs[pv._cid] = pv
        self._creating += 1
        name = encode(pv.name) + b"\0"
        self.send(wire.message(wire.CREATE_CHANNEL, name, first=pv._cid, second=wire.MINOR_VERSION))

    def clear(self, pv: PV) -> None:
        """The PV is closed, and has cancelled its subscriptions."""
        if self._pvs.pop(pv._cid, None) is not None and pv.connected:
            self.send(wire.message(wire.CLEAR_CHANNEL, first=pv._sid, second=pv._cid))
        self._fail_requests("closed", pv)

    def subscribe(self, subscription: Subscription, sid: int, data_type: int, count: int) -> int:
        if not self._spare:
            self._spare.append(len(self._subscriptions))
            self._subscriptions.append(None)
        number = self._spare.popleft()
        self._subscriptions[number] = subscription
        self.send(wire.message(wire.EVENT_ADD, _MASK.pack(subscription.mask), data_type, count, sid, number))
        return number

    def unsubscribe(self, number: int, sid: int, data_type: int, count: int) -> None:
        self.forget(number)
        self._cancelled.add(number)
        self.send(wire.message(wire.EVENT_CANCEL, b"", data_type, min(count, 0xFFFE), sid, number))

    def forget(self, number: int) -> None:
        self._subscriptions[number] = None
        self.router.remove(number)

    def request(
        self, pv: PV, command: int, data_type: int, count: int, payload: bytes, decode: Decode | None
    ) -> asyncio.Future[Any]:
        number = self._last_request = (self._last_request + 1) & 0xFFFF_FFFF
        future = self._loop.create_future()
        self._requests[number] = _Request(pv, future, data_type, decode)
        future.add_done_callback(lambda _: self._requests.pop(number, None))
        self.send(wire.message(command, payload, data_type, count, pv._sid, number))
        return future

    def ended(self, reason: str) -> None:
        self._client._circuit_ended(self)
        self._fail_requests(reason)
        pvs, self._pvs = list(self._pvs.values()), {}
        between_scouts = len(pvs) // _PROBES + 1
        # All go down before any callback runs, so that none sees a PV that only seems connected.
        lost = [pv for index, pv in enumerate(pvs) if pv._lose(probe=not index % between_scouts)]
        for pv in lost:
            pv._announce()

    def _fail_requests(self, reason: str, pv: PV | None = None) -> None:
        for request in self._requests.values():
            if pv in (None, request.pv) and not request.future.done():
                request.future.set_exception(Disconnected(f"{request.pv.name}: {reason}"))

    def handle(self, command: int, data_type: int, count: int, a: int, b: int, payload: bytes) -> None:
        if command == wire.EVENT_ADD:
            self._on_event(data_type, count, a, b, payload)
        elif command in (wire.READ_NOTIFY, wire.WRITE_NOTIFY):
            self._on_reply(data_type, count, a, b, payload)
        elif command == wire.ACCESS_RIGHTS:
            if a in self._pvs:
                self._pvs[a]._set_rights(b)
        elif command == wire.CREATE_CHANNEL:
            self._on_created(data_type, count, a, b)
        elif command in (wire.CREATE_CHANNEL_FAILED, wire.SERVER_DISCONNECT):
            self._creating -= command == wire.CREATE_CHANNEL_FAILED
            self._on_dropped(a)
        elif command == wire.ERROR:
            self._on_error(a, b, payload, data_type == wire.EXPLAINS_REPLY)
        elif command == wire.VERSION:
            self._version = count
        elif command == wire.SEARCH:
            self._client._finder.on_reply(self.address[0], data_type, a, b)
        elif command not in (wire.ECHO, wire.CLEAR_CHANNEL, wire.NOT_FOUND, wire.READ_SYNC, wire.BEACON):
            raise ProtocolError(f"unknown command {command}")

    def _on_event(self, data_type: int, count: int, status: int, number: int, payload: bytes) -> None:
        subscription = self._subscriptions[number] if number < len(self._subscriptions) else None
        if subscription is not None:
            if payload and status == wire.ECA_NORMAL:
                subscription._deliver(data_type, count, payload)
        elif not payload and number in self._cancelled:
            self._cancelled.remove(number)
            self._spare.append(number)

    def _on_reply(self, data_type: int, count: int, status: int, number: int, payload: bytes) -> None:
        request, reason, self._reason = self._requests.get(number), self._reason, ""
        if request is None or request.future.done():
            return
        if status != wire.ECA_NORMAL:
            request.future.set_exception(refusal(request.pv.name, status, reason))
        elif request.decode is None:
            request.future.set_result(None)
        elif data_type == request.data_type:
            request.future.set_result(request.decode(count, payload))
        else:
            raise ProtocolError(f"asked for DBR type {request.data_type}, got {data_type}")
        del self._requests[number]

    def _on_created(self, data_type: int, count: int, cid: int, sid: int) -> None:
        self._creating -= 1
        pv = self._pvs.get(cid)
        if pv is None:
            self.send(wire.message(wire.CLEAR_CHANNEL, first=sid, second=cid))
            return
        if data_type > 6 or pv.connected:
            raise ProtocolError(f"{pv.name} was connected twice, or with the unknown type {data_type}")
        if not self._proven:
            self._proven = True
            self._client._finder.search_soon()
        pv._connect(sid, data_type, count)

    def _on_dropped(self, cid: int) -> None:
        if (pv := self._pvs.pop(cid, None)) is not None:
            self._fail_requests("the server dropped the channel", pv)
            if pv._lose(probe=False):
                pv._announce()

    def _on_error(self, cid: int, status: int, payload: bytes, explains_reply: bool) -> None:
        if len(payload) < 16:
            raise ProtocolError("an error message lacks the request that it is about")
        command, size, _, _, _, number = wire.HEADER.unpack_from(payload)
        detail = payload[24 if size == 0xFFFF else 16 :].partition(b"\0")[0].decode(errors="replace")
        request = self._requests.get(number) if command in (wire.READ_NOTIFY, wire.WRITE_NOTIFY) else None
        if explains_reply:
            self._reason = detail
        elif request is not None and not request.future.done():
            request.future.set_exception(refusal(request.pv.name, status, detail))
        elif command == wire.WRITE and cid in self._pvs and (tell := self._pvs[cid].on_refusal) is not None:
            call_back(tell, refusal(self._pvs[cid].name, status, detail))
        else:
            name = self._pvs[cid].name if cid in self._pvs else "{}:{}".format(*self.address)
            log.warning("%s", refusal(name, status, detail))
