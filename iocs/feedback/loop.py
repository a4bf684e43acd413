"""One feedback loop. A single task corrects, measures and takes probes back, so that none overlaps another."""

import asyncio
import logging
import math
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from iocs.declare import update, wrapped
from iocs.device_status import DeviceStatus
from iocs.feedback import logic
from iocs.feedback.channels import ActuatorError, Bpms, Drives, GunRate
from iocs.feedback.config import Energy, FeedbackConfig
from iocs.feedback.controls import Controls
from iocs.feedback.logic import MeasurementError, Probe, State, Travel, Vector
from iocs.feedback.memory import Memory
from iocs.operator_log import OperatorLog
from iocs.orders import Order, OrderQueue
from records import Bo, Group, Status
from records.ca import Client
from records.core import clock

DEADLINE: Final = 5.0
_NAP_SECONDS: Final = 0.25
_RETRY_SECONDS: Final = 2.0  # after an actuator has refused
_PROBE_SHOTS: Final = 4
_LATEST_SHOTS: Final = 5
_SLOW_INTERVAL: Final = 1.0  # beyond which a probe is looked at for the fewest shots, since the beam drifts
_MEASURE: Final = "MEASURE"
# What stays on show until the next decision. Every other state is judged again at each nap.
_VERDICTS: Final = (
    State.HOLDING,
    State.CORRECTING,
    State.UNSETTLED,
    State.AT_LIMIT,
    State.NO_EFFECT,
    State.NO_RESPONSE,
)


@dataclass
class Shared:
    """What the loops have in common, and how they keep out of each other's way."""

    config: FeedbackConfig
    on: Bo
    log: OperatorLog
    memory: Memory
    loops: dict[str, "FeedbackLoop"] = field(default_factory=dict)  # in the order of the beam
    measurer: "FeedbackLoop | None" = None

    def moved(self, mover: "FeedbackLoop") -> None:
        """What this loop and those after it have seen is out of date."""
        loops = list(self.loops.values())
        for loop in loops[loops.index(mover) :]:
            loop.bpms.forget(self.config.settle)


