"""Long-lived handles on process variables, and their subscriptions."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final, Self, TypeVar

from records.ca import dbr, wire
from records.ca.client.bursts import Feed, burst_of_one
from records.ca.client.errors import ChannelError, ChannelTimeout, Disconnected, call_back, refusal
from records.ca.client.values import Metadata, Reading, ValueType, metadata_of, reading_of, request_of
from records.ca.settings import Address
from records.ca.wire import ProtocolError
from records.core import clock
from records.core.alarm import DBE_ALARM, DBE_PROPERTY, DBE_VALUE

if TYPE_CHECKING:
    from records.ca.client.circuit import Circuit
    from records.ca.client.client import Client

T = TypeVar("T")

TIMEOUT: Final = 5.0
_LASTING: Final = 10.0  # seconds after which a connection no longer counts as a failed one
_MAX_FAILURES: Final = 6


class PV:
    """A process variable that connects, and reconnects, by itself until it is closed. See `Client.pv`.

    `type`, `count` (its capacity) and `server` are those of the present or last connection. They may
    differ after a reconnection, and subscriptions follow. Timeouts are in seconds, with None for no
    limit, and include the wait for a connection.
    """

    __slots__ = (
        "_cid", "_circuit", "_client", "_closed", "_failures", "_on_connection", "_on_rights", "_rights",
        "_sid", "_since", "_subscriptions", "_waiters", "connected", "count", "name", "on_refusal",
        "server", "type",
    )  # fmt: skip

    def __init__(
        self,
        client: Client,
        cid: int,
        name: str,
        on_connection: Callable[[PV], object] | None,
        on_rights: Callable[[PV], object] | None,
    ) -> None:
        self.name = name
        self.connected = False
        self.type: ValueType | None = None
        self.count = 0
        self.server: Address | None = None
        self.on_refusal: Callable[[ChannelError], object] | None = None  # for `put_nowait`
        self._client = client
        self._on_connection = on_connection
        self._on_rights = on_rights
        self._circuit: Circuit | None = None
        self._cid = cid
        self._sid = self._rights = self._failures = 0
        self._since = 0.0
        self._closed = False
        self._subscriptions: tuple[Subscription, ...] = ()
        self._waiters: tuple[asyncio.Future[None], ...] = ()

    def __repr__(self) -> str:
        return f"<PV {self.name} {'connected' if self.connected else 'disconnected'}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def readable(self) -> bool:
        return self.connected and bool(self._rights & wire.CAN_READ)

    @property
    def writable(self) -> bool:
        return self.connected and bool(self._rights & wire.CAN_WRITE)

    async def wait_connected(self, timeout: float | None = TIMEOUT) -> None:
        """Raises ChannelTimeout."""
        await self._when_connected(None, timeout)

    async def get(self, *, as_text: bool = False, timeout: float | None = TIMEOUT) -> Reading:
        """The present value. With `as_text` the server formats it, and names an enum's state."""

        def ask(circuit: Circuit, native: int) -> asyncio.Future[Reading]:
            data_type, is_array = dbr.TIME + (dbr.DBR_STRING if as_text else native), self.count != 1
            return circuit.request(
                self, wire.READ_NOTIFY, data_type, circuit.count_to_ask(self.count), b"",
                lambda count, payload: reading_of(data_type, count, payload, is_array),
            )  # fmt: skip

        return await self._when_connected(ask, timeout)

    async def metadata(self, *, timeout: float | None = TIMEOUT) -> Metadata:
        """Units, precision, limits and state names."""

        def ask(circuit: Circuit, native: int) -> asyncio.Future[Metadata]:
            data_type = dbr.CTRL + native
            return circuit.request(
                self, wire.READ_NOTIFY, data_type, 1, b"", lambda _, payload: metadata_of(data_type, payload)
            )

        return await self._when_connected(ask, timeout)

    async def put(self, value: Any, *, wait: bool = True, timeout: float | None = TIMEOUT) -> None:
        """Write a number, text or sequence, and wait until the IOC has finished processing it.

        Text names an enum's state, or fills an array of CHAR. Without `wait` this is `put_nowait` once
        connected. Raises ChannelError.
        """
        if wait:
            await self._when_connected(lambda *_: self.start_put(value), timeout)
        else:
            await self.wait_connected(timeout)
            self.put_nowait(value)

    def start_put(self, value: Any) -> asyncio.Future[None]:
        """Send a put now, or raise ChannelError. The future says how it ended."""
        circuit, request = self._writing(value)
        return circuit.request(self, wire.WRITE_NOTIFY, *request, None)

    def put_nowait(self, value: Any) -> None:
        """Send a plain put now, or raise ChannelError. A refusal goes to `on_refusal`, or else to the log."""
        circuit, (data_type, count, payload) = self._writing(value)
        circuit.send(wire.message(wire.WRITE, payload, data_type, count, self._sid))

    def subscribe(
        self,
        callback: Callable[[Reading], object],
        mask: int = DBE_VALUE | DBE_ALARM,
        *,
        as_text: bool = False,
    ) -> Subscription:
        """Call back with the present value at each connection, and then with each event."""
        return self._add(Subscription(self, mask, dbr.TIME, callback, as_text=as_text))

    def subscribe_metadata(self, callback: Callable[[Metadata], object]) -> Subscription:
        """Call back at each connection, and whenever units, limits or state names change."""
        return self._add(Subscription(self, DBE_PROPERTY, dbr.CTRL, callback))

    def stream(self, feed: Feed, tag: int, mask: int = DBE_VALUE | DBE_ALARM) -> Subscription:
        """Like `subscribe`, in bulk: events reach `feed` in bursts, marked with the 64-bit `tag`.

        All events of a connection come between its two `on_connection` calls.
        """
        if not -(2**63) <= tag < 2**63:
            raise ValueError(f"the tag {tag} does not fit 64 bits")
        return self._add(Subscription(self, mask, dbr.TIME, feed.callback, bulk=(feed, tag)))

    def close(self) -> None:
        """End the subscriptions and the channel. No callback follows."""
        if self._closed:
            return
        self._closed = True
        for subscription in self._subscriptions:
            subscription.close()
        if self._circuit is not None:
            self._circuit.clear(self)
        self.connected, self._circuit = False, None
        self._on_connection = self._on_rights = None
        self._client._forget(self)
        self._wake_waiters()

    async def _when_connected(
        self, ask: Callable[[Circuit, int], asyncio.Future[T]] | None, timeout: float | None
    ) -> T:
        try:
            async with asyncio.timeout(timeout):
                while not self.connected:
                    await self._next_change()
                assert self._circuit is not None and self.type is not None
                return await ask(self._circuit, self.type) if ask else None  # type: ignore[return-value]
        except TimeoutError:
            problem = "no answer" if self.connected else "disconnected" if self.server else "not found"
            raise ChannelTimeout(f"{self.name}: {problem} after {timeout:g} s") from None

    async def _next_change(self) -> None:
        if self._closed:
            raise Disconnected(f"{self.name}: closed")
        waiter = asyncio.get_running_loop().create_future()
        self._waiters = (*(other for other in self._waiters if not other.done()), waiter)
        await waiter

    def _wake_waiters(self) -> None:
        waiters, self._waiters = self._waiters, ()
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)

    def _writing(self, value: Any) -> tuple[Circuit, tuple[int, int, bytes]]:
        if not self.connected or self._circuit is None or self.type is None:
            raise Disconnected(f"{self.name}: not connected")
        if not self.writable:
            raise refusal(self.name, wire.ECA_NOWTACCESS)
        if self._circuit.congested:
            raise ChannelError(f"{self.name}: the server has not taken earlier puts")
        try:
            return self._circuit, request_of(value, self.type, self.count)
        except ValueError as error:
            raise ChannelError(f"{self.name}: {error}") from None

    def _add(self, subscription: Subscription) -> Subscription:
        if self._closed:
            raise Disconnected(f"{self.name}: closed")
        if not 0 < subscription.mask < 16:
            raise ValueError(f"{subscription.mask} is no combination of DBE_VALUE, _LOG, _ALARM, _PROPERTY")
        self._subscriptions += (subscription,)
        if self.connected:
            subscription._start()
        return subscription

    # What the circuit calls.

    def _connect(self, sid: int, native: int, count: int) -> None:
        assert self._circuit is not None
        self._sid, self.type, self.count, self.server = sid, ValueType(native), count, self._circuit.address
        self.connected, self._since = True, clock.monotonic()
        for subscription in self._subscriptions:
            subscription._start()
        self._wake_waiters()
        self._announce()

    def _lose(self, probe: bool) -> bool:
        """Go back to searching. Whether the PV was connected."""
        was_connected, self.connected = self.connected, False
        for subscription in self._subscriptions:
            subscription._stop(tell_server=False)
        self._circuit, self._rights = None, 0
        lasted = was_connected and clock.monotonic() - self._since > _LASTING
        self._failures = 0 if lasted else min(self._failures + 1, _MAX_FAILURES)
        self._client._finder.search(self._cid, self.name, failures=self._failures, probe=probe)
        return was_connected

    def _announce(self) -> None:
        call_back(self._on_connection, self)
        call_back(self._on_rights, self)

    def _set_rights(self, rights: int) -> None:
        changed, self._rights = rights != self._rights, rights
        if changed and self.connected:
            call_back(self._on_rights, self)


