"""A drill's view of its PVs: their events in one order, which the steps go through once.

So a step sees a value that lasted a millisecond, even if it came while the step before was being reported.
"""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from records.ca import PV, ChannelError, Client, Reading, ValueType


class Timeline:
    """Monitors a drill's PVs, and gives their updates to the steps in order of arrival."""

    def __init__(self, client: Client, names: Sequence[str]) -> None:
        self.pvs = {name: client.pv(name, self._connection_changed) for name in names}
        self.states: dict[str, tuple[str, ...]] = dict.fromkeys(names, ())
        self.now: dict[str, Reading | None] = dict.fromkeys(names)  # as of the last event gone through
        self._events: asyncio.Queue[tuple[str, Reading | None]] = asyncio.Queue()

    def close(self) -> None:
        for pv in self.pvs.values():
            pv.close()

    async def open(self, timeout: float) -> list[str]:
        """Connect them all. Returns what went wrong."""
        problems = await asyncio.gather(*(self._open(pv, timeout) for pv in self.pvs.values()))
        self.catch_up()
        return [problem for problem in problems if problem]

    async def _open(self, pv: PV, timeout: float) -> str | None:
        first = asyncio.Event()

        def heard(reading: Reading) -> None:
            self._add(pv, reading)
            first.set()

        try:
            await pv.get(timeout=timeout)
            if pv.type is ValueType.ENUM:
                self.states[pv.name] = (await pv.metadata(timeout=timeout)).states
            pv.subscribe(heard)
            await asyncio.wait_for(first.wait(), timeout)
        except (ChannelError, TimeoutError) as error:
            return str(error) or f"{pv.name}: no event after {timeout:g} s"
        return None

    def _add(self, pv: PV, reading: Reading) -> None:
        if pv.type is ValueType.FLOAT and pv.count == 1:
            reading = reading._replace(value=np.float32(reading.value))  # see `checks`
        self._events.put_nowait((pv.name, reading))

    def _connection_changed(self, pv: PV) -> None:
        if not pv.connected:
            self._events.put_nowait((pv.name, None))

    def catch_up(self) -> None:
        while not self._events.empty():
            name, self.now[name] = self._events.get_nowait()

    async def read(self, name: str, timeout: float) -> Any:
        """The value now, which a monitor's deadband may have kept back. It joins the events."""
        reading = await self.pvs[name].get(timeout=timeout)
        self._add(self.pvs[name], reading)
        return reading.value

    async def until(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Go through events until `condition` holds. False if it has not within so many seconds."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    name, self.now[name] = await self._events.get()
        while not condition():  # events that came in time, but were not yet gone through
            if self._events.empty():
                return False
            name, self.now[name] = self._events.get_nowait()
        return True
