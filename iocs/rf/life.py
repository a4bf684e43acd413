"""A crate has no life counter. The noise of its ADCs stands in for one."""

from collections.abc import Sequence
from typing import Final

_STUCK_READINGS: Final = 25  # for which a working channel never gives exactly one code


class Life:
    """Which of some ADC channels show life. None does until its code has changed."""

    def __init__(self, channels: int) -> None:
        self.words: Sequence[int] = ()  # the latest codes
        self.has_changed = [False] * channels
        self._repeats = [0] * channels

    def observe(self, words: Sequence[int]) -> None:
        for index, (new, old) in enumerate(zip(words, self.words, strict=False)):
            self.has_changed[index] |= new != old
            self._repeats[index] = self._repeats[index] + 1 if new == old else 0
        self.words = words

    def is_shown(self, index: int) -> bool:
        return self.has_changed[index] and self._repeats[index] < _STUCK_READINGS
