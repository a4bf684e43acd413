"""The supplies that were ordered on and have not been seen on. After a kill, they look like tripped ones."""

from collections.abc import Callable
from typing import Any, Final

from iocs.optvme.config import OptVmeConfig
from iocs.subsystem_ioc import SubsystemIoc

_BOARD: Final = "board."


class Starts:
    """The channels of each board. Every change is saved at once. `note` writes to the operator's log."""

    def __init__(self, ioc: SubsystemIoc, config: OptVmeConfig, note: Callable[[str], object]) -> None:
        self.note = note
        self._file = ioc.state_file(
            "starts", {_BOARD + name: config.place_of(name) for name in config.boards}
        )
        self._channels = self._file.load(_parse)

    def has(self, board: str, channel: int) -> bool:
        return channel in self._channels.get(_BOARD + board, ())

    def add(self, board: str, channel: int) -> None:
        if not self.has(board, channel):
            self._channels.setdefault(_BOARD + board, set()).add(channel)
            self._save()

    def remove(self, board: str, channel: int) -> None:
        self._channels[_BOARD + board].remove(channel)
        self._save()

    def _save(self) -> None:
        self._file.save({key: sorted(channels) for key, channels in self._channels.items() if channels})


def _parse(saved: dict[str, Any]) -> dict[str, set[int]]:
    if not all(type(channel) is int for channels in saved.values() for channel in channels):
        raise ValueError("expected a list of channels for each board")
    return {key: set(channels) for key, channels in saved.items()}
