"""The clocks that records and IOCs read. Call them as `clock.monotonic()`, so that a test can replace them."""

import contextlib
import time as _time
from collections.abc import Callable, Iterator

monotonic: Callable[[], float] = _time.monotonic  # the same as the event loop's time
time_ns: Callable[[], int] = _time.time_ns


def time() -> float:
    """POSIX seconds."""
    return time_ns() / 1e9


@contextlib.contextmanager
def following(source: Callable[[], float], posix_offset: int) -> Iterator[None]:
    """Have both clocks read `source`, in the whole process. POSIX time is `posix_offset` seconds ahead of it."""
    global monotonic, time_ns
    before = monotonic, time_ns
    monotonic, time_ns = source, lambda: posix_offset * 1_000_000_000 + round(source() * 1e9)
    try:
        yield
    finally:
        monotonic, time_ns = before