class FeedbackLoop:
    """Holds the beam at some BPMs with some actuators."""

    def __init__(self, pvs: Group, name: str, shared: Shared) -> None:
        self._name = name
        self._shared = shared
        self._config = config = shared.config.loops[name]
        self._memory = memory = shared.memory.loops[name]
        self.status = DeviceStatus(pvs, f"the loop {name}", shared.log, deadline=DEADLINE)
        self._controls = Controls(
            pvs, config, self.status, self.switched, self._order_measurement, self._look_now
        )
        self._orders: OrderQueue[None] = OrderQueue(self._note)
        self._travel = Travel(np.zeros(len(config.drives)) if memory.travel is None else memory.travel)
        self._state = State.OFF
        self._may_measure = True  # by itself, once each time that it is switched on
        self._is_connected = self._is_moving = False
        self._decided_at = self._refused_at = -math.inf
        self._refusing: list[int] = []  # the actuators whose last puts failed
        self._told = ""
        self._show_response()
        self.status.on_loss(self._on_loss)

    def connect(self, client: Client, gun: GunRate) -> None:
        config, self._gun = self._config, gun
        self._orbit_loop = self._shared.loops[config.settled] if isinstance(config, Energy) else None
        readings = config.readings + (self._orbit_loop._config.readings if self._orbit_loop else [])
        self.bpms = Bpms(client, readings, self._shared.config.least_charge, gun)
        self._drives = Drives(client, config.drives, config.probe / 5, self.status.good)
        self._is_connected = True
        if self._memory.probe is not None:
            self._note("a measurement was cut short, and its probe is being taken back")
        self._show_active()

    def switched(self, on: bool) -> None:
        if not self._is_connected:  # the saved switches are being restored, which is no order
            return
        self._may_measure = True
        if on:
            self._travel.forgive()
            self._save_travel()
        else:
            self._orders.cancel(_MEASURE, "switched off")
            if self.status.online and self._memory.probe is None:
                self._show(State.OFF)
        self._show_active()

    def _order_measurement(self) -> Order[None]:
        if self.status.is_lost:
            return self._orders.refused(_MEASURE, None, "the loop's task does not run")
        order = self._orders.get(_MEASURE) or self._orders.submit(_MEASURE, None, _MEASURE)
        self._show_active()
        return order

    def _on_loss(self, reason: str, status: Status) -> None:
        self._orders.lose_all(reason)

    @property
    def _is_on(self) -> bool:
        return bool(self._shared.on.VAL and self._controls.enable.VAL)

    @property
    def _must_wait(self) -> bool:
        others = (loop for loop in self._shared.loops.values() if loop is not self)
        return any(loop is self._shared.measurer or loop._memory.probe is not None for loop in others)

    def _note(self, text: str) -> None:
        self._shared.log.note(f"{self._name}: {text}", logging.WARNING)

    def _tell(self, reason: str) -> None:
        """Why it holds still, once."""
        if reason != self._told:
            self._told = reason
            self._note(f"holds still: {reason}")

    def _show(self, state: State) -> None:
        self._state = state
        self._controls.show(state)

    def _show_active(self) -> None:
        may_write = self._is_on or self._is_moving or self._orders or self._memory.probe is not None
        update(self._controls.active, int(bool(may_write)))

    def _show_response(self) -> None:
        response = self._memory.response
        self._controls.response.set([] if response is None else response.ravel())

    async def run(self) -> None:
        while True:
            self.status.good()
            try:
                state = await self._step()
            except ActuatorError as error:
                self._tell(str(error))
                state = error.state
            self._show_active()
            self._show(state if self._controls.active.VAL else State.OFF)
            wait = self._decided_at + self._controls.period.VAL - clock.monotonic()
            if wait > 1e-3 or len(self.bpms.samples) >= logic.LEAST_SHOTS:
                await asyncio.sleep(min(wait, _NAP_SECONDS) if wait > 1e-3 else _NAP_SECONDS)
            else:
                await self.bpms.wait(logic.LEAST_SHOTS, _NAP_SECONDS)

    async def _step(self) -> State:
        if self._memory.probe is not None:
            await self._undo(self._memory.probe)
        if (order := self._orders.get(_MEASURE)) is not None:
            return await self._measure(order)
        seen = self._observe()
        if not self._is_on:
            return State.OFF
        if isinstance(seen, State):
            return seen
        if self._must_wait:
            return State.WAITING
        self._drives.state()
        if seen is None:
            is_refused = self._refusing and self._state is State.BAD_ACTUATOR
            return self._state if is_refused or self._state in _VERDICTS else State.COLLECTING
        return await self._decide(seen)

    # Holding the beam.

    def _observe(self) -> Vector | State | None:
        """Where the beam is, why that is not known, or None while there are shots to wait for."""
        bpms, now = self.bpms, clock.monotonic()
        seen: Vector | State | None = bpms.fault()
        if seen is not None:
            bpms.take()
        elif (
            len(bpms.samples) >= logic.LEAST_SHOTS
            and now + 1e-3 >= self._decided_at + self._controls.period.VAL
        ):
            seen, self._decided_at = logic.observe(bpms.take()), now
        elif not bpms.has_beam:
            seen = State.NO_BEAM
        if seen is not None:
            self._controls.show_positions(
                seen if isinstance(seen, State) else seen[: len(self._config.readings)]
            )
        return seen

    def _look_now(self) -> None:
        """With a long period, the last decision saw the beam of minutes ago."""
        if self.status.online and len(self.bpms.samples) >= logic.LEAST_SHOTS:
            seen = logic.observe(list(self.bpms.samples)[-_LATEST_SHOTS:])
            self._controls.show_positions(
                seen if isinstance(seen, State) else seen[: len(self._config.readings)]
            )

    async def _decide(self, seen: Vector) -> State:
        count, settings, response = (
            len(self._config.readings),
            self._controls.settings(),
            self._memory.response,
        )
        if self._orbit_loop and not logic.is_settled(seen[count:], self._orbit_loop._controls.settings()):
            return State.UNSETTLED
        if response is None:
            if not self._may_measure:
                return State.NO_RESPONSE
            self._may_measure = False
            return await self._measure(self._order_measurement())
        positions = seen[:count]
        self._travel.look(positions, response, self._config.tolerance)
        if logic.correct(positions, settings, response, self._drives.state()) is State.HOLDING:
            self._travel.forgive()
            self._save_travel()
            self._refusing, self._told = [], ""
            return State.HOLDING
        if clock.monotonic() - self._refused_at < _RETRY_SECONDS:
            return State.BAD_ACTUATOR
        # Before the await, or a later loop would correct the same error from the same shots.
        self._shared.moved(self)
        actuators = await self._drives.fresh_state()
        if not self._is_on or self._must_wait or clock.monotonic() - self._decided_at > DEADLINE:
            return State.COLLECTING
        if isinstance(values := logic.correct(positions, settings, response, actuators), State):
            return values
        if not self._travel.allows(values - actuators.values, max(settings.step, self._config.step)):
            self._tell("the beam has not followed its corrections")
            return State.NO_EFFECT
        await self._correct(actuators.values, values)
        return State.CORRECTING

    async def _correct(self, before: Vector, values: Vector) -> None:
        """Those that failed last time go first and alone, so that the others do not walk away without them."""
        first = self._refusing
        if not first:
            self._show(State.CORRECTING)
        self._is_moving = True
        try:
            for group in filter(None, (first, [index for index in range(len(values)) if index not in first])):
                if not self._is_on:
                    return
                self._count_travel(values - before, group)
                try:
                    await self._drives.move(values, group)
                except ActuatorError as error:
                    self._refusing, self._refused_at = list(error.failed), clock.monotonic()
                    self._count_travel(before - values, self._refusing)
                    raise
        finally:
            self._is_moving = False
            self._shared.moved(self)
        self._refusing, self._told = [], ""
        self._controls.corrections.set(wrapped(self._controls.corrections.VAL + 1))

    def _count_travel(self, step: Vector, which: list[int]) -> None:
        self._travel.add(np.where(np.isin(np.arange(len(step)), which), step, 0))
        self._save_travel()

    def _save_travel(self) -> None:
        """Only what matters to the bound, so that small corrections do not each wait for the disk."""
        unproven, saved = self._travel.unproven, self._memory.travel
        if np.abs(unproven - (0 if saved is None else saved)).max() > self._config.step / 2 or (
            saved is not None and not unproven.any()
        ):
            self._memory.travel = unproven if unproven.any() else None
            self._shared.memory.save_moves()

    # Measuring the response.

    async def _measure(self, order: Order[None]) -> State:
        shared = self._shared
        if shared.measurer is not None:
            return State.WAITING
        shared.measurer = self
        self._show(State.MEASURING)
        try:
            response = await self._probe(order)
            if (probe := self._memory.probe) is not None:
                await self._undo(probe, is_whole=True)
        except (MeasurementError, ActuatorError) as error:
            try:
                await self.take_probe_back()
            finally:
                order.refuse(str(error))
            return State.NO_RESPONSE if self._memory.response is None and self._is_on else State.COLLECTING
        finally:
            shared.measurer = None
            shared.moved(self)
        self._memory.response = response
        self._show_response()
        self._travel.forgive()
        self._save_travel()
        self._note("response measured" + ("" if shared.memory.save_responses() else ", but not saved"))
        order.confirm()
        return State.COLLECTING

    async def _probe(self, order: Order[None]) -> Vector:
        await self._look(order)  # nothing is moved unless there is beam to see
        if self._must_wait:
            raise MeasurementError("another loop has yet to take its probe back")
        actuators, size = await self._drives.fresh_state(), self._controls.probe.VAL
        settings, seen, before = logic.probes(actuators, size), [], actuators.values
        self._memory.probe = Probe(before, size)
        if not self._shared.memory.save_moves():
            self._memory.probe = None
            raise MeasurementError("the probe cannot be saved, and would outlast a restart")
        for values in settings:
            self._check_open(order)
            await self._drives.move(values, np.flatnonzero(values != before).tolist())
            before = values
            seen.append(await self._look(order))
            if not self._memory.probe.is_near((await self._drives.fresh_state()).values, values).all():
                raise MeasurementError("someone else has moved an actuator")
        return logic.response_from(seen, size)

    def _check_open(self, order: Order[None]) -> None:
        if not order.is_open:
            raise MeasurementError(order.reason)

    async def _look(self, order: Order[None]) -> Vector:
        self._shared.moved(self)
        count = logic.LEAST_SHOTS if self._gun.interval > _SLOW_INTERVAL else _PROBE_SHOTS
        while len(self.bpms.samples) < count:
            await self.bpms.wait(count, _NAP_SECONDS)
            self._check_open(order)
            self.status.good()
            if (fault := self.bpms.fault()) is not None:
                raise MeasurementError(fault.value)
        if isinstance(seen := logic.observe(self.bpms.take()), State):
            raise MeasurementError(seen.value)
        return seen[: len(self._config.readings)]

    async def take_probe_back(self) -> None:
        """If it cannot be done now, `run` tries again, in this process or the next."""
        if (probe := self._memory.probe) is not None:
            try:
                await self._undo(probe)
            except ActuatorError as error:
                self._tell(str(error))

    async def _undo(self, probe: Probe, is_whole: bool = False) -> None:
        """It needs no readback. An actuator that someone has since set elsewhere stays there."""
        if clock.monotonic() - self._refused_at < _RETRY_SECONDS and self._state is State.BAD_ACTUATOR:
            raise ActuatorError(self._told)
        values = (await self._drives.fresh_state(in_place=False, which=())).values
        probed = np.flatnonzero(probe.is_near(np.abs(values - probe.before), probe.size)).tolist()
        self._drives.state(in_place=False, which=probed)  # a lock on another does not keep the probe in
        try:
            await self._drives.move(probe.before, probed)
        except ActuatorError:
            self._refused_at = clock.monotonic()
            raise
        finally:
            self._shared.moved(self)
        drives = self._config.drives
        for index in () if is_whole else probed:
            self._note(f"{drives[index].setpoint} is back from its probe, at {probe.before[index]:.6g}")
        if unknown := np.flatnonzero(np.isnan(values)).tolist():  # any of them may hold a probe
            raise ActuatorError(f"{drives[unknown[0]].setpoint} is in alarm, or not connected")
        self._memory.probe, self._told = None, ""
        self._shared.memory.save_moves()
        for index, (drive, value, before) in enumerate(zip(drives, values, probe.before, strict=True)):
            if not (index in probed or probe.is_near(value, before)):
                self._note(
                    f"{drive.setpoint} stays at {value:.6g}, where someone else set it; it was at {before:.6g}"
                )
