"""A loop's BPMs and actuators, and the gun's rate, over Channel Access."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final

import numpy as np

from drivers.timing import at_most
from iocs.feedback.config import Drive
from iocs.feedback.logic import Actuators, Sample, State, Vector
from records import Severity, Status
from records.ca import PV, ChannelError, ChannelTimeout, Client, Metadata, Reading
from records.core import clock

_MOST_SHOTS: Final = 100
_MOVE_SECONDS: Final = 60.0
_ANSWER_SECONDS: Final = 2.0
_SILENCE_SECONDS: Final = 2.0  # without a shot, beyond the intervals below, before there is no beam
_SILENT_INTERVALS: Final = 2.5  # so that one missed shot is borne
_LONGEST_INTERVAL: Final = 60.0  # the thesis's top-up, which is assumed while the gun's rate is not known


def _number(reading: Reading | None, worst: Severity) -> float:
    """NaN for a PV that is disconnected, has a worse alarm, or is no finite number."""
    if reading is None or reading.severity > worst or not isinstance(reading.value, int | float):
        return math.nan
    return reading.value if math.isfinite(reading.value) else math.nan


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

    def values(self, worst: Severity) -> list[float]:
        return [_number(each, worst) for each in self.readings]

    async def refresh(self) -> None:
        """A monitor may be behind, as with a wide MDEL. Raises ChannelError."""
        await asyncio.gather(*(self._get(index) for index, pv in enumerate(self.pvs) if pv.connected))

    async def _get(self, index: int) -> None:
        self.readings[index] = await self.pvs[index].get(timeout=_ANSWER_SECONDS)

    def _connection(self, index: int, pv: PV) -> None:
        if not pv.connected:
            self.readings[index] = None

    def _take(self, index: int, reading: Reading) -> None:
        self.readings[index] = reading
        self._changed()


class GunRate:
    """When the next shot is overdue."""

    def __init__(self, client: Client, gun: str) -> None:
        self._changed_at = clock.monotonic()
        self._monitors = _Monitors(client, [f"{gun}:ON", f"{gun}:RATE_SP"], self._note_change)

    @property
    def interval(self) -> float:
        """Seconds between shots, or 0 while the gun is stopped."""
        on, rate = self._monitors.values(Severity.MAJOR)
        return _LONGEST_INTERVAL if math.isnan(on + rate) else 1 / rate if on and rate > 0 else 0.0

    def is_overdue(self, last_shot: float) -> bool:
        interval = self.interval
        since = (
            max(last_shot, self._changed_at) if interval else last_shot
        )  # a new rate starts a new interval
        return clock.monotonic() - since > _SILENCE_SECONDS + _SILENT_INTERVALS * interval

    def _note_change(self) -> None:
        self._changed_at = clock.monotonic()


class Bpms:
    """Joins the PVs of each shot by their timestamp."""

    def __init__(
        self, client: Client, readings: Sequence[tuple[str, str]], least_charge: float, gun: GunRate
    ) -> None:
        charges = [f"{bpm}:Q" for bpm in dict.fromkeys(bpm for bpm, _ in readings)]
        self.samples: deque[Sample] = deque(maxlen=_MOST_SHOTS)
        self.has_beam = True  # in the latest shot
        self._count = len(readings)
        self._least_charge = least_charge
        self._gun = gun
        self._after_ns = clock.time_ns()
        self._last_shot = clock.monotonic()
        self._arrived = asyncio.Event()
        self._monitors = _Monitors(
            client, [*(f"{bpm}:{plane}" for bpm, plane in readings), *charges], self._join
        )

    def fault(self) -> State | None:
        """Why no usable shot is to be expected. A BPM that has yet to see its first shot is not at fault."""
        for each in self._monitors.readings:
            if each is None or (math.isnan(_number(each, Severity.MAJOR)) and each.status != Status.UDF):
                return State.BAD_BPM
        return State.NO_BEAM if self._gun.is_overdue(self._last_shot) else None

    def forget(self, seconds: float) -> None:
        """Drop the shots so far, and those that are fired within `seconds`."""
        self.samples.clear()
        self._after_ns = clock.time_ns() + int(seconds * 1e9)

    async def wait(self, count: int, timeout: float) -> None:
        """Until there are so many `samples`, or for `timeout` seconds."""
        async with at_most(timeout):
            while len(self.samples) < count:
                self._arrived.clear()
                await self._arrived.wait()

    def take(self) -> list[Sample]:
        samples = list(self.samples)
        self.samples.clear()
        return samples

    def _join(self) -> None:
        readings = self._monitors.readings
        stamps = {reading.time_ns if reading else 0 for reading in readings}
        if len(stamps) > 1 or any(each is None or each.status == Status.UDF for each in readings):
            return
        values = np.array(self._monitors.values(Severity.MAJOR))
        positions, charges = values[: self._count], values[self._count :]
        if np.isnan(charges).any():
            positions[:] = math.nan
        self._last_shot, self.has_beam = clock.monotonic(), not (charges < self._least_charge).any()
        if (stamp := stamps.pop()) > self._after_ns:
            self._after_ns = stamp
            self.samples.append(Sample(positions, self.has_beam))
            self._arrived.set()


class ActuatorError(Exception):
    """The actuators cannot be moved, or were not. `failed` are those whose puts failed."""

    def __init__(self, reason: str, state: State = State.BAD_ACTUATOR, failed: Sequence[int] = ()) -> None:
        super().__init__(reason)
        self.state = state
        self.failed = failed


class Drives:
    """`agreement` is how far a readback may be from its setpoint. `alive` is called throughout a long move."""

    def __init__(
        self, client: Client, drives: Sequence[Drive], agreement: float, alive: Callable[[], object]
    ) -> None:
        self._drives = drives
        self._agreement = agreement
        self._alive = alive
        self._locks = [(index, lock) for index, drive in enumerate(drives) for lock in drive.locks]
        self._count = len(drives)
        names = [*(each.setpoint for each in drives), *(each.readback for each in drives)]
        self._monitors = _Monitors(client, [*names, *(lock.pv for _, lock in self._locks)])
        self._limits = np.full((2, len(drives)), math.nan)
        for index, pv in enumerate(self._monitors.pvs[: self._count]):
            pv.subscribe_metadata(partial(self._take_limits, index))

    def state(self, *, in_place: bool = True, which: Sequence[int] | None = None) -> Actuators:
        """Raises ActuatorError unless each of `which` can be written and, with `in_place`, is where it was sent."""
        monitors, count = self._monitors, self._count
        values = monitors.values(Severity.MINOR if in_place else Severity.MAJOR)
        which = range(count) if which is None else which
        for (index, lock), reading in zip(self._locks, monitors.readings[2 * count :], strict=True):
            if index not in which:
                continue
            if reading is None:
                raise ActuatorError(f"{lock.pv} is not connected")
            if reading.value != lock.free:
                raise ActuatorError(lock.reason, State.LOCKED)
        for index in which:
            drive = self._drives[index]
            if math.isnan(values[index] + self._limits[0, index]):
                raise ActuatorError(f"{drive.setpoint} is in alarm, or not connected")
            if not monitors.pvs[index].writable:
                raise ActuatorError(f"{drive.setpoint} has no write access", State.LOCKED)
            if in_place and not abs(values[count + index] - values[index]) <= self._agreement:
                raise ActuatorError(f"{drive.readback} is in alarm, or away from its setpoint")
        return Actuators(np.array(values[:count], float), *self._limits)

    async def fresh_state(self, *, in_place: bool = True, which: Sequence[int] | None = None) -> Actuators:
        """As `state`, but read anew. Move nothing without it."""
        try:
            await self._monitors.refresh()
        except ChannelError as error:
            raise ActuatorError(str(error)) from None
        return self.state(in_place=in_place, which=which)

    async def move(self, values: Vector, which: Sequence[int]) -> None:
        """The puts leave at once, or fail: one that waited for a connection would be stale.

        Returns when all have arrived. Raises ActuatorError, but not before the others have ended.
        """
        puts = {index: _start_put(self._monitors.pvs[index], float(values[index])) for index in which}
        try:
            async with at_most(_MOVE_SECONDS):
                while not all(put.done() for put in puts.values()):
                    await asyncio.wait(puts.values(), timeout=1)
                    self._alive()
            errors = {
                index: put.exception() if put.done()
                else ChannelTimeout(f"{self._drives[index].setpoint}: not there after {_MOVE_SECONDS:g} s")
                for index, put in puts.items()
            }  # fmt: skip
        finally:
            for put in puts.values():
                put.exception() if put.done() else put.cancel()
        if failed := [index for index, error in errors.items() if error is not None]:
            raise ActuatorError(str(errors[failed[0]]), failed=failed)

    def _take_limits(self, index: int, metadata: Metadata) -> None:
        low, high = metadata.control
        self._limits[:, index] = (low, high) if low < high else (-math.inf, math.inf)


def _start_put(pv: PV, value: float) -> asyncio.Future[None]:
    try:
        return pv.start_put(value)
    except ChannelError as error:
        failed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        failed.set_exception(error)
        return failed
