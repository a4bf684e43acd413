"""Logging a fault once, however many cycles it lasts."""


class RepeatFilter:
    """Remembers the last fault of each subject, until that is cleared."""

    __slots__ = ("_faults",)

    def __init__(self) -> None:
        self._faults: dict[str, str] = {}

    def is_new(self, fault: str, subject: str = "") -> bool:
        """True unless `fault` is the one that the subject already has."""
        known, self._faults[subject] = self._faults.get(subject), fault
        return known != fault

    def clear(self, subject: str = "") -> bool:
        """The subject works again. True if it had a fault."""
        return self._faults.pop(subject, None) is not None
