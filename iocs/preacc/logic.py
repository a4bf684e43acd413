"""What the ground station sends to one station, and how it handles the replies. No I/O and no PVs.

The ground station always knows every setting, so a relative order becomes an absolute one as it is queued.
Orders go one at a time under consecutive numbers, and each is repeated until the station reports its number.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Final, Protocol

from drivers.lightlink import memory
from drivers.lightlink.descriptors import Descriptor
from drivers.lightlink.memory import Outputs
from drivers.lightlink.protocol import (
    Ack,
    Command,
    MemoryBlock,
    Poll,
    Pool,
    Read,
    Reply,
    Request,
    Select,
    Set,
    following,
)
from drivers.link import LinkError

AVERAGED_PULSES: Final = 8
DISPLAY_CYCLES: Final = 12  # 0.8 s
DUMP_WORDS: Final = 16
ORDERS_PER_CYCLE: Final = 32
MAX_WAITING: Final = 1000
# A station is lost after both so long without a reply and so many failures in a row.
LOST_SECONDS: Final = 2.0
LOST_FAILURES: Final = 5

Done = Callable[[str | None], None]  # gets the reason for failure, or None
# Yields commands, and is sent the reply to each, or the reason why there was none.
Conversation = Generator[Command, Reply | str, None]


class Listener(Protocol):
    """What the logic of one station reports to its records."""

    def pool(self, pool: Pool) -> None: ...
    def averages(self, counts: Sequence[float]) -> None: ...
    def settings(self, channels: Iterable[int]) -> None:
        """What is wanted of these channels, or what they hold, may have changed."""

    def record(self, outputs: bytes) -> None:
        """Keep this, to give back at the next start."""

    def dump(self, address: int, data: bytes) -> None: ...
    def lost(self, reason: str) -> None: ...
    def failed_exchange(self) -> None: ...
    def note(self, text: str) -> None: ...


@dataclass(eq=False)
class Order:
    """A write to a station's memory that waits to be sent or confirmed."""

    address: int
    data: bytes
    request: Request | None = None  # what it answers
    done: Done | None = None


