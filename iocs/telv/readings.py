"""Whether the gauges' readings are evidence of a good vacuum. No I/O, no clock."""

from collections.abc import Collection, Sequence
from typing import Final

STUCK_READINGS: Final = 25  # 5 s
_NOISY_READINGS: Final = 5
_JITTER_TURNS: Final = 3
_RAILS: Final = (0, 0xFFFF)


def is_unused(word: int, high: int, low: int) -> bool:
    """Of a channel without PVs: its window is wide open, or admits the 0 V of an input without a gauge."""
    return low == 0 and (word == 0 or high == _RAILS[1])


class ReadingCheck:
    """A reading is doubtful at either end of the ADC's range, where no limit can be passed, and when it sticks.

    An ADC that sticks also blinds the chassis's comparator. It shows as a reading that does not move by one
    count, in a chassis that has been seen to have noise. There, a reading is no evidence until it has moved.
    """

    def __init__(self, channels: int, has_jitter: bool = False) -> None:
        self.doubts = [""] * channels
        self.has_jitter = has_jitter  # a reading has gone up and down, as no leak makes it: worth saving
        self.is_waiting = False  # for a reading to move for the first time
        self._last: Sequence[int] | None = None
        self._streaks = [0] * channels  # of readings: positive while they change, negative while they do not
        self._steps = [0] * channels  # the last change, or 0 before the first
        self._turns = [0] * channels  # changes of direction in this streak
        self._has_noise = has_jitter

    def take(self, words: Sequence[int], unused: Collection[int] = ()) -> None:
        for channel, (word, last) in enumerate(zip(words, self._last or words, strict=True)):
            self._follow(channel, word - last)
        self._last, self.is_waiting = words, False
        for channel, word in enumerate(words):
            has_moved = self._steps[channel] != 0
            patience = STUCK_READINGS if has_moved else _NOISY_READINGS
            is_stuck = self._has_noise and -self._streaks[channel] >= patience
            doubt = "out of range" if word in _RAILS else "stuck" if is_stuck else ""
            self.doubts[channel] = "" if channel in unused else doubt
            self.is_waiting |= self._has_noise and not has_moved and channel not in unused

    def _follow(self, channel: int, step: int) -> None:
        streak = self._streaks[channel]
        self._streaks[channel] = max(streak, 0) + 1 if step else min(streak, 0) - 1
        self._turns[channel] = self._turns[channel] + (step * self._steps[channel] < 0) if step else 0
        self._steps[channel] = step or self._steps[channel]
        self._has_noise |= self._streaks[channel] >= _NOISY_READINGS
        self.has_jitter |= self._has_noise and self._turns[channel] >= _JITTER_TURNS

    @property
    def doubt(self) -> str:
        return next((f"VAC{number} is {doubt}" for number, doubt in enumerate(self.doubts, 1) if doubt), "")
