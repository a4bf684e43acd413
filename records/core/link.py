"""What every link can be asked."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final

from records.core.alarm import Severity, Status
from records.core.convert import Array, Dbf
from records.core.meta import Meta

if TYPE_CHECKING:
    from records.core.common import Stamp
    from records.core.record import Record


class Link:
    """Text that leads nowhere: an empty link, a device address, or any link before the IOC starts."""

    __slots__ = ("text",)

    constant = True
    direct = False  # reaches a record of this IOC at once
    is_time = False  # a TSEL that names a TIME field

    def __init__(self, text: str) -> None:
        self.text = text

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.text!r}>"

    def load(self, dbf: Dbf) -> Any:
        """A constant's value, or None."""
        return None

    def load_array(self, dbf: Dbf) -> Array | None:
        return None

    def load_text(self) -> str | None:
        """A constant's first string, however long."""
        return None

    def get(self, dbf: Dbf) -> Any:
        """The target's value. None from a constant, or after raising a LINK alarm."""
        return None

    def get_array(self, dbf: Dbf) -> Array | None:
        return None

    def put(self, value: Any) -> bool:
        """Write to the target. False after raising a LINK alarm."""
        return True

    def put_with_callback(self, value: Any, done: Callable[[], object]) -> bool:
        """Write, and return True if `done` will be called once the target has finished."""
        self.put(value)
        return False

    def forward(self) -> None:
        """Process the target, as a forward link."""

    def shape(self) -> tuple[Dbf, int] | None:
        """The target's type and capacity, while it is connected."""
        return None

    def stamp(self) -> Stamp | None:
        return None

    def meta(self) -> Meta | None:
        return None

    def close(self) -> None:
        """Let go of the target."""


NO_LINK: Final = Link("")


class PvLink(Link):
    """A link from a field of `owner` to a process variable."""

    __slots__ = ("field", "is_time", "owner", "severity_mode")

    constant = False

    def __init__(self, text: str, owner: Record, field: str, severity_mode: str) -> None:
        super().__init__(text)
        self.owner = owner
        self.field = field
        self.severity_mode = severity_mode
        self.is_time = False

    def fail(self) -> None:
        self.owner.alarm(Status.LINK, Severity.INVALID, f"field {self.field}")

    def inherit(self, record: Record, status: int, severity: int, message: str = "") -> None:
        """Pass an alarm along the link, as MS, MSS or MSI asks."""
        mode = self.severity_mode
        if mode == "MSS":
            record.alarm(status, severity, message)
        elif mode == "MS" or (mode == "MSI" and severity >= Severity.INVALID):
            record.alarm(Status.LINK, severity)
