"""The words last written to RIO slaves, which cannot be asked for them."""

from typing import Any, Final

from drivers.optvme.boards import Register
from iocs.optvme.config import OptVmeConfig
from iocs.subsystem_ioc import SubsystemIoc

_BOARD: Final = "board."

Words = dict[str, dict[str, list[int]]]  # by board and register


class Shadow:
    """An output has one word, or two while nobody knows whether the second has replaced the first."""

    def __init__(self, ioc: SubsystemIoc, config: OptVmeConfig) -> None:
        wiring = {_BOARD + name: config.place_of(name) for name in config.boards}
        self._file = ioc.state_file("rio-outputs", wiring)
        self._words = {key: words for key, words in self._file.load(_parse).items() if key in wiring}
        if self._words:  # a file of the first release is tied to its wiring from now on
            self._file.save(self._words)

    def words(self, board: str, register: int) -> list[int]:
        power_on = 0x8000 if register < Register.DO else 0
        return self._words.get(_BOARD + board, {}).get(hex(register), [power_on])

    def was_written(self, board: str, register: int) -> bool:
        return hex(register) in self._words.get(_BOARD + board, {})

    def note(self, board: str, register: int, *words: int) -> None:
        self._words.setdefault(_BOARD + board, {})[hex(register)] = list(dict.fromkeys(words))
        self._file.save(self._words)


def _parse(saved: dict[str, Any]) -> Words:
    boards: Words = {key: dict(words.items()) for key, words in saved.items() if key != "words"}
    for key, word in saved.get("words", {}).items():  # as the first release wrote them
        board, register = key.split(".")
        boards.setdefault(_BOARD + board, {})[register] = [word]
    for words in (words for registers in boards.values() for words in registers.values()):
        if not (0 < len(words) < 3 and all(type(word) is int and 0 <= word <= 0xFFFF for word in words)):
            raise ValueError(f"expected 16-bit words, found {words}")
    return boards
