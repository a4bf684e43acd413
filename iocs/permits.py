"""Permits: PVs of other systems, each of which must be connected, valid and not 0 for something to be on."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import Annotated, Final

from pydantic import Field

from drivers.timing import ticks
from iocs.declare import add_text
from iocs.meaning import interlock
from records import Bi, Group, Ioc, Severity
from records.ca import PV, ChannelError, Client, Reading
from records.core import clock

START_SECONDS: Final = (
    3.0  # for the PVs to connect. Hardware stays on through a restart, and is not dropped for it.
)
CHECK_SECONDS: Final = 0.5
ANSWER_SECONDS: Final = 2.0  # Channel Access itself takes half a minute to notice a server that hangs
_UNSEEN: Final = "is not connected"

# The key `permits` of a table of the facility file.
PermitNames = Annotated[tuple[Annotated[str, Field(pattern=r"^[!-~]{1,100}$")], ...], Field(max_length=64)]


class Permits:
    """Adds PERMIT and PERMIT_MSG, if there are any `names`. `on_loss` gets the reason, however short the loss is."""

    def __init__(self, ioc: Ioc, pvs: Group, names: Sequence[str], on_loss: Callable[[str], object]) -> None:
        self._faults = dict.fromkeys(names, _UNSEEN)
        self._seen: set[str] = set()
        self._on_loss = on_loss
        self._excused_until = math.inf
        if names:
            states = ("Missing", "Permitted")
            self._permit = interlock(
                pvs.add(
                    Bi, "PERMIT", "All permits are there", states=states, ZSV="MAJOR", archive=True, VAL=0
                )
            )
            self._text = add_text(pvs, "PERMIT_MSG", "Which permits are missing", 1024)
            ioc.service(partial(self._watching, ioc))

    @property
    def missing(self) -> str:
        """Why nothing may be switched on, with the permit's name. It is empty while all are there."""
        return next((f"the permit {name} {fault}" for name, fault in self._faults.items() if fault), "")

    @property
    def lost(self) -> str:
        """Why whatever is on must go off: as `missing`, but for permits that are still connecting after a start."""
        excused = clock.monotonic() < self._excused_until
        faults = ((name, fault) for name, fault in self._faults.items() if name in self._seen or not excused)
        return next((f"the permit {name} {fault}" for name, fault in faults if fault), "")

    @contextlib.asynccontextmanager
    async def _watching(self, ioc: Ioc) -> AsyncIterator[None]:
        self._excused_until = clock.monotonic() + START_SECONDS
        self._show()
        async with Client() as client:
            tasks = [ioc.spawn(self._follow(client, name)) for name in self._faults]
            ioc.defer(self._end_start, START_SECONDS)
            try:
                yield
            finally:
                self._on_loss = lambda reason: None  # the IOC stops, and the hardware stays as it is
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    def _end_start(self) -> None:
        self._excused_until = -math.inf
        if self._seen != self._faults.keys():
            self._on_loss(self.lost)

    async def _follow(self, client: Client, name: str) -> None:
        def on_rights(pv: PV) -> None:
            if not pv.readable:
                self._judge(name, "cannot be read" if pv.connected else _UNSEEN)

        pv = client.pv(name, on_rights=on_rights)
        pv.subscribe(lambda reading: self._judge(name, _fault_of(reading)))
        async for _ in ticks(CHECK_SECONDS):
            if pv.readable:
                try:
                    await self._check(pv)
                except ChannelError:
                    self._judge(name, "does not answer" if pv.connected else _UNSEEN)

    async def _check(self, pv: PV) -> None:
        """A deadband can hide a change, and a server that answers again sends no event if its value is as it was.

        Only an event gives a permit back: the answer to a get may be older than the latest event.
        """
        if fault := _fault_of(await pv.get(timeout=ANSWER_SECONDS)):
            self._judge(pv.name, fault)
        elif self._faults[pv.name]:
            subscription = pv.subscribe(lambda reading: self._judge(pv.name, _fault_of(reading)))
            try:
                await pv.get(timeout=ANSWER_SECONDS)
            finally:
                subscription.close()

    def _judge(self, name: str, fault: str) -> None:
        is_first, before = name not in self._seen, self._faults[name]
        self._seen.add(name)
        self._faults[name] = fault
        if fault != before:
            self._show()
        if fault and (is_first or not before):
            self._on_loss(f"the permit {name} {fault}")

    def _show(self) -> None:
        self._permit.set(not self.missing)
        self._text.set("\n".join(f"{name} {fault}" for name, fault in self._faults.items() if fault))


def _fault_of(reading: Reading) -> str:
    if reading.severity >= Severity.INVALID:
        return "is INVALID"
    if not isinstance(reading.value, int | float) or not math.isfinite(reading.value):
        return "is not a number"
    return "" if reading.value else "is 0"
