"""Who may do what with a channel, in terms that every protocol shares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, Protocol

from records.core.channel import Channel

CAN_READ: Final = 1
CAN_WRITE: Final = 2


@dataclass(slots=True)
class ClientIdentity:
    """Who is at the other end of a connection. The user and host names are the client's own word."""

    address: str
    port: int
    user: str = ""
    host: str = ""

    def __str__(self) -> str:
        return f"{self.user!r} at {self.address}:{self.port}"


Access = Callable[[Channel, ClientIdentity], int]  # gives CAN_READ, CAN_WRITE, both or neither
PutObserver = Callable[[ClientIdentity, Channel, Any], None]


class Server(Protocol):
    """What access security and the put log need of a server, whichever protocol it speaks."""

    access: Access | None
    put_observers: list[PutObserver]  # called just before each put that is allowed

    def refresh_rights(self) -> None:
        """Tell clients of any change in what `access` allows them."""
