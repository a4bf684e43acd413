"""A loop's BPMs and actuators, over Channel Access."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final

import numpy as np

from drivers.timing import at_most
from iocs.feedback.config import Drive
from iocs.feedback.logic import Actuators, Sample, Vector
from records import Severity
from records.ca import PV, ChannelTimeout, Client, Metadata, Reading
from records.core import clock

_MOST_SHOTS: Final = 100
_MOVE_SECONDS: Final = 60.0


class _Monitors:
    """The latest reading of each PV, or None while it is disconnected."""

    def __init__(
        self, client: Client, names: Sequence[str], changed: Callable[[], None] = lambda: None
    ) -> None:
        self.readings: list[Reading | None] = [None] * len(names)
        self._changed = changed
        self.pvs = [client.pv(name, partial(self._connection, index)) for index, name in enumerate(names)]
        for index, pv in enumerate(self.pvs):
            pv.subscribe(partial(self._take, index))

    def values(self, worst: Severity) -> Vector:
        """NaN for a PV that is disconnected, has a worse alarm, or is no finite number."""
        return np.array([
            each.value
            if each and each.severity <= worst and isinstance(each.value, int | float) and math.isfinite(each.value)
            else math.nan
            for each in self.readings
        ], float)  # fmt: skip

    def _connection(self, index: int, pv: PV) -> None:
        if not pv.connected:
            self.readings[index] = None

    def _take(self, index: int, reading: Reading) -> None:
        self.readings[index] = reading
        self._changed()


class Bpms:
    """Joins the PVs of each shot by their timestamp."""

    def __init__(self, client: Client, readings: Sequence[tuple[str, str]], least_charge: float) -> None:
        charges = [f"{bpm}:Q" for bpm in dict.fromkeys(bpm for bpm, _ in readings)]
        self.samples: deque[Sample] = deque(maxlen=_MOST_SHOTS)
        self._count = len(readings)
        self._least_charge = least_charge
        self._after_ns = clock.time_ns()
        self._arrived = asyncio.Event()
        self._monitors = _Monitors(
            client, [*(f"{bpm}:{plane}" for bpm, plane in readings), *charges], self._join
        )

    @property
    def are_valid(self) -> bool:
        return not np.isnan(self._monitors.values(Severity.MAJOR)).any()

    def forget(self, seconds: float) -> None:
        """Drop the shots so far, and those that are fired within `seconds`."""
        self.samples.clear()
        self._after_ns = clock.time_ns() + int(seconds * 1e9)

    async def collect(self, count: int, timeout: float) -> list[Sample]:
        """All shots so far once there are `count`, or none if `timeout` seconds pass without a shot."""
        while len(self.samples) < count:
            self._arrived.clear()
            async with at_most(timeout):
                await self._arrived.wait()
            if not self._arrived.is_set():
                return []
        samples = list(self.samples)
        self.samples.clear()
        return samples

    def _join(self) -> None:
        stamps = {reading.time_ns if reading else 0 for reading in self._monitors.readings}
        if len(stamps) > 1:
            return
        self._arrived.set()
        if (stamp := stamps.pop()) > self._after_ns:
            self._after_ns = stamp
            values = self._monitors.values(Severity.MAJOR)
            positions, charges = values[: self._count], values[self._count :]
            if np.isnan(charges).any():
                positions[:] = math.nan
            self.samples.append(Sample(positions, bool((charges >= self._least_charge).all())))


class Drives:
    """`agreement` is how far a readback may be from its setpoint."""

    def __init__(self, client: Client, drives: Sequence[Drive], agreement: float) -> None:
        self._agreement = agreement
        self._setpoints = _Monitors(client, [drive.setpoint for drive in drives])
        self._readbacks = _Monitors(client, [drive.readback for drive in drives])
        self._limits = np.full((2, len(drives)), math.nan)
        for index, pv in enumerate(self._setpoints.pvs):
            pv.subscribe_metadata(partial(self._take_limits, index))

    def state(self) -> Actuators | None:
        """None unless every one can be written, and is where it was sent."""
        values = self._setpoints.values(Severity.MINOR)
        in_place = np.abs(self._readbacks.values(Severity.MINOR) - values) <= self._agreement
        if (
            not (in_place.all() and all(pv.writable for pv in self._setpoints.pvs))
            or np.isnan(self._limits).any()
        ):
            return None
        return Actuators(values, *self._limits)

    async def move(self, values: Vector, only: Sequence[bool] | None = None) -> None:
        """Returns when all have arrived. Raises ChannelError, but not before the others have ended."""
        wanted = zip(self._setpoints.pvs, values.tolist(), only or [True] * len(values), strict=True)
        puts = [_put(pv, value) for pv, value, is_wanted in wanted if is_wanted]
        for outcome in await asyncio.gather(*puts, return_exceptions=True):
            if outcome is not None:
                raise outcome

    def _take_limits(self, index: int, metadata: Metadata) -> None:
        low, high = metadata.control
        self._limits[:, index] = (low, high) if low < high else (-math.inf, math.inf)


async def _put(pv: PV, value: float) -> None:
    """It fails at once without a connection: a correction that waited for one would be stale."""
    try:
        async with asyncio.timeout(_MOVE_SECONDS):
            await pv.start_put(value)
    except TimeoutError:
        raise ChannelTimeout(f"{pv.name}: not there after {_MOVE_SECONDS:g} s") from None
