"""The conversation with one chassis: what to ask next, and what each answer means. No I/O, no clock."""

from collections.abc import Sequence
from typing import Final, Protocol

from drivers.cec.protocol import (
    CHANNELS,
    LIFE_ELEMENT,
    LIFE_SECONDS,
    RESET_LATCHES,
    ErrorCode,
    Message,
    Trip,
    TypeCode,
    to_volts,
    to_word,
)
from iocs.orders import Order, OrderQueue, Outcome
from iocs.telv.readings import is_unused

CYCLE_SECONDS: Final = 1 / 15
REPLY_TIMEOUT: Final = 0.2
PAUSE_SECONDS: Final = 2.0  # after a limit is sent, while the chassis writes its flash
ATTEMPTS: Final = 3
# Without a status reply for this long, pauses aside, the chassis is lost. It is longer than the 0.7 s of
# silence that another computer's setting causes.
LOST_SECONDS: Final = 1.5
HUNG: Final = "its life counter stands still"
HELD_UP: Final = "the IOC was held up"

_RESET: Final = "reset"  # the subject of a reset. That of a limit is its element.
_MARGIN: Final = to_word(0.05)  # a gauge this near a limit may well trip again at once
_LIFE_WRAPS: Final = 0xF000  # from here on, a life counter that falls has only run over
_RECENT_SECONDS: Final = 2 * CYCLE_SECONDS  # of which the life counter may give no account
_SERIES: Final = (TypeCode.READINGS, TypeCode.LIMITS, TypeCode.STATUS)


class Listener(Protocol):
    """What the logic of one chassis reports to its records."""

    def readings(self, words: Sequence[int]) -> None: ...
    def limit(self, element: int, word: int) -> None:
        """What the chassis holds, from a reply or an echo."""

    def adopted(self, element: int, word: int) -> None:
        """The setpoint must take this value without sending it."""

    def status(self, words: Sequence[int]) -> None: ...
    def paused(self, seconds: float) -> None: ...
    def lost(self, reason: str) -> None: ...
    def failed_exchange(self) -> None: ...
    def note(self, text: str) -> None: ...


def limit_name(element: int) -> str:
    return f"VAC{element // 2 + 1} {('HI', 'LO')[element % 2]}"


def combined_status(words: Sequence[int]) -> int:
    """Three bits for each channel, channel 1 lowest."""
    return sum((word & 0b111) << 3 * channel for channel, word in enumerate(words))


def permits_beam(words: Sequence[int]) -> bool:
    return not any(word & (Trip.HI | Trip.LO) for word in words)


def _latched(words: Sequence[int]) -> set[tuple[int, Trip]]:
    return {
        (channel, side) for channel, word in enumerate(words) for side in (Trip.HI, Trip.LO) if word & side
    }