class StationControl:
    """Run `cycle` to its end 15 times a second. Orders raise LinkError if they cannot be queued."""

    def __init__(
        self,
        channels: Mapping[int, Descriptor],
        listener: Listener,
        clock: Callable[[], float],
        recorded: bytes = b"",
    ) -> None:
        self._channels = channels
        self._listener = listener
        self._clock = clock
        self.recorded = Outputs(recorded)  # as acknowledged: what a reset station gets back
        self.wanted = Outputs(recorded)  # as it will be once the queue is empty
        self.awaited: set[int] = set()  # channels that a reset has cleared
        self.panel_address = 0
        self.dump_address: int | None = None
        self._last_setting: int | None = None  # None until the station's state has been read
        self._queue: deque[Order] = deque()
        self._pulses: deque[tuple[int, ...]] = deque(maxlen=AVERAGED_PULSES)
        self._until_display = 0
        self._selected: int | None = None
        self._resets: int | None = None
        self._heard: float | None = None
        self._failures = 0

    @property
    def online(self) -> bool:
        return self._last_setting is not None

    @property
    def panel_is_selected(self) -> bool:
        """Whether pools bring the word at `panel_address` yet."""
        return self._selected == self.panel_address

    # Orders.

    def set(self, channel: int, counts: int) -> Order:
        return self.load(memory.channel_address(channel), memory.to_bytes(channel, counts))

    def adjust(self, channel: int, increment: int) -> Order:
        """The knob. It stops at the ends of the channel's range."""
        return self.set(channel, self._adjusted(channel, increment))

    def switch(self, channel: int, on: bool) -> Order:
        return self.load(memory.relay_address(channel), bytes((on,)))

    def load(self, address: int, data: bytes) -> Order:
        self.check_room()
        return self._enqueue(Order(address, data))

    def check_room(self, orders: int = 1) -> None:
        if not self.online:
            raise LinkError("no contact")
        if len(self._queue) + orders > MAX_WAITING:
            raise LinkError(f"{len(self._queue)} orders are already waiting")

    def _adjusted(self, channel: int, increment: int) -> int:
        counts, span = self.wanted.counts(channel), self._channels[channel].span
        return max(span[0], min(span[-1], counts + increment)) if increment else counts

    def _enqueue(self, order: Order) -> Order:
        self._queue.append(order)
        self.wanted.store(order.address, order.data)
        self._listener.settings(memory.channels_at(order.address, len(order.data)))
        return order

    # The cycle.

    def cycle(self) -> Conversation:
        pool = yield from self._ask(Poll())
        if isinstance(pool, Pool):
            yield from self._take_pool(pool)
        yield from self._send_orders()
        if self.online and self._until_display == 1 and not self._queue:
            yield from self._read_state()
        if self.online and self._selected != (address := self.panel_address):
            self._selected = address if (yield from self._ask(Select(address))) else None
        if self.online and (start := self.dump_address) is not None:
            block = yield from self._ask(Read(start, DUMP_WORDS))
            if isinstance(block, MemoryBlock):
                self._listener.dump(start, block.data)

    def _ask(self, command: Command) -> Generator[Command, Reply | str, Reply | None]:
        if self._heard is None:
            self._heard = self._clock()
        reply = yield command
        if not isinstance(reply, str):
            self._heard, self._failures = self._clock(), 0
            return reply
        self._failures += 1
        self._listener.failed_exchange()
        if self._failures >= LOST_FAILURES and self._clock() - self._heard >= LOST_SECONDS:
            self._start_over(reply)
            self._listener.lost(reply)
        return None

    def _take_pool(self, pool: Pool) -> Conversation:
        self._check_number(pool.last_setting)
        if not self.online:
            yield from self._read_state()
        if not self.online:
            return
        if self._resets not in (None, pool.resets):
            self._listener.note("was reset")
            self._selected = None
        self._resets = pool.resets
        self._pulses.append(pool.readings)
        self._until_display -= 1
        if self._until_display <= 0:
            self._until_display = DISPLAY_CYCLES
            scale = len(self._pulses) * memory.WORD_PER_COUNT
            self._listener.averages([sum(words) / scale for words in zip(*self._pulses, strict=True)])
        self._listener.pool(pool)
        if pool.request is not None and pool.last_setting == self._last_setting:
            self._answer(pool.request)

    def _answer(self, request: Request) -> None:
        """The station repeats a request until its answer arrives, so only one answer may be under way."""
        if request.channel not in memory.SETTABLE or any(order.request for order in self._queue):
            return
        if not request.press:
            self.awaited.add(request.channel)
        data = memory.to_bytes(request.channel, self._adjusted(request.channel, request.increment))
        self._enqueue(Order(memory.channel_address(request.channel), data, request))

    def _send_orders(self) -> Conversation:
        for _ in range(ORDERS_PER_CYCLE):
            if self._last_setting is None or not self._queue:
                return
            order, number = self._queue[0], following(self._last_setting)
            press = order.request.press if order.request else 0
            ack = yield from self._ask(Set(number, order.address, order.data, press))
            if not isinstance(ack, Ack):
                return
            if ack.last_setting != number:
                self._restarted()
                return
            self._last_setting = number
            self._acknowledged(self._queue.popleft())

    def _acknowledged(self, order: Order) -> None:
        before = bytes(self.recorded)
        self.recorded.store(order.address, order.data)
        if bytes(self.recorded) != before:
            self._listener.record(bytes(self.recorded))
        self.awaited = {each for each in self.awaited if memory.channel_address(each) != order.address}
        self._listener.settings(memory.channels_at(order.address, len(order.data)))
        if order.request and order.request.press:
            self._listener.note(
                f"button: {self._channels[order.request.channel].name} {order.request.increment:+}"
            )
        elif order.request and order.request.channel == min(memory.SETTABLE):
            self._listener.note("settings restored")
        if order.done is not None:
            order.done(None)

    def _check_number(self, number: int) -> None:
        """The station may be one ahead, if only the acknowledgement of an order was lost."""
        if self._last_setting in (None, number):
            return
        if not (self._queue and self._last_setting is not None and number == following(self._last_setting)):
            self._restarted()

    def _restarted(self) -> None:
        self._listener.note("has started from power-on")
        self._start_over("the station started from power-on")

    def _read_state(self) -> Conversation:
        """Adopt what the cards hold, so that neither our start nor the station's moves an output."""
        block = yield from self._ask(Read(memory.OUTPUTS.start, memory.STATE_WORDS))
        if not isinstance(block, MemoryBlock):
            return
        number, awaited = int.from_bytes(block.data[-8:-4]), int.from_bytes(block.data[-4:])
        self._check_number(number)
        if self._queue:
            return  # these orders came while we waited, and build on what we had
        self.awaited = {channel for channel in memory.SETTABLE if awaited >> channel & 1}
        held = Outputs(block.data)
        for channel in self.awaited:
            held.set_counts(channel, self.recorded.counts(channel))
        changed = bytes(held) != bytes(self.recorded)
        if changed:
            self._listener.record(bytes(held))
        if changed or not self.online:
            self._listener.note("settings adopted")
        self.recorded, self.wanted = held, Outputs(bytes(held))
        self._last_setting = number
        self._listener.settings(memory.SETTABLE)

    def _start_over(self, reason: str) -> None:
        """Drop what waits. An order must not take effect long after it was given."""
        dropped, self._queue = self._queue, deque()
        self._last_setting = self._selected = self._resets = None
        self._pulses.clear()
        self._until_display = 0
        self.wanted = Outputs(bytes(self.recorded))
        if dropped:
            self._listener.note(f"orders not confirmed: {len(dropped)}")
            self._listener.settings(memory.SETTABLE)
        for order in dropped:
            if order.done is not None:
                order.done(reason)