class Subscription:
    """It lasts through reconnections until it, or its PV, is closed. Without read access it is silent."""

    __slots__ = ("_as_text", "_bulk", "_callback", "_count", "_data_type", "_family", "_number", "mask", "pv")

    def __init__(
        self,
        pv: PV,
        mask: int,
        family: int,
        callback: Callable[[Any], object],
        *,
        as_text: bool = False,
        bulk: tuple[Feed, int] | None = None,
    ) -> None:
        self.pv = pv
        self.mask = mask
        self._family = family
        self._callback = callback
        self._as_text = as_text
        self._bulk = bulk
        self._number: int | None = None
        self._data_type = self._count = 0

    def close(self) -> None:
        """No callback follows."""
        self._stop(tell_server=True)
        self.pv._subscriptions = tuple(other for other in self.pv._subscriptions if other is not self)

    def _start(self) -> None:
        pv, circuit = self.pv, self.pv._circuit
        assert circuit is not None and pv.type is not None
        self._data_type = self._family + (dbr.DBR_STRING if self._as_text else pv.type)
        self._count = 1 if self._family == dbr.CTRL else circuit.count_to_ask(pv.count)
        self._number = circuit.subscribe(self, pv._sid, self._data_type, self._count)
        if self._bulk is not None and pv.count == 1:
            circuit.router.add(self._number, self._bulk[0], pv.type, self._bulk[1])

    def _stop(self, tell_server: bool) -> None:
        number, self._number, circuit = self._number, None, self.pv._circuit
        if number is None or circuit is None:
            return
        if tell_server:
            circuit.unsubscribe(number, self.pv._sid, self._data_type, self._count)
        else:
            circuit.forget(number)

    def _deliver(self, data_type: int, count: int, payload: bytes) -> None:
        if data_type != self._data_type:
            raise ProtocolError(f"subscribed to DBR type {self._data_type}, got {data_type}")
        event: object
        if self._family == dbr.CTRL:
            event = metadata_of(data_type, payload)
        elif self._bulk is None:
            event = reading_of(data_type, count, payload, self.pv.count != 1)
        else:
            event = burst_of_one(data_type, count, payload, self.pv.count != 1, self._bulk[1])
        call_back(self._callback, event)
