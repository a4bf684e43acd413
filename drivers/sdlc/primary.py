"""The primary's half of the link to one secondary. No I/O, no clock."""

from collections import deque
from collections.abc import Callable
from enum import IntEnum
from itertools import islice
from typing import Final

from drivers.sdlc.protocol import MAX_INFO, MODULUS, Frame, Kind, information, supervisory, unnumbered

WINDOW: Final = 6  # I frames in one turn


class State(IntEnum):
    """The state of the link, as the primary sees it."""

    OPENING = 0
    OPEN = 1
    BUSY = 2  # the secondary takes no I frames, but may still send them
    CLOSING = 3
    CLOSED = 4


class Primary:
    """A turn is `poll`, `receive` for each frame heard, then `end_turn`.

    What is sent arrives once and in order, until `broken` is called with the reason: then all that waits is
    dropped, and what had been sent may or may not have arrived. A frame must never come after its turn.
    """

    def __init__(
        self, address: int, deliver: Callable[[bytes], None], broken: Callable[[str], None], retries: int
    ) -> None:
        self.address = address
        self.state = State.OPENING
        self.retransmitted = 0
        self._deliver = deliver
        self._broken = broken
        self._retries = retries
        self._queue: deque[bytes] = deque()  # not yet acknowledged, oldest first
        self._oldest = 0  # N(S) of the head of the queue
        self._sent = 0  # how many of the queue have been on the line
        self._expected = 0  # V(R)
        self._missed = 0
        self._listening = 0  # frames that this turn may still bring

    @property
    def connected(self) -> bool:
        return self.state is State.OPEN or self.state is State.BUSY

    def send(self, info: bytes) -> None:
        if not self.connected or len(info) > MAX_INFO:
            raise ValueError(f"cannot send {len(info)} bytes on a link that is {self.state.name.lower()}")
        self._queue.append(info)

    def recall(self, later: int) -> bool:
        """Take back what has `later` others behind it, unless it has been on the line."""
        index = len(self._queue) - 1 - later
        if index < self._sent:
            return False
        del self._queue[index]
        return True

    def withdraw(self) -> int:
        """Take back all that a busy secondary has declined. Returns how many: none of them arrived."""
        if self.state is not State.BUSY:
            return 0
        count, self._sent = len(self._queue), 0
        self._queue.clear()
        return count

    def restart(self, reason: str) -> None:
        if self.connected:
            self._leave(State.OPENING, reason)

    def open(self) -> None:
        if self.state in (State.CLOSING, State.CLOSED):
            self._leave(State.OPENING, "connecting")

    def close(self) -> None:
        if self.state not in (State.CLOSING, State.CLOSED):
            self._leave(State.CLOSING, "disconnected")

    def _leave(self, state: State, reason: str) -> None:
        self.state = state
        self._queue.clear()
        self._oldest = self._sent = self._expected = self._missed = self._listening = 0
        self._broken(reason)

    # A turn.

    def poll(self) -> list[Frame]:
        """The commands of this turn. Every I frame that is not yet acknowledged goes again."""
        frames = _COMMANDS[self.state](self)
        self._listening = MODULUS + 1 if frames else 0
        return frames

    def receive(self, frame: Frame) -> None:
        """Frames out of turn, and those past what a turn can hold, are ignored."""
        if self._listening <= 1:
            return
        self._listening -= 1
        if frame.last:
            self._listening = self._missed = 0
        if (transition := RESPONSES.get((self.state, frame.kind))) is not None:
            action, following = transition
            if action(self, frame) and frame.last:
                self.state = following

    def end_turn(self) -> bool:
        """Whether the turn timed out, for want of a final frame."""
        if not self._listening:
            return False
        self._listening = 0
        self._missed += 1
        if self._missed > self._retries:
            if self.state is State.CLOSING:
                self.state = State.CLOSED
            self.restart("no answer")
        return True

    # Commands.

    def _set_mode(self) -> list[Frame]:
        return [unnumbered(self.address, Kind.SNRM)]

    def _disconnect(self) -> list[Frame]:
        return [unnumbered(self.address, Kind.DISC)]

    def _ask(self) -> list[Frame]:
        return [supervisory(self.address, Kind.RR, self._expected)]

    def _transmit(self) -> list[Frame]:
        if not self._queue:
            return self._ask()
        self.retransmitted += self._sent
        self._sent = min(len(self._queue), WINDOW)
        return [
            information(self.address, self._oldest + index, self._expected, info, index == self._sent - 1)
            for index, info in enumerate(islice(self._queue, WINDOW))
        ]

    # Responses. Each says whether the table's next state applies.

    def _agree(self, frame: Frame) -> bool:
        return True

    def _acknowledge(self, frame: Frame) -> bool:
        count = (frame.nr - self._oldest) % MODULUS
        if count > self._sent:
            self.restart("it acknowledged a frame that was never sent")
            return False
        for _ in range(count):
            self._queue.popleft()
        self._oldest, self._sent = frame.nr, self._sent - count
        return True

    def _accept(self, frame: Frame) -> bool:
        if self._acknowledge(frame) and frame.ns == self._expected:
            self._expected = (self._expected + 1) % MODULUS
            self._deliver(frame.info)
        return self.connected

    def _start_over(self, frame: Frame) -> bool:
        self.restart("it was reset" if frame.kind is Kind.DM else f"it rejected a frame ({frame.info.hex()})")
        return True


_COMMANDS: Final[dict[State, Callable[[Primary], list[Frame]]]] = {
    State.OPENING: Primary._set_mode,
    State.OPEN: Primary._transmit,
    State.BUSY: Primary._ask,
    State.CLOSING: Primary._disconnect,
    State.CLOSED: lambda _: [],
}

# What to do with a response, and the state that follows if it is final. Any other response is ignored.
RESPONSES: Final[dict[tuple[State, Kind], tuple[Callable[[Primary, Frame], bool], State]]] = {
    (State.OPENING, Kind.UA): (Primary._agree, State.OPEN),
    (State.OPEN, Kind.I): (Primary._accept, State.OPEN),
    (State.OPEN, Kind.RR): (Primary._acknowledge, State.OPEN),
    (State.OPEN, Kind.RNR): (Primary._acknowledge, State.BUSY),
    (State.OPEN, Kind.DM): (Primary._start_over, State.OPENING),
    (State.OPEN, Kind.FRMR): (Primary._start_over, State.OPENING),
    (State.BUSY, Kind.I): (Primary._accept, State.OPEN),
    (State.BUSY, Kind.RR): (Primary._acknowledge, State.OPEN),
    (State.BUSY, Kind.RNR): (Primary._acknowledge, State.BUSY),
    (State.BUSY, Kind.DM): (Primary._start_over, State.OPENING),
    (State.BUSY, Kind.FRMR): (Primary._start_over, State.OPENING),
    (State.CLOSING, Kind.UA): (Primary._agree, State.CLOSED),
    (State.CLOSING, Kind.DM): (Primary._agree, State.CLOSED),
}
