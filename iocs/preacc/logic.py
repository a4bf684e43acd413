"""What the ground station sends to one station, and how it handles the replies. No I/O and no PVs.

The ground station always knows every setting, so a relative order becomes an absolute one as it is queued.
Orders go one at a time under consecutive numbers, and each is repeated until the station reports its number.
It is confirmed only when the cards have then been read back.
"""

import struct
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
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
from iocs.orders import Order, Outcome

AVERAGED_PULSES: Final = 8
DISPLAY_CYCLES: Final = 12  # 0.8 s
DUMP_WORDS: Final = 16
ORDERS_PER_CYCLE: Final = 32
MAX_WAITING: Final = 1000
# A station is lost after both so long without a reply and so many failures in a row.
LOST_SECONDS: Final = 2.0
LOST_FAILURES: Final = 5
LIFE_SECONDS: Final = 3.0  # pools count for so long after the life counter is known to have moved
MAX_TRIES: Final = 20  # of one order that a station does not take, or that resets wipe out

NOT_TAKEN: Final = "the station did not act on it"
HANGS: Final = "its program hangs"
_STATE_END: Final = struct.Struct(">IIH")  # the last setting's number, the awaited channels, the life counter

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


class Write(Order[bytes]):
    """An order to write to a station's memory. `request` is what it answers."""

    def __init__(self, address: int, data: bytes, text: str, request: Request | None = None) -> None:
        super().__init__(address, data, text, lambda _: None)
        self.address = address
        self.request = request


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
        self.recorded = Outputs(recorded)  # as read back: what a reset station gets back
        self.wanted = Outputs(recorded)  # as it will be once the queue is empty
        self.awaited: frozenset[int] = frozenset()  # channels that a reset has cleared
        self.allowed: Callable[[int], range] = lambda channel: channels[channel].span  # empty if locked out
        self.resets: int | None = None  # as last heard
        self.panel_address = 0
        self.dump_address: int | None = None
        self._last_setting: int | None = None  # None until the station's state has been read
        self._queue: deque[Write] = deque()
        self._sent: list[Write] = []  # acknowledged, and not yet read back
        self._is_read_due = False
        self._life: int | None = None  # the station's counter, if a pool has come since it was read
        self._life_read: int | None = None
        self._read_at = self._alive_at = 0.0
        self._outages = 0
        self._has_record = bool(recorded)
        self._pulses: deque[tuple[int, ...]] = deque(maxlen=AVERAGED_PULSES)
        self._until_display = 0
        self._selected: int | None = None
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

    def set(self, channel: int, counts: int) -> Write:
        descriptor = self._channels[channel]
        text = f"{descriptor.name} {descriptor.value(counts):g}"
        return self.load(memory.channel_address(channel), memory.to_bytes(channel, counts), text)

    def adjust(self, channel: int, increment: int) -> Write:
        """The knob. It stops at the ends of the channel's range."""
        return self.set(channel, self._adjusted(channel, increment))

    def switch(self, channel: int, on: bool) -> Write:
        """OFF takes the place of each ON that waits, which may be under way and so must keep its number."""
        text, address = (
            f"{self._channels[channel].name} {'on' if on else 'off'}",
            memory.relay_address(channel),
        )
        if not on:
            for order in [each for each in self._queue if (each.address, each.value) == (address, b"\1")]:
                order.value = b"\0"
                self._fail(order, Outcome.SUPERSEDED, f"a later order came: {text}")
        order = self.load(address, bytes((on,)), text, room=int(on))
        if not on and len(self._queue) > 2 * ORDERS_PER_CYCLE:  # nor does it wait behind a long queue
            self._queue.insert(1, Write(address, b"\0", text))
        return order

    def load(self, address: int, data: bytes, text: str = "", room: int = 1) -> Write:
        self.check_room(room)
        return self._enqueue(Write(address, data, text or f"{data.hex().upper()} at {address:04X}"))

    def check_room(self, orders: int = 1) -> None:
        if not self.online:
            raise LinkError("no contact")
        if orders and len(self._queue) + orders > MAX_WAITING:
            raise LinkError(f"{len(self._queue)} orders are already waiting")

    def _adjusted(self, channel: int, increment: int) -> int:
        counts, span = self.wanted.counts(channel), self.allowed(channel)
        return max(min(counts, span[0]), min(max(counts, span[-1]), counts + increment)) if span else counts

    def _enqueue(self, order: Write) -> Write:
        self._queue.append(order)
        self.wanted.store(order.address, order.value)
        self._listener.settings(memory.channels_at(order.address, len(order.value)))
        return order

    # The cycle.

    def cycle(self) -> Conversation:
        pool = yield from self._ask(Poll())
        if isinstance(pool, Pool):
            yield from self._take_pool(pool)
        if not self._sent:
            yield from self._send_orders()
        if self.online and (self._sent or self._is_read_due):
            yield from self._read_state()
        if self.online and self._selected != (address := self.panel_address):
            self._selected = address if (yield from self._ask(Select(address))) else None
        if self.online and (start := self.dump_address) is not None:
            block = yield from self._ask(Read(start, DUMP_WORDS))
            if isinstance(block, MemoryBlock):
                self._listener.dump(start, block.data)

    def _ask(self, command: Command) -> Generator[Command, Reply | str, Reply | None]:
        """None also if the station was given up meanwhile."""
        if self._heard is None:
            self._heard = self._clock()
        outages = self._outages
        reply = yield command
        if not isinstance(reply, str):
            self._heard, self._failures = self._clock(), 0
            return reply if outages == self._outages else None
        self._failures += 1
        self._listener.failed_exchange()
        if self._failures >= LOST_FAILURES and self._clock() - self._heard >= LOST_SECONDS:
            self._lose(reply)
        return None

    def _take_pool(self, pool: Pool) -> Conversation:
        self._life = self._life_read
        self._check_number(pool.last_setting)
        if not self.online:
            yield from self._make_contact()
        elif self._clock() - self._alive_at > LIFE_SECONDS:
            yield from self._read_state()
            if self.online and self._clock() - self._alive_at > LIFE_SECONDS:
                self._lose("no sign of life")
        if not self.online:
            return
        if self.resets not in (None, pool.resets):
            self._listener.note("was reset")
            self._selected = None
        self.resets = pool.resets
        self._pulses.append(pool.readings)
        self._until_display -= 1
        self._is_read_due |= self._until_display == 1
        if self._until_display <= 0:
            self._until_display = DISPLAY_CYCLES
            scale = len(self._pulses) * memory.WORD_PER_COUNT
            self._listener.averages([sum(words) / scale for words in zip(*self._pulses, strict=True)])
        self._listener.pool(pool)
        if pool.request is not None and pool.last_setting == self._last_setting:
            self._answer(pool.request)

    def _make_contact(self) -> Conversation:
        """An answer is not enough: the life counter must move."""
        block = yield from self._ask(Read(memory.LIFE, 1))
        if isinstance(block, MemoryBlock) and (yield from self._ask(Poll())):
            self._life, self._read_at = int.from_bytes(block.data), self._clock()
            yield from self._read_state()

    def _answer(self, request: Request) -> None:
        """The station repeats a request until its answer arrives, so only one answer may be under way."""
        if request.channel not in memory.SETTABLE or any(
            each.request for each in (*self._queue, *self._sent)
        ):
            return
        if not request.press:
            self.awaited |= {request.channel}
        text = f"button: {self._channels[request.channel].name} {request.increment:+}"
        text += "" if self.allowed(request.channel) else " refused: it is locked out"
        data = memory.to_bytes(request.channel, self._adjusted(request.channel, request.increment))
        self._enqueue(Write(memory.channel_address(request.channel), data, text, request))

    def _send_orders(self) -> Conversation:
        for _ in range(ORDERS_PER_CYCLE):
            if self._last_setting is None or not self._queue:
                return
            order, number = self._queue[0], following(self._last_setting)
            press = order.request.press if order.request else 0
            ack = yield from self._ask(Set(number, order.address, order.value, press))
            if not isinstance(ack, Ack):
                return
            if ack.last_setting == self._last_setting:  # it has not even counted the order
                self._is_read_due = True
                order.attempts += 1
                if order.attempts >= MAX_TRIES:
                    self._lose("it takes no settings")
                return
            self._check_number(ack.last_setting)

    def _check_number(self, number: int) -> None:
        """The station is one ahead once it has taken the first order of the queue."""
        if self._last_setting is None or self._last_setting == number:
            return
        if self._queue and number == following(self._last_setting):
            self._last_setting = number
            self._sent.append(self._queue.popleft())
        else:
            self._listener.note("has started from power-on")
            self.resets = None
            self.start_over("the station started from power-on")

    def _read_state(self) -> Conversation:
        """Adopt what the cards hold, so that neither our start nor the station's moves an output."""
        words: dict[int, bytes] = {}
        for address in dict.fromkeys(each.address for each in self._sent if each.address in memory.RAM):
            if not isinstance(block := (yield from self._ask(Read(address, 1))), MemoryBlock):
                return
            words[address] = block.data
        block = yield from self._ask(Read(memory.OUTPUTS.start, memory.STATE_WORDS))
        if not isinstance(block, MemoryBlock):
            return
        number, awaited, life = _STATE_END.unpack(block.data[-_STATE_END.size :])
        was_online, read_back = self.online, len(self._sent)
        self._check_number(number)
        if was_online and (not self.online or len(self._sent) > read_back):
            return
        if life == self._life != memory.NO_LIFE:
            self._lose(HANGS)
            return
        if self._life is not None:
            self._alive_at = self._read_at
        self._life, self._life_read, self._read_at, self._is_read_due = None, life, self._clock(), False
        self._last_setting = number
        cleared = frozenset(each for each in memory.SETTABLE if awaited >> each & 1)
        self._adopt(Outputs(block.data), cleared, words)
        if not was_online:
            is_blank = cleared and not self._has_record
            self._listener.note(
                "was reset, and no settings were saved: it gets zeros" if is_blank else "settings adopted"
            )
            self._has_record = True
            self._listener.settings(memory.SETTABLE)

    def _adopt(self, held: Outputs, awaited: frozenset[int], words: Mapping[int, bytes]) -> None:
        """Judge the orders that were sent by what the cards hold, and by the `words` of RAM."""
        sent, self._sent = self._sent, []
        cleared = {memory.channel_address(channel) for channel in awaited}
        meant = Outputs(bytes(held))
        for order in sent:
            meant.store(order.address, order.value)
            order.attempts += 1

        def is_held(address: int, value: bytes) -> bool:
            if address in words:
                return words[address].startswith(value)
            return address not in cleared and held.at(address, len(value)) == meant.at(address, len(value))

        taken = {order.address: is_held(order.address, order.value) for order in sent}
        # A reset may have wiped an order out. Each is absolute, so it can be given again.
        tries = {order.address: order.attempts for order in sent}
        again = [each for each in sent if each.address in cleared and tries[each.address] < MAX_TRIES]
        self._queue.extendleft(reversed(again))
        self._hold(held, awaited)
        for order in sent:
            if order not in again:
                self._judge(order, taken[order.address])

    def _hold(self, held: Outputs, awaited: frozenset[int]) -> None:
        for channel in awaited:
            held.set_counts(channel, self.recorded.counts(channel))
        wanted = Outputs(bytes(held))
        for order in self._queue:
            wanted.store(order.address, order.value)
        changed = {
            *(awaited ^ self.awaited),
            *held.differences(self.recorded),
            *wanted.differences(self.wanted),
        }
        if bytes(held) != bytes(self.recorded):
            self._listener.record(bytes(held))
        self.recorded, self.wanted, self.awaited = held, wanted, awaited
        self._listener.settings(sorted(changed))

    def _judge(self, order: Write, is_taken: bool) -> None:
        if order.request is None and is_taken:
            order.confirm()
        elif order.request is None:
            self._fail(order, Outcome.REFUSED, NOT_TAKEN)
        elif is_taken and order.request.press:
            self._listener.note(order.text)
        elif is_taken and order.request.channel == min(memory.SETTABLE):
            self._listener.note("settings restored")

    def _fail(self, order: Write, outcome: Outcome, reason: str) -> None:
        if order.is_open:
            self._listener.note(f"{order.text} {outcome.value}: {reason}")
            order.end(outcome, reason)

    def _lose(self, reason: str) -> None:
        self.start_over(reason)
        self._listener.lost(reason)

    def start_over(self, reason: str) -> None:
        """Drop what waits. An order must not take effect long after it was given."""
        dropped = [each for each in (*self._sent, *self._queue) if each.is_open]
        self._queue, self._sent = deque(), []
        self._last_setting = self._selected = self._life = self._life_read = None
        self._outages += 1
        self._pulses.clear()
        self._until_display = 0
        self.wanted = Outputs(bytes(self.recorded))
        if dropped:
            self._listener.note(f"orders not confirmed: {len(dropped)}, from {dropped[0].text}: {reason}")
            self._listener.settings(memory.SETTABLE)
        for order in dropped:
            order.lose(reason)
