"""Finding detectors that are dead, stuck or saturated, from their words alone. No PVs and no clock."""

from typing import Final

import numpy as np
from numpy.typing import NDArray

from iocs.bpm.config import Detector
from iocs.bpm.signals import VOLTS_PER_WORD

FAULTS: Final = ("", "is saturated", "reads nothing", "is far from the other three", "is stuck")
# A live detector's noise spans many steps of its ADC, so it hardly ever gives the same word so many times running.
STUCK_SHOTS: Final = 9
FROZEN_SHOTS: Final = 3  # the same for all four words of a BPM
_RAIL: Final = 0xFFFF
_WIDEST_DB: Final = 35  # between two electrodes. A beam would have to be within a quarter radius of the wall.


class DetectorCheck:
    """For the BPMs of one node."""

    def __init__(self, count: int, detector: Detector) -> None:
        self._least = detector.least_volts / VOLTS_PER_WORD
        self._widest = _WIDEST_DB * detector.volts_per_db / VOLTS_PER_WORD
        self._last = np.full((1, count, 4), -1, np.int32)
        self._repeats = np.zeros((count, 4), np.int64)
        # The word at which each detector is stuck, or 0. Only another word ends that; a shot without a reading has 0.
        self.stuck = np.zeros((count, 4), np.int32)

    def faults(self, words: NDArray[np.uint16]) -> NDArray[np.int64]:
        """An index of FAULTS by shot and BPM, for the next shots' words by shot, BPM and electrode."""
        now = words.astype(np.int32)
        low, high = now.min(axis=2), now.max(axis=2)
        shots = np.arange(len(now))[:, None, None]
        is_same = (now == np.concatenate([self._last, now[:-1]])) & (now > 0)
        repeats = shots - np.maximum.accumulate(np.where(is_same, -1 - self._repeats, shots), axis=0)
        self._last, self._repeats = now[-1:], repeats[-1]
        faults = np.zeros(low.shape, np.int64)
        is_stuck = (repeats >= STUCK_SHOTS - 1) | (repeats.min(axis=2, keepdims=True) >= FROZEN_SHOTS - 1)
        if is_stuck.any() or self.stuck.any():
            faults[self._still_stuck(now, is_stuck).any(axis=2)] = 4
        faults[high - low > self._widest] = 3
        faults[low < self._least] = 2
        faults[high == _RAIL] = 1
        return faults

    def _still_stuck(self, words: NDArray[np.int32], found: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """By shot, BPM and electrode: those that were `found` stuck, until they give another word."""
        stuck = np.empty_like(found)
        for shot, now in enumerate(words):
            kept = self.stuck * ((now == self.stuck) | (now == 0))
            self.stuck = np.where(found[shot] & (now != _RAIL), now, kept)
            stuck[shot] = self.stuck > 0
        return stuck
