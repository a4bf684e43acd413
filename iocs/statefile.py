"""What an IOC must still know after a restart, apart from its autosaved fields."""

from typing import Any, Protocol


class StateFile(Protocol):
    def load(self) -> dict[str, Any]:
        """What was last saved, or nothing."""

    def save(self, content: dict[str, Any]) -> None:
        """All or nothing, and done on return. Raises OSError."""