class Interlock:
    """Call `next_request` once a cycle, and answer each request with `replied` or `failed`.

    An order is confirmed by the limits or the status that the chassis gives afterwards, and never by its echo.
    """

    def __init__(self, channels: int, listener: Listener) -> None:
        self._channels = channels  # those with PVs. All are read, because any drops the chassis's output.
        self._listener = listener
        self.enabled = True
        self.standard: list[int] | None = None  # the limits in the chassis; None until adopted
        self.is_alive = False  # the life counter has moved since contact was made, or the chassis has none
        self._orders: OrderQueue[Message] = OrderQueue(listener.note)
        self._series: dict[int, tuple[int, ...]] = {}
        self._active: Message | None = None
        self._is_outdated = False  # the active request is from before a loss
        self._sent: Order[Message] | None = None  # the order whose message is active
        self._judged: list[Order[Message]] = []  # the orders that are older than the active request
        self._failures: dict[Order[Message], str] = {}  # why each one's last attempt got no echo
        self._latches: set[tuple[int, Trip]] = set()
        self._must_clear: set[tuple[int, Trip]] = set()  # their gauges were inside when the reset went
        self._has_life_counter: bool | None = None
        self._life: int | None = None
        self._life_read_at = self._life_gap = 0.0  # the gap is the time that it has not counted
        self._quiet_until = 0.0
        self._deadline: float | None = None
        self._last_cycle = 0.0

    # What users ask for.

    def set_enabled(self, enabled: bool) -> None:
        if enabled != self.enabled:
            self.enabled = enabled
            self._listener.note("enabled" if enabled else "disabled")
            self.start_over("disabled")
            self.abandon_request()

    def set_limit(self, element: int, word: int) -> Order[Message]:
        text = f"{limit_name(element)} {to_volts(word):.3f} V"
        return self._submit(element, Message(TypeCode.SET_LIMITS, element, 1, (word,)), text)

    def reset(self) -> Order[Message]:
        """It goes ahead of waiting limits, and is for the trips that are shown now."""
        return self._submit(_RESET, Message(TypeCode.CONTROL, 0, 1, (RESET_LATCHES,)), "reset")

    def _submit(self, subject: int | str, message: Message, text: str) -> Order[Message]:
        if self.standard is None:
            return self._orders.refused(
                text, message, "no contact" if self.enabled else "disabled", Outcome.LOST
            )
        return self._orders.submit(subject, message, text, urgent=subject == _RESET)

    # The cycle.

    def next_request(self, now: float) -> Message | None:
        held_up, self._last_cycle = now - self._last_cycle > LOST_SECONDS, now
        if held_up and self.standard is not None:  # what is shown is stale, and a new status is cycles away
            self._lose(HELD_UP)
        if not self.enabled or self._active is not None or now < self._quiet_until:
            return None
        if self._deadline is None:
            self._deadline = now + LOST_SECONDS
        if len(self._series) == len(_SERIES):
            order = next(filter(self._is_due, self._orders), None)
            if order is not None and order.subject == _RESET:
                self._must_clear = {latch for latch in self._latches if self._is_inside(latch[0])}
            self._series = {}
            if order is not None:
                order.attempts += 1
                self._sent, self._active = order, order.value
                return self._active
        code = _SERIES[len(self._series)]
        status_words = CHANNELS + (self._has_life_counter is not False)
        self._active = Message(code, 0, (CHANNELS, 2 * CHANNELS, status_words)[code])
        self._judged, self._is_outdated = list(self._orders), False
        return self._active

    def _is_due(self, order: Order[Message]) -> bool:
        """A limit that the chassis seems to hold waits for the next reading of it, and spares the flash."""
        if order.subject == _RESET:
            return bool(self._latches) and (not order.attempts or order in self._failures)
        if (
            self._life_gap > _RECENT_SECONDS
        ):  # it may have hung since long before, and a pause would hide that
            return False
        return self.standard is not None and self.standard[order.value.first] != order.value.words[0]

    def _is_inside(self, channel: int) -> bool:
        high, low = self._series[TypeCode.LIMITS][2 * channel : 2 * channel + 2]
        return low + _MARGIN <= self._series[TypeCode.READINGS][channel] <= high - _MARGIN

    def abandon_request(self) -> None:
        """No answer to the active request will be reported."""
        self._active = self._sent = self._deadline = None

    def replied(self, reply: Message, now: float) -> None:
        active, sent, self._active, self._sent = self._active, self._sent, None, None
        if sent is not None:
            self._listener.note(f"{sent.text} sent")
            self._failures.pop(sent, None)
            self._pause_after(sent, now)
        elif active is None or self._is_outdated:
            return
        elif reply.type_code == TypeCode.STATUS and not self._shows_life(reply.words, now):
            self._series = {}
            if self.standard is None or (self._deadline is not None and now >= self._deadline):
                self._lose(HUNG)
        else:
            self._series[reply.type_code] = reply.words
            if self.standard is not None:
                self._publish(reply.type_code, reply.words, now)
            elif len(self._series) == len(_SERIES):  # after an outage, only a whole series counts
                for code, words in self._series.items():
                    self._publish(code, words, now)

    def failed(self, reason: str, now: float, code: int = ErrorCode.NONE) -> None:
        """`code` is the chassis's error code, if it answered with one."""
        active, sent, self._active, self._sent = self._active, self._sent, None, None
        if active is None:
            return
        if (
            active.type_code == TypeCode.STATUS
            and code == ErrorCode.BAD_RANGE
            and self._has_life_counter is None
        ):
            self._has_life_counter = False
            self._listener.note("the chassis has no life counter")
            return
        self._listener.failed_exchange()
        if sent is not None:  # only the echo may have been lost: the next series shows
            self._listener.note(f"{sent.text}: {reason}")
            self._failures = {order: why for order, why in self._failures.items() if order.is_open} | {
                sent: reason
            }
            self._pause_after(sent, now)
        elif self._deadline is not None and now >= self._deadline:
            self._lose(reason)
        elif self.standard is not None:
            self._listener.note(f"{TypeCode(active.type_code).name.lower()}: {reason}")

    def _shows_life(self, words: tuple[int, ...], now: float) -> bool:
        if len(words) <= LIFE_ELEMENT:
            self.is_alive = True
            return True
        counted = ((words[LIFE_ELEMENT] - (self._life or 0)) & 0xFFFF) * LIFE_SECONDS
        self._life_gap, self._life_read_at = now - self._life_read_at - max(counted, _RECENT_SECONDS), now
        before, self._life, self._has_life_counter = self._life, words[LIFE_ELEMENT], True
        if before is not None and self._life < before < _LIFE_WRAPS:  # whatever has latched since is new
            self._orders.cancel(_RESET, "the chassis has restarted since")
        if before != self._life and self.standard is not None:
            self.is_alive = True
        return before != self._life

    def unused_channels(self) -> list[int]:
        """Those without PVs that, by their limits, protect nothing."""
        readings, limits = self._series[TypeCode.READINGS], self.standard or self._series[TypeCode.LIMITS]
        return [
            channel
            for channel in range(self._channels, CHANNELS)
            if is_unused(readings[channel], *limits[2 * channel : 2 * channel + 2])
        ]

    def _publish(self, code: int, words: tuple[int, ...], now: float) -> None:
        if code == TypeCode.READINGS:
            self._listener.readings(words)
        elif code == TypeCode.LIMITS:
            self._compare_limits(words)
        else:
            self._deadline = now + LOST_SECONDS
            self._listener.status(words[:CHANNELS])
            self._compare_latches(_latched(words[:CHANNELS]))

    def _compare_limits(self, words: tuple[int, ...]) -> None:
        before, self.standard = self.standard, list(words)
        if before is None:
            self._listener.note("limits adopted from the chassis")
        for element, word in enumerate(words[: 2 * self._channels]):
            self._listener.limit(element, word)
            if (order := self._orders.get(element)) is not None:
                self._judge_limit(order, word)
            elif before is not None and word != before[element]:
                self._listener.note(f"{limit_name(element)} {to_volts(word):.3f} V adopted")
            is_news = before is None or word != before[element] or (order is not None and not order.is_open)
            if is_news and self._orders.get(element) is None:
                self._listener.adopted(element, word)

    def _judge_limit(self, order: Order[Message], word: int) -> None:
        if order not in self._judged:
            return
        if word == order.value.words[0]:
            order.confirm()
        elif order.attempts >= ATTEMPTS:
            order.refuse(self._failures.get(order, "the chassis did not take it"))

    def _compare_latches(self, latches: set[tuple[int, Trip]]) -> None:
        before, self._latches = self._latches, latches
        if (order := self._orders.get(_RESET)) is None:
            return
        if new := sorted(latches - before):
            self._orders.cancel(_RESET, f"VAC{new[0][0] + 1} has tripped since")
        elif order not in self._judged:
            return
        elif not latches or (order.attempts and latches < before):
            self._confirm_reset(order)
        elif order.attempts and order not in self._failures:  # a repeat would wipe a trip that is new
            if any(self._is_inside(channel) for channel, _ in latches & self._must_clear):
                order.refuse("the latches did not clear")
            else:
                self._confirm_reset(order)
        elif order.attempts >= ATTEMPTS:
            order.lose(self._failures[order])

    def _confirm_reset(self, order: Order[Message]) -> None:
        """A gauge that is still outside latches again at once. The put succeeds, as drills expect of it."""
        if names := sorted(f"VAC{channel + 1} {side.name}" for channel, side in self._latches):
            self._listener.note(f"reset did not clear {', '.join(names)}: the fault is still there")
        order.confirm()

    def _pause_after(self, order: Order[Message], now: float) -> None:
        if order.subject != _RESET:
            self._quiet_until = now + PAUSE_SECONDS
            self._deadline = self._quiet_until + LOST_SECONDS
            self._listener.paused(PAUSE_SECONDS)

    def _lose(self, reason: str) -> None:
        self.start_over(reason)
        self._listener.lost(reason)

    def start_over(self, reason: str) -> None:
        """Forget the limits and end all orders: the chassis may have been changed by the time it is back."""
        self._series, self.standard, self.is_alive = {}, None, False
        self._is_outdated = True
        self._orders.lose_all(reason)
