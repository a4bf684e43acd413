"""Whether the gauges' readings are evidence of a good vacuum. No I/O, no clock."""

from collections.abc import Sequence
from typing import Final

STUCK_READINGS: Final = 25  # 5 s
_NOISY_READINGS: Final = 5
_RAILS: Final = (0, 0xFFFF)


class ReadingCheck:
    """A reading is doubtful at either end of the ADC's range, where no limit can be passed, and when it sticks.

    An ADC that sticks also blinds the chassis's comparator. It shows as a reading that does not move by one
    count, in a chassis that has been seen to have noise.
    """

    def __init__(self, channels: int) -> None:
        self.doubts = [""] * channels
        self._last: Sequence[int | None] = [None] * channels
        self._streaks = [0] * channels  # of readings: positive while they change, negative while they do not
        self._has_noise = False

    def take(self, words: Sequence[int]) -> None:
        for channel, (word, last) in enumerate(zip(words, self._last, strict=True)):
            streak = self._streaks[channel]
            streak = self._streaks[channel] = min(streak, 0) - 1 if word == last else max(streak, 0) + 1
            self._has_noise |= streak > _NOISY_READINGS
            is_stuck = self._has_noise and -streak >= STUCK_READINGS
            self.doubts[channel] = "out of range" if word in _RAILS else "stuck" if is_stuck else ""
        self._last = words

    @property
    def doubt(self) -> str:
        return next((f"VAC{number} is {doubt}" for number, doubt in enumerate(self.doubts, 1) if doubt), "")
