"""A unit's task: each cycle it reads the crate, asks the logic, and carries out its order."""

import asyncio
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Final

from drivers.camac.wiring import Switch, interlock_names
from drivers.link import LinkError
from iocs.declare import update
from iocs.device_status import STALE, DeviceStatus
from iocs.operator_log import OperatorLog
from iocs.rf.crate import Scan, UnitCrate, steady_time
from iocs.rf.evidence import doubt_of
from iocs.rf.loggers import UnitLog
from iocs.rf.logic import Conditioner
from iocs.rf.orders import PHASE, UnitOrders
from iocs.rf.parameters import Parameters, recover
from iocs.rf.readouts import Readouts, show_reference
from iocs.rf.store import LastInterlock, Saved, Store
from iocs.rf.terms import AT_REST, CYCLE_SECONDS, STALE_SECONDS, Move, Order, Reading, State
from iocs.rf.writer import Writer
from records import Group, Status
from records.core import clock
from records.core.repeats import RepeatFilter

_FAILURES_TO_LOSE: Final = 3
_DEADLINE_SECONDS: Final = 2.0
_PHASE_EVERY: Final = 25  # cycles
_CYCLES_TO_ALARM: Final = 3
_STEADY: Final = AT_REST | {State.HOLDING, State.PAUSED}


