"""The plant's time, which can run faster than the wall's."""

import time
from collections.abc import Callable


class PlantClock:
    """Slow physics reads this clock. Links and protocols keep real time, whatever the speed."""

    def __init__(self, real_time: Callable[[], float] = time.monotonic) -> None:
        self._real_time = real_time
        self._since = real_time()
        self._elapsed = 0.0
        self._speed = 1.0

    @property
    def speed(self) -> float:
        return self._speed

    def set_speed(self, speed: float) -> None:
        real = self._real_time()
        self._elapsed += (real - self._since) * self._speed
        self._since, self._speed = real, speed

    def now(self) -> float:
        """Plant seconds since the clock was made."""
        return self._elapsed + (self._real_time() - self._since) * self._speed
