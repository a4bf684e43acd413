"""A secondary station. No I/O, no clock."""

from collections import deque
from collections.abc import Callable
from enum import IntEnum
from itertools import islice
from typing import Final

from drivers.sdlc.protocol import (
    MAX_INFO,
    MODULUS,
    Frame,
    Kind,
    Rejection,
    information,
    supervisory,
    unnumbered,
)

_WINDOW: Final = MODULUS - 2  # replies in one turn; the report makes seven frames
_BUFFERS: Final = 12  # with so many replies waiting, the station is busy


class Mode(IntEnum):
    """A secondary's SDLC mode: disconnected, normal response, or frame reject."""

    DISCONNECTED = 0
    NORMAL = 1
    REJECTING = 2


class Secondary:
    """`handle` gets each I frame once and in order, and its reply is repeated until acknowledged.

    Every turn ends with a fresh `report()`. One that the next poll shows to have been lost is replaced
    rather than repeated, so that the primary never takes old data for new.
    """

    def __init__(self, address: int, handle: Callable[[bytes], bytes], report: Callable[[], bytes]) -> None:
        self.address = address
        self.busy = False
        self._handle = handle
        self._report = report
        self.reset()

    def reset(self) -> None:
        self.mode = Mode.DISCONNECTED
        self._replies: deque[bytes] = deque()  # not yet acknowledged, oldest first
        self._oldest = 0  # N(S) of the first frame that is not acknowledged
        self._sent = 0  # frames from there that have been on the line; the last of them is the report
        self._expected = 0  # V(R)
        self._may_send = True
        self._owes_ua = False
        self._rejection = b""

    def hear(self, frame: Frame) -> list[Frame]:
        """Take a command. The result is empty unless it polls this station."""
        if frame.address != self.address:
            return []
        if self.mode is Mode.NORMAL and (reason := self._reject_reason(frame)):
            counts = self._expected << 5 | (self._oldest + self._sent) % MODULUS << 1
            self.mode, self._rejection = Mode.REJECTING, bytes((frame.control, counts, reason))
        elif (transition := COMMANDS.get((self.mode, frame.kind))) is not None:
            action, following = transition
            action(self, frame)
            self.mode = following
        if not frame.last:
            return []
        if self._owes_ua:
            self._owes_ua = False
            return [unnumbered(self.address, Kind.UA)]
        return _RESPONSES[self.mode](self)

    def _reject_reason(self, frame: Frame) -> int:
        kind = frame.kind
        if (Mode.NORMAL, kind) not in COMMANDS:
            return Rejection.UNKNOWN_CONTROL
        if frame.info and kind is not Kind.I:
            return Rejection.UNKNOWN_CONTROL | Rejection.INFO_NOT_ALLOWED
        if len(frame.info) > MAX_INFO:
            return Rejection.TOO_LONG
        if kind <= Kind.RNR and (frame.nr - self._oldest) % MODULUS > self._sent:
            return Rejection.BAD_COUNT
        return 0

    def _is_busy(self) -> bool:
        return self.busy or len(self._replies) >= _BUFFERS

    # Commands.

    def _change_mode(self, frame: Frame) -> None:
        self.reset()
        self._owes_ua = True

    def _acknowledge(self, frame: Frame) -> None:
        if count := (frame.nr - self._oldest) % MODULUS:
            for _ in range(min(count, self._sent - 1)):
                self._replies.popleft()
            self._oldest, self._sent = frame.nr, self._sent - count
        self._may_send = frame.kind is not Kind.RNR

    def _accept(self, frame: Frame) -> None:
        self._acknowledge(frame)
        if frame.ns == self._expected and not self._is_busy():
            self._expected = (self._expected + 1) % MODULUS
            self._replies.append(self._handle(frame.info))

    # Responses.

    def _transmit(self) -> list[Frame]:
        address, busy = self.address, self._is_busy()
        if not self._may_send:
            return [supervisory(address, Kind.RNR if busy else Kind.RR, self._expected)]
        frames = []
        for ns, reply in enumerate(islice(self._replies, _WINDOW), self._oldest):
            frames.append(information(address, ns, self._expected, reply, False))
        frames.append(
            information(address, self._oldest + len(frames), self._expected, self._report(), not busy)
        )
        self._sent = len(frames)
        if busy:
            frames.append(supervisory(address, Kind.RNR, self._expected))
        return frames


# What to do with a sound command, and the mode that follows. Any other command changes nothing.
COMMANDS: Final[dict[tuple[Mode, Kind], tuple[Callable[[Secondary, Frame], None], Mode]]] = {
    (Mode.DISCONNECTED, Kind.SNRM): (Secondary._change_mode, Mode.NORMAL),
    (Mode.NORMAL, Kind.SNRM): (Secondary._change_mode, Mode.NORMAL),
    (Mode.NORMAL, Kind.DISC): (Secondary._change_mode, Mode.DISCONNECTED),
    (Mode.NORMAL, Kind.I): (Secondary._accept, Mode.NORMAL),
    (Mode.NORMAL, Kind.RR): (Secondary._acknowledge, Mode.NORMAL),
    (Mode.NORMAL, Kind.RNR): (Secondary._acknowledge, Mode.NORMAL),
    (Mode.REJECTING, Kind.SNRM): (Secondary._change_mode, Mode.NORMAL),
    (Mode.REJECTING, Kind.DISC): (Secondary._change_mode, Mode.DISCONNECTED),
}

_RESPONSES: Final[dict[Mode, Callable[[Secondary], list[Frame]]]] = {
    Mode.DISCONNECTED: lambda station: [unnumbered(station.address, Kind.DM)],
    Mode.NORMAL: Secondary._transmit,
    Mode.REJECTING: lambda station: [unnumbered(station.address, Kind.FRMR, station._rejection)],
}
