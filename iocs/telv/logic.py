"""The conversation with one chassis: what to ask next, and what each answer means. No I/O, no clock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Final, Protocol

from drivers.cec.protocol import RESET_LATCHES, Message, Trip, TypeCode, to_volts

CYCLE_SECONDS: Final = 1 / 15
REPLY_TIMEOUT: Final = 0.2
PAUSE_SECONDS: Final = 2.0  # after a limit is sent, while the chassis writes its flash
ATTEMPTS: Final = 3
# Without a status reply for this long, pauses aside, the chassis is lost. It is longer than the 0.7 s of
# silence that another computer's setting causes.
LOST_SECONDS: Final = 1.5
HELD_UP: Final = "the IOC was held up"

_SERIES: Final = (TypeCode.READINGS, TypeCode.LIMITS, TypeCode.STATUS)

Done = Callable[[str | None], None]  # gets the reason for failure, or None


class Listener(Protocol):
    """What the logic of one chassis reports to its records."""

    def readings(self, words: Sequence[int]) -> None: ...
    def limit(self, element: int, word: int) -> None:
        """What the chassis holds, from a reply or an echo."""

    def adopted(self, element: int, word: int) -> None:
        """The setpoint must take this value without sending it."""

    def status(self, words: Sequence[int]) -> None: ...
    def lost(self, reason: str) -> None: ...
    def failed_exchange(self) -> None: ...
    def note(self, text: str) -> None: ...


@dataclass(eq=False)
class _Setting:
    message: Message
    text: str
    waiting: list[Done] = field(default_factory=list)
    attempts: int = 0

    def finish(self, error: str | None) -> None:
        for done in self.waiting:
            done(error)


def limit_name(element: int) -> str:
    return f"VAC{element // 2 + 1} {('HI', 'LO')[element % 2]}"


def combined_status(words: Sequence[int]) -> int:
    """Three bits for each channel, channel 1 lowest."""
    return sum((word & 0b111) << 3 * channel for channel, word in enumerate(words))


def permits_beam(words: Sequence[int]) -> bool:
    return not any(word & (Trip.HI | Trip.LO) for word in words)


class Interlock:
    """Call `next_request` once a cycle, and answer each request with `replied` or `failed`."""

    def __init__(self, channels: int, listener: Listener) -> None:
        self._channels = channels
        self._listener = listener
        self.enabled = True
        self.standard: list[int] | None = None  # the limits as we mean them; None until adopted
        self._queue: dict[tuple[int, int], _Setting] = {}  # by type code and element, oldest first
        self._resets: list[_Setting] = []  # acknowledged, but not yet seen in a status reply
        self._series: dict[int, tuple[int, ...]] = {}
        self._active: Message | _Setting | None = None
        self._quiet_until = 0.0
        self._deadline: float | None = None
        self._last_cycle = 0.0

    # What users ask for.

    def set_enabled(self, enabled: bool) -> None:
        if enabled != self.enabled:
            self.enabled = enabled
            self._listener.note("enabled" if enabled else "disabled")
            self._start_over("disabled")
            self._active = self._deadline = None

    def set_limit(self, element: int, word: int, done: Done) -> None:
        text = f"{limit_name(element)} {to_volts(word):.3f} V"
        key = (TypeCode.SET_LIMITS, element)
        if self.standard is None:
            self._refuse(text, done)
        elif word == self.standard[element] and key not in self._queue:
            done(None)  # as it is already: spare the flash, and the pause
        else:
            self.standard[element] = word
            self._enqueue(Message(TypeCode.SET_LIMITS, element, 1, (word,)), text, done)

    def reset(self, done: Done) -> None:
        if self.standard is None:
            self._refuse("reset", done)
        else:
            self._enqueue(Message(TypeCode.CONTROL, 0, 1, (RESET_LATCHES,)), "reset", done)

    def _refuse(self, text: str, done: Done) -> None:
        reason = "no contact" if self.enabled else "disabled"
        self._listener.note(f"{text} refused: {reason}")
        done(reason)

    def _enqueue(self, message: Message, text: str, done: Done) -> None:
        """A newer value takes the place of one that is still waiting."""
        key = (message.type_code, message.first)
        older = self._queue.get(key)
        inherited = older.waiting if older is not None and older is not self._active else []
        self._queue[key] = _Setting(message, text, [*inherited, done])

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
            self._series = {}
            if self._queue:
                self._active = next(iter(self._queue.values()))
                return self._active.message
        code = _SERIES[len(self._series)]
        self._active = Message(code, 0, self._channels * (2 if code is TypeCode.LIMITS else 1))
        return self._active

    def replied(self, reply: Message, now: float) -> None:
        active, self._active = self._active, None
        if isinstance(active, _Setting):
            self._acknowledged(active, now)
        elif active is not None:
            self._series[reply.type_code] = reply.words
            if self.standard is not None:
                self._publish(reply.type_code, reply.words, now)
            elif len(self._series) == len(_SERIES):  # after an outage, only a whole series counts
                for code, words in self._series.items():
                    self._publish(code, words, now)

    def failed(self, reason: str, now: float) -> None:
        active, self._active = self._active, None
        if active is None:
            return
        self._listener.failed_exchange()
        if isinstance(active, _Setting):
            self._unacknowledged(active, reason, now)
        elif self._deadline is not None and now >= self._deadline:
            self._lose(reason)
        elif self.standard is not None:
            self._listener.note(f"{TypeCode(active.type_code).name.lower()}: {reason}")

    def _publish(self, code: int, words: tuple[int, ...], now: float) -> None:
        if code == TypeCode.READINGS:
            self._listener.readings(words)
        elif code == TypeCode.LIMITS:
            self._compare_limits(words)
        else:
            self._deadline = now + LOST_SECONDS
            self._listener.status(words)
            while self._resets:
                self._resets.pop().finish(None)

    def _compare_limits(self, words: tuple[int, ...]) -> None:
        first_sight = self.standard is None
        if self.standard is None:
            self.standard = list(words)
            self._listener.note("limits adopted from the chassis")
        for element, word in enumerate(words):
            self._listener.limit(element, word)
            differs = word != self.standard[element] and (TypeCode.SET_LIMITS, element) not in self._queue
            if differs:
                self.standard[element] = word
                self._listener.note(f"{limit_name(element)} {to_volts(word):.3f} V adopted")
            if differs or first_sight:
                self._listener.adopted(element, word)

    def _acknowledged(self, setting: _Setting, now: float) -> None:
        self._dequeue(setting)
        self._listener.note(f"{setting.text} sent")
        if setting.message.type_code == TypeCode.CONTROL:
            self._resets.append(setting)
            return
        self._pause(now)
        self._listener.limit(setting.message.first, setting.message.words[0])
        setting.finish(None)

    def _unacknowledged(self, setting: _Setting, reason: str, now: float) -> None:
        """The setting stays queued, so its next attempt follows a whole series and status stays fresh."""
        if setting.message.type_code == TypeCode.SET_LIMITS:
            self._pause(now)  # only the echo may have been lost
        setting.attempts += 1
        superseded = setting not in self._queue.values()
        if setting.attempts < ATTEMPTS and not superseded:
            self._listener.note(f"{setting.text}: {reason}, retrying")
            return
        self._dequeue(setting)
        self._listener.note(f"{setting.text} failed: {reason}")
        setting.finish(reason)

    def _dequeue(self, setting: _Setting) -> None:
        self._queue = {key: other for key, other in self._queue.items() if other is not setting}

    def _pause(self, now: float) -> None:
        self._quiet_until = now + PAUSE_SECONDS
        self._deadline = self._quiet_until + LOST_SECONDS

    def _lose(self, reason: str) -> None:
        self._start_over(reason)
        self._listener.lost(reason)

    def _start_over(self, reason: str) -> None:
        """Forget the limits and drop what waits: the chassis may have been changed by the time it is back."""
        dropped = [*self._queue.values(), *self._resets]
        if isinstance(self._active, _Setting) and self._active not in dropped:
            dropped.append(self._active)
        self._queue, self._resets, self._series, self.standard = {}, [], {}, None
        for setting in dropped:
            self._listener.note(f"{setting.text} failed: {reason}")
            setting.finish(reason)