class Unit:
    """It is the logic's listener."""

    def __init__(
        self, pvs: Group, crate: UnitCrate, log: UnitLog, writer: Writer, parameters: Parameters, store: Store
    ) -> None:
        self.crate = crate
        self.log = log
        self.logic = Conditioner(parameters, self)
        self._operator_log = OperatorLog(pvs)
        self.device_status = DeviceStatus(pvs, "the crate", self._operator_log, deadline=_DEADLINE_SECONDS)
        self.device_status.on_loss(self._lost)
        self.readouts = Readouts(pvs, self.device_status)
        self.db = pvs.db
        self.orders = UnitOrders(self)
        self.scan: Scan | None = None  # None while the crate is lost
        self.after_scan: Callable[[Scan], None] = lambda scan: None
        self.slowest_cycle = 0.0  # seconds, since the node last looked
        self.late_cycles = 0
        self._writer = writer
        self._store = store
        self._defaults = parameters
        self._last_interlock = LastInterlock()
        self._failures = 0
        self._doubts = 0  # cycles in a row
        self._faults = RepeatFilter()

    @property
    def reading(self) -> Reading | None:
        return None if self.scan is None else self.scan.reading

    def restore(self, autosaved: Mapping[str, float], discarded: Callable[[str], object]) -> None:
        """Take up the saved parameters and run. Nothing is sent to the crate."""
        saved = self._store.load()
        parameters, unused = recover(self._defaults, autosaved, dict(saved.parameters))
        if saved.target is not None and saved.target < parameters.target:  # autosave is behind, or was lost
            parameters = parameters.changed(target=saved.target)
        self.logic = Conditioner(parameters, self, saved.memory)
        self._last_interlock, self.orders.forced_off = saved.last_interlock, saved.forced_off
        self.crate.level.count, self.crate.phase.count = saved.level, saved.phase
        self.log.restored(saved.memory)
        if saved.memory.started:
            self.note(f"IOC restarted: {saved.memory.state.label.lower()}")
        for text in saved.orders:
            self.note(f"{text} was dropped: the IOC stopped before it was confirmed")
        self.orders.unmet_offs = {Switch[name] for name in saved.unmet_offs}
        if saved.forced_off:
            self.note(f"still switching off: {saved.forced_off}")
        for name, reason in unused.items():
            text = f"saved parameters not used: {reason} (COND:{name.upper()}_SP is {getattr(parameters, name):g})"
            self.note(text)
            discarded(text)
        if "target" in unused and saved.target != parameters.target and self.logic.state not in AT_REST:
            self.note("the run's target was not restored")
            self.logic.pause()
        self.readouts.show_interlock(self._last_interlock)
        self.commit()

    def commit(self) -> None:
        """Save and show the state of the run."""
        memory, orders, crate = self.logic.memory(), self.orders, self.crate
        target = None if memory.state in AT_REST else self.logic.parameters.target
        level = crate.level.count if memory.state in _STEADY and self.logic.manual_level is None else 0
        texts = tuple(order.text for order in orders.queue)
        offs = tuple(sorted(f"{switch.name}" for switch in orders.unmet_offs))
        defaults = vars(self._defaults)
        changed = tuple(item for item in vars(self.logic.parameters).items() if item[1] != defaults[item[0]])
        self._store.save(
            Saved(
                memory,
                self._last_interlock,
                target,
                level,
                crate.phase.count,
                orders.forced_off,
                texts,
                offs,
                changed,
            )
        )
        self.readouts.show_run(memory)

    async def run(self) -> None:
        """All units keep to one grid in time, so that their reads share a transfer."""
        loop = asyncio.get_running_loop()
        tick = math.ceil(loop.time() / CYCLE_SECONDS)
        while True:
            await asyncio.sleep(tick * CYCLE_SECONDS - loop.time())
            move = await self._cycle(tick)
            update(self.readouts.move, move)
            self.log.trace(self.scan, self.logic.memory(), steady_time())
            took = loop.time() - tick * CYCLE_SECONDS
            self.readouts.cycle.set(1000 * took)
            self.slowest_cycle = max(self.slowest_cycle, took)
            missed = int(took / CYCLE_SECONDS)
            self.late_cycles += missed
            tick += 1 + missed

    async def _cycle(self, tick: int) -> Move:
        try:
            if self._failures:
                await self.crate.probe()
            scan = await self.crate.scan()
            if steady_time() - scan.reading.time > _DEADLINE_SECONDS:
                raise LinkError(STALE)
        except LinkError as error:
            self._failed(str(error))
            await self.orders.press_due()
            return Move.NO_VALID_READING
        before, self._failures = self.scan, 0
        self.orders.before_step(scan, before)
        order = self.logic.step(scan.reading, steady_time(), wait=self.orders.is_switching_off)
        self.scan = scan  # only now, since an interlock is logged with the values from before it
        self.readouts.show_scan(scan, self.orders.ignored_offs)
        self.orders.after_step(scan)
        self.commit()
        await self._carry_out(order, scan.reading)
        await self.orders.press_due()
        if before is None or tick % _PHASE_EVERY == 0 or self.orders.queue.get(PHASE):
            await self.show_phase()
        if self.scan is scan:  # or else the deadline has passed meanwhile
            self._show_doubts(scan.reading)
            self.after_scan(scan)
            self.device_status.good()
        return order.move

    async def _carry_out(self, order: Order, reading: Reading) -> None:
        """Sent once: even if it fails, the next cycle reads back before it decides."""
        fresh_for = reading.time + STALE_SECONDS - steady_time()
        try:
            if order.switch is not None:
                await self.crate.press(order.switch, within=fresh_for)
            elif order.pulses:
                await self.crate.step(order.pulses, within=fresh_for if order.pulses > 0 else math.inf)
            elif order.move is Move.PROBING_REFERENCE:
                await self.crate.level.probe()
            else:
                return
        except LinkError as error:
            self.device_status.error()
            if self._faults.is_new(str(error), "order"):
                self.note(f"not confirmed: {error}")
        else:
            self._faults.clear("order")

    async def show_phase(self) -> None:
        try:
            degrees = await self.crate.read_phase()
        except LinkError as error:
            self.device_status.error()
            self.readouts.phase.invalidate(message=str(error))
        else:
            if self.scan is not None:
                show_reference(self.readouts.phase, degrees, self.crate.phase_doubt)

    def _show_doubts(self, reading: Reading) -> None:
        phase = self.crate.phase_doubt
        doubt = doubt_of(reading) or (phase and f"phase: {phase}")
        if doubt and self._doubts + 1 == _CYCLES_TO_ALARM:
            self.note(f"readback fault: {doubt}")
        elif not doubt and self._doubts >= _CYCLES_TO_ALARM:
            self.note("the readbacks agree again")
        self._doubts = self._doubts + 1 if doubt else 0
        update(self.readouts.readback_fault, self._doubts >= _CYCLES_TO_ALARM)

    def _failed(self, reason: str) -> None:
        self.device_status.error()
        self._failures += 1
        if self._failures >= _FAILURES_TO_LOSE or (self.reading and steady_time() - self.reading.time > 1):
            self.device_status.lost(reason)

    def _lost(self, reason: str, status: Status) -> None:
        self.scan = None
        self.crate.forget_readings()
        self.logic.readings_lost()
        self.orders.crate_lost(reason)
        update(self.readouts.move, Move.NO_VALID_READING)

    async def dump(self, *, trip: bool = False) -> Path:
        """Raises OSError."""
        try:
            path = self._writer.folder / await self.log.dump(trip=trip)
        except OSError as error:
            self.note(f"cannot write FAST_LOG: {error.strerror}")
            raise
        self.readouts.dump_file.set(str(path.absolute()))
        return path

    # From the logic.

    def note(self, text: str) -> None:
        self._operator_log.note(text)

    def interlock(self, bits: int, reading: Reading, tripped: bool) -> None:
        self.note(f"{'trip' if tripped else 'interlock'}: {interlock_names(bits)}")
        self.log.interlock(bits, reading, tripped, self.logic.state, self.scan)
        began = clock.time() if bits == reading.latched else self._last_interlock.time
        self._last_interlock = LastInterlock(began, reading.latched, reading.first)
        self.readouts.show_interlock(self._last_interlock)
        if tripped:
            self.db.spawn(self._record_trip())

    async def _record_trip(self) -> None:
        await asyncio.gather(self.dump(trip=True), self._writer.flush(), return_exceptions=True)
