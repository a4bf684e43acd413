"""The feedback service: its loops, and how they keep out of each other's way."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Final

import numpy as np

from drivers.timing import at_most
from iocs.declare import add_switch, wrapped
from iocs.feedback import logic
from iocs.feedback.channels import Bpms, Drives
from iocs.feedback.config import Energy, FeedbackConfig, Loop
from iocs.feedback.controls import Controls
from iocs.feedback.logic import MeasurementError, State, Vector
from iocs.operator_log import OperatorLog
from iocs.statefile import BestEffortSaver, StateFile
from records import Group, Ioc, Refused
from records.ca import ChannelError, Client
from records.core import clock

_SILENCE_SECONDS: Final = 2.0  # without a shot, after which a loop shows that there is no beam
_PROBE_SHOTS: Final = 4
_PROBE_TIMEOUT: Final = 15.0  # for each shot: a probe must not stay on for long
_RESTORE_SECONDS: Final = 2.0  # that a stopping process waits for a probe to be taken back


def build_ioc(config: FeedbackConfig, responses: StateFile) -> Ioc:
    ioc = Ioc("FEEDBACK")
    service = _Service(ioc.group("LI:FB:"), config, responses)
    ioc.service(service.connected)
    for loop in service.loops.values():
        ioc.background(loop.run)
    return ioc


class _Service:
    def __init__(self, pvs: Group, config: FeedbackConfig, file: StateFile) -> None:
        self.config = config
        self.operator_log = OperatorLog(pvs)
        self.measuring = asyncio.Lock()
        self.saved = file.load()
        self._saver = BestEffortSaver(file, "the measured responses")
        self.loops = {
            name: _Loop(pvs.group(f"{name}:"), name, loop, self) for name, loop in config.loops.items()
        }
        self.on = add_switch(pvs, "ON", "Feedback on the beam", self._switch, ("Off", "On"), VAL=0)

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        async with Client() as client:
            for loop in self.loops.values():
                loop.connect(client)
            yield
            for loop in self.loops.values():
                loop.stopping = True
            async with at_most(_RESTORE_SECONDS):
                await self.measuring.acquire()

    def _switch(self, on: bool) -> None:
        for loop in self.loops.values():
            loop.switched(on)

    def moved(self, mover: "_Loop") -> None:
        """What this loop and those after it have seen is out of date."""
        loops = list(self.loops.values())
        for loop in loops[loops.index(mover) :]:
            loop.bpms.forget(self.config.settle)

    def save_response(self, name: str, entry: dict[str, object]) -> None:
        self.saved[name] = entry
        if not self._saver.keep(self.saved):
            self.operator_log.note(f"{name}: the response cannot be saved")


class _Loop:
    def __init__(self, pvs: Group, name: str, config: Loop, service: _Service) -> None:
        self.stopping = False
        self._db = pvs.db
        self._name = name
        self._config = config
        self._service = service
        self._controls = Controls(pvs, config, self.switched, self._measure_on_request)
        self._may_measure = True  # by itself, once each time that it is switched on
        self._is_measuring = False
        self._switchings = 0
        self._wiring = repr([config.readings, [drive.setpoint for drive in config.drives]])
        saved = service.saved.get(name, {})
        self._use(np.array(saved["matrix"]) if saved.get("wiring") == self._wiring else None)

    def connect(self, client: Client) -> None:
        config, self._orbit_loop = self._config, None
        if isinstance(config, Energy):
            self._orbit_loop = self._service.loops[config.settled]
        readings = config.readings + (self._orbit_loop._config.readings if self._orbit_loop else [])
        self.bpms = Bpms(client, readings, self._service.config.least_charge)
        self._drives = Drives(client, config.drives, config.probe / 5)

    def switched(self, on: bool) -> None:
        self._may_measure = True
        if not on:
            self._switchings += 1
            self._controls.show(State.OFF)

    @property
    def _is_on(self) -> bool:
        return bool(self._service.on.VAL and self._controls.enable.VAL)

    def _use(self, response: Vector | None) -> None:
        self._response = response
        self._controls.response.set([] if response is None else response.ravel())

    # Holding the beam.

    async def run(self) -> None:
        began = -np.inf
        while True:
            wait = began + self._controls.period.VAL - clock.monotonic()
            if wait > 0 or self._is_measuring:
                # Short naps, so that a new period soon counts.
                await asyncio.sleep(min(max(wait, 0.02), 0.25))
                continue
            samples = await self.bpms.collect(logic.LEAST_SHOTS, _SILENCE_SECONDS)
            began = clock.monotonic()
            if not self._is_measuring:
                state = await self._act(logic.observe(samples) if self.bpms.are_valid else State.BAD_BPM)
                self._controls.show(state if self._is_on else State.OFF)

    async def _act(self, seen: Vector | State) -> State:
        count = len(self._config.readings)
        self._controls.show_positions(seen if isinstance(seen, State) else seen[:count])
        if not self._is_on:
            return State.OFF
        if isinstance(seen, State):
            return seen
        if self._service.measuring.locked():
            return State.WAITING
        if self._orbit_loop is not None and not logic.is_settled(
            seen[count:], self._orbit_loop._controls.settings()
        ):
            return State.UNSETTLED
        if (actuators := self._drives.state()) is None:
            return State.BAD_ACTUATOR
        if self._response is None:
            return await self._measure_unasked()
        values = logic.correct(seen[:count], self._controls.settings(), self._response, actuators)
        return values if isinstance(values, State) else await self._correct(values)

    async def _correct(self, values: Vector) -> State:
        self._controls.show(State.CORRECTING)
        try:
            await self._drives.move(values)
        except ChannelError as error:
            self._service.operator_log.note(f"{self._name}: {error}")
            return State.BAD_ACTUATOR
        finally:
            self._service.moved(self)
        self._controls.corrections.set(wrapped(self._controls.corrections.VAL + 1))
        return State.CORRECTING

    # Measuring the response, in a task of its own that can put the actuators back as the process stops.

    async def _measure_unasked(self) -> State:
        if self._may_measure:
            self._may_measure = False
            await asyncio.shield(self._db.spawn(self._try_measuring()))
        return State.NO_RESPONSE if self._response is None else State.CORRECTING

    async def _try_measuring(self) -> None:
        with contextlib.suppress(Refused):
            await self._measure_on_request()

    async def _measure_on_request(self) -> None:
        switchings = self._switchings
        async with self._service.measuring:
            self._is_measuring = True
            self._controls.show(State.MEASURING)
            try:
                response = await self._measure(switchings)
            except (MeasurementError, ChannelError) as error:
                self._service.operator_log.note(f"{self._name}: not measured: {error}")
                raise Refused(str(error)) from None
            finally:
                self._is_measuring = False
                self._service.moved(self)
        self._use(response)
        self._service.save_response(self._name, {"wiring": self._wiring, "matrix": response.tolist()})
        self._service.operator_log.note(f"{self._name}: response measured")

    async def _measure(self, switchings: int) -> Vector:
        await self._look(switchings)  # nothing is moved unless there is beam to see
        if (actuators := self._drives.state()) is None:
            raise MeasurementError(State.BAD_ACTUATOR.value)
        size, seen, before = self._controls.probe.VAL, [], actuators.values
        settings = logic.probes(actuators, size)
        try:
            for values in settings:
                await self._drives.move(values, (values != before).tolist())
                before = values
                seen.append(await self._look(switchings))
        finally:
            await self._drives.move(actuators.values)
        return logic.response_from(seen, size)

    async def _look(self, switchings: int) -> Vector:
        self._service.moved(self)
        samples: list[logic.Sample] = []
        silent_since = clock.monotonic()
        while len(samples) < _PROBE_SHOTS:
            if self.stopping or switchings != self._switchings:
                raise MeasurementError("switched off")
            if not self.bpms.are_valid:
                raise MeasurementError(State.BAD_BPM.value)
            if fresh := await self.bpms.collect(1, 0.2):
                samples, silent_since = samples + fresh, clock.monotonic()
            elif clock.monotonic() - silent_since > _PROBE_TIMEOUT:
                raise MeasurementError(State.NO_BEAM.value)
        if isinstance(seen := logic.observe(samples), State):
            raise MeasurementError(seen.value)
        return seen[: len(self._config.readings)]
