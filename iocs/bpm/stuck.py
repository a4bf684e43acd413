"""The words at which detectors are stuck. At a low rate, a restarted IOC would take minutes to find them again."""

from collections.abc import Mapping, Sequence
from typing import Any, Final

from iocs.subsystem_ioc import SubsystemIoc

_BPM: Final = "bpm."
_SOUND: Final = [0, 0, 0, 0]


class StuckWords:
    """Four words for each BPM, with 0 for a detector that is not stuck."""

    def __init__(self, ioc: SubsystemIoc, wiring: Mapping[str, object]) -> None:
        self._file = ioc.state_file("stuck", {_BPM + bpm: place for bpm, place in wiring.items()})
        self._words = self._file.load(_parse)

    def of(self, bpms: Sequence[str]) -> list[list[int]]:
        return [self._words.get(_BPM + bpm, _SOUND) for bpm in bpms]

    def note(self, bpms: Sequence[str], words: Sequence[list[int]]) -> None:
        merged = self._words | {_BPM + bpm: each for bpm, each in zip(bpms, words, strict=True)}
        self._words = {key: each for key, each in merged.items() if any(each)}
        self._file.save(self._words)


def _parse(saved: dict[str, Any]) -> dict[str, list[int]]:
    for words in saved.values():
        if len(words) != len(_SOUND) or not all(type(word) is int and 0 <= word <= 0xFFFF for word in words):
            raise ValueError(f"expected four 16-bit words, found {words}")
    return saved
