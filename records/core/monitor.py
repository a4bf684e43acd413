"""The record's view of a subscription."""

from collections.abc import Callable
from typing import Any

Pack = Callable[[int, int, int, int, Any], bytes]


class Monitor:
    """Told of each event of one field that matches `mask`.

    Most subscriptions want a scalar VAL with its alarm and timestamp. For those the server sets `out`,
    and the record itself appends `header` and `pack(status, severity, seconds, nanoseconds, value)` to
    that buffer, calling `wake` first if it is empty. While `out` is None the record calls `notify`.
    """

    __slots__ = ("header", "mask", "out", "pack")

    header: bytes
    pack: Pack

    def __init__(self, mask: int) -> None:
        self.mask = mask
        self.out: bytearray | None = None

    def notify(self, events: int) -> None:
        raise NotImplementedError

    def wake(self) -> None:
        raise NotImplementedError


class CallbackMonitor(Monitor):
    """Calls a function in the middle of processing: it must be quick and must not raise."""

    __slots__ = ("_callback",)

    def __init__(self, mask: int, callback: Callable[[], None]) -> None:
        super().__init__(mask)
        self._callback = callback

    def notify(self, events: int) -> None:
        self._callback()
