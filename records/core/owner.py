"""What a record may ask of the database that holds it. `records.database.Database` provides all of it."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from records.core.channel import Channel
    from records.core.common import Stamp
    from records.core.fields import Field
    from records.core.menus import Menu
    from records.core.record import Record
    from records.core.scan import Scanner


class RecordOwner(Protocol):
    """The type of `record.db`."""

    log: logging.Logger
    scanner: Scanner
    initialized: bool
    running: bool
    depth: int
    functions: dict[str, Callable[..., Any]]
    breaktables: dict[str, list[tuple[float, float]]]

    def __getitem__(self, name: str) -> Record: ...

    def channel(self, name: str) -> Channel | None: ...

    def configure(self, record: Record, name: str, value: Any) -> None: ...

    def device_names(self, record: Record) -> Menu: ...

    def relink(self, record: Record, field: Field, text: str) -> None: ...

    def defer(self, callback: Callable[[], object], delay: float = 0) -> asyncio.Handle | None: ...

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]: ...

    def post_event(self, name: str) -> None: ...

    async def put(self, name: str, value: Any) -> None: ...

    def now(self) -> Stamp: ...
