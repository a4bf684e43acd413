"""A unit's task: each cycle it reads the crate, asks the logic, and carries out its order."""

import asyncio
import math
from collections.abc import Callable
from pathlib import Path
from typing import Final

from drivers.camac.wiring import interlock_names
from drivers.link import LinkError
from iocs.declare import update
from iocs.device_status import DeviceStatus
from iocs.operator_log import OperatorLog
from iocs.rf.crate import Scan, UnitCrate, steady_time
from iocs.rf.loggers import UnitLog
from iocs.rf.logic import Conditioner
from iocs.rf.parameters import Parameters
from iocs.rf.readouts import Readouts
from iocs.rf.store import LastInterlock, Store, UnreadableStore
from iocs.rf.terms import CYCLE_SECONDS, STALE_SECONDS, Move, Order, Reading
from iocs.rf.writer import Writer
from records import Group
from records.core import clock
from records.core.repeats import RepeatFilter

_FAILURES_TO_LOSE: Final = 3
_PHASE_EVERY: Final = 25  # cycles


class Unit:
    """It is the logic's listener."""

    def __init__(
        self, pvs: Group, name: str, crate: UnitCrate, log: UnitLog, writer: Writer, parameters: Parameters
    ) -> None:
        self.name = name
        self.crate = crate
        self.log = log
        self.logic = Conditioner(parameters, self)
        self._operator_log = OperatorLog(pvs)
        self.device_status = DeviceStatus(pvs, "the crate", self._operator_log)
        self.readouts = Readouts(pvs, self.device_status)
        self.scan: Scan | None = None  # None while the crate is lost
        self.after_scan: Callable[[Reading], None] = lambda reading: None
        self.slowest_cycle = 0.0  # seconds, since the node last looked
        self.late_cycles = 0
        self._db = pvs.db
        self._writer = writer
        self._store = Store(writer.folder / "state" / f"{name}.json")
        self._last_interlock = LastInterlock()
        self._failures = 0
        self._faults = RepeatFilter()

    @property
    def reading(self) -> Reading | None:
        return None if self.scan is None else self.scan.reading

    def restore(self) -> None:
        """Take up the saved run. Nothing is sent to the crate."""
        try:
            memory, self._last_interlock = self._store.load()
        except (UnreadableStore, OSError) as error:
            self.note(str(error))
        else:
            self.logic = Conditioner(self.logic.parameters, self, memory)
            self.log.restored(memory)
            if memory.started:
                self.note(f"IOC restarted: {memory.state.label.lower()}")
        self.readouts.show_run(self.logic.memory())
        self.readouts.show_interlock(self._last_interlock)

    def commit(self) -> None:
        """Save and show the state of the run."""
        memory = self.logic.memory()
        self.readouts.show_run(memory)
        try:
            self._store.save(memory, self._last_interlock)
        except OSError as error:
            self._note_fault("store", f"cannot save the run: {error.strerror}")
        else:
            self._faults.clear("store")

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
        except LinkError as error:
            self._failed(str(error))
            return Move.NO_VALID_READING
        returning, self._failures = self.scan is None, 0
        order = self.logic.step(scan.reading, steady_time())
        self.scan = scan
        self.commit()
        self.readouts.show_scan(scan)
        await self._carry_out(order, scan.reading)
        if returning or tick % _PHASE_EVERY == 0:
            await self.show_phase()
        self.after_scan(scan.reading)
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
            else:
                return
        except LinkError as error:
            self.device_status.error()
            self._note_fault("order", f"not confirmed: {error}")
        else:
            self._faults.clear("order")

    async def show_phase(self) -> None:
        try:
            update(self.readouts.phase, await self.crate.read_phase())
        except LinkError as error:
            self.device_status.error()
            self.readouts.phase.invalidate(message=str(error))

    def _failed(self, reason: str) -> None:
        self.device_status.error()
        self._failures += 1
        if self._failures >= _FAILURES_TO_LOSE or (self.reading and steady_time() - self.reading.time > 1):
            self.scan = None
            self.logic.readings_lost()
            self.device_status.lost(reason)

    def _note_fault(self, subject: str, text: str) -> None:
        if self._faults.is_new(text, subject):
            self.note(text)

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
            self._db.spawn(self._record_trip())

    async def _record_trip(self) -> None:
        await asyncio.gather(self.dump(trip=True), self._writer.flush(), return_exceptions=True)
