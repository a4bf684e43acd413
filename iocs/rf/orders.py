"""The open orders of one unit: switches, level and phase, and the OFF that a lost permit demands."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Final

from drivers.camac.modules import NOT_FOLLOWING, SOR_PULSE_SECONDS
from drivers.camac.wiring import StatusBit, Switch, interlock_names
from drivers.link import LinkError
from iocs.orders import Order, OrderQueue
from iocs.rf.crate import DEGREES_PER_PULSE, Scan, steady_time
from iocs.rf.parameters import to_pulses
from iocs.rf.terms import AT_REST, STALE_SECONDS, NotAllowed, Reading

if TYPE_CHECKING:
    from iocs.permits import Permits
    from iocs.rf.unit import Unit

LEVEL: Final = "level"
PHASE: Final = "phase"
OFF: Final = (Switch.RF_OFF, Switch.HV_OFF)
# The subject of each switch is the status bit that shows its effect. With it goes the value that is wanted.
_EFFECTS: Final[dict[Switch, tuple[StatusBit | None, bool]]] = {
    Switch.RF_ON: (StatusBit.RF_ON, True),
    Switch.RF_OFF: (StatusBit.RF_ON, False),
    Switch.HV_ON: (StatusBit.HV_ON, True),
    Switch.HV_OFF: (StatusBit.HV_ON, False),
    Switch.HEATER_ON: (StatusBit.HEATER_ON, True),
    Switch.HEATER_OFF: (StatusBit.HEATER_ON, False),
    Switch.RESET: (None, False),
}
_PRESSES: Final = 3  # a pulse may be damaged on the way, or merge with an earlier one
_PROBES: Final = 3
_REPEAT_SECONDS: Final = SOR_PULSE_SECONDS + 0.05
_CYCLES_TO_OBEY: Final = 6  # for an OFF and its repeats
_LONGEST_SECONDS: Final = 30.0  # for any order. The longest train takes 8 s.


class UnitOrders:
    """The unit's cycle sends and confirms them. Only an OFF goes out at once, whatever that cycle is doing."""

    def __init__(self, unit: Unit) -> None:
        self.queue: OrderQueue[int] = OrderQueue(unit.note)
        self.permits: Permits | None = None
        self.forced_off = ""  # why the RF must go off. It is pressed until a reading shows that it is.
        self.unmet_offs: set[Switch] = set()  # that no reading has shown, and no ON has replaced
        self.lock_out: Callable[[str], str] = lambda name: ""  # why that order is locked out, if it is
        self._unit = unit
        self._cycles_on = dict.fromkeys(OFF, 0)  # against each OFF
        self._pressed: dict[Switch, float] = {}  # when each last went out
        self._forced_at = math.inf
        self._failure = ""  # of the latest pulse
        self._probes = 0
        self._phase_due = asyncio.Event()

    @property
    def is_switching_off(self) -> bool:
        return any(switch in OFF for switch, _ in self._switches())

    @property
    def ignored_offs(self) -> list[Switch]:
        return [switch for switch in OFF if self._cycles_on[switch] >= _CYCLES_TO_OBEY]

    # What operators ask for. These raise NotAllowed.

    def start(self) -> None:
        self._show_permit()
        self._unit.logic.start(self._unit.reading, steady_time())
        self.unmet_offs.clear()
        for order in self.queue:
            if order.subject in (LEVEL, PHASE) or order.value in (
                Switch.RF_ON,
                Switch.RESET,
                Switch.HEATER_OFF,
            ):
                self.queue.cancel(order.subject, "dropped, since a run was started")

    def stop(self) -> None:
        self._unit.logic.stop()
        self.queue.cancel(LEVEL, "dropped, since the unit was stopped")

    def set_level(self, megavolts: float, text: str) -> Order[int]:
        self._unit.logic.set_level(to_pulses(megavolts), self._unit.reading, steady_time())
        return self._submit(LEVEL, to_pulses(megavolts), text)

    def set_phase(self, degrees: float, text: str) -> Order[int]:
        self._unit.logic.allow_manual(self._unit.reading)
        self._phase_due.set()
        return self._submit(PHASE, round(degrees / DEGREES_PER_PULSE), text)

    def switch(self, switch: Switch) -> Order[int]:
        self._show_permit()
        self._unit.logic.allow_switch(switch, self._unit.reading, steady_time())
        if switch is Switch.HV_OFF:
            self._cancel_rf_on("a later order came: HV_OFF")
        if switch is Switch.RF_ON:
            self._probes = 0
        order = self._submit(_EFFECTS[switch][0], switch, f"{switch.name}")
        self.unmet_offs = {off for off in self.unmet_offs if _EFFECTS[off][0] != order.subject}
        if switch in OFF:
            self.unmet_offs.add(switch)
            self._unit.db.spawn(self._press_for(switch, order))
        return order

    def _submit(self, subject: object, value: int, text: str) -> Order[int]:
        order = self.queue.submit(subject, value, text)
        reason = f"dropped, since it was not done in {_LONGEST_SECONDS:g} s"
        timer = self._unit.db.defer(lambda: self._lose(order, reason), _LONGEST_SECONDS)

        def ended(_: object) -> None:
            if timer is not None:
                timer.cancel()

        order.when_ended(ended)
        return order

    def _lose(self, order: Order[int], reason: str) -> None:
        if order is self.queue.get(LEVEL):
            self._unit.logic.drop_level(reason)
        order.lose(reason)

    # Events.

    def force_off(self, reason: str) -> None:
        """The run ends for good. This outlasts the permit's return, a lost crate and a restart."""
        unit = self._unit
        self.forced_off, self._forced_at = reason, math.inf
        self._cancel_rf_on(reason)
        if unit.logic.state not in AT_REST:
            unit.logic.stop()
        unit.note(f"RF off: {reason}")
        unit.commit()
        unit.db.spawn(self._press_forced())

    def crate_lost(self, reason: str) -> None:
        """An OFF keeps its pulses, since the output register may work while nothing can be read."""
        for order in self.queue:
            if order.subject in (LEVEL, PHASE) or order.value not in OFF or order.attempts >= _PRESSES:
                order.lose(f"dropped, since the crate is lost: {reason}")
        self._unit.commit()

    def _cancel_rf_on(self, reason: str) -> None:
        if (order := self.queue.get(StatusBit.RF_ON)) is not None and order.value == Switch.RF_ON:
            self.queue.cancel(StatusBit.RF_ON, reason)

    def _show_permit(self) -> None:
        missing = "" if self.permits is None else self.permits.missing
        self._unit.logic.missing_permit = missing or (
            self.forced_off and f"still switching off: {self.forced_off}"
        )
        self._unit.logic.lock_out = self.lock_out("RF_ON") or self.lock_out("VREF_SP")
        self._unit.logic.reset_lock_out = self.lock_out("RESET")

    # The cycle.

    def before_step(self, scan: Scan, before: Scan | None) -> None:
        reading = scan.reading
        if self.forced_off and reading.time >= self._forced_at and not reading.rf_on:
            self.forced_off = ""
        if reading.rf_on and not self.forced_off and self.permits is not None and self.permits.lost:
            self.force_off(self.permits.lost)
        self._show_permit()
        if before is not None and (
            fresh := reading.latched & ~before.reading.latched | reading.present & ~before.reading.present
        ):
            reason = f"a new interlock came: {interlock_names(fresh)}"
            self.queue.cancel(None, reason)
            self._cancel_rf_on(reason)
        self._watch_offs(reading)

    def _watch_offs(self, reading: Reading) -> None:
        for switch, name, is_on in (
            (Switch.RF_OFF, "RF", reading.rf_on),
            (Switch.HV_OFF, "HV", reading.hv_on),
        ):
            is_later = reading.time >= self._pressed.get(switch, -math.inf)
            if not is_on and is_later and self.queue.get(_EFFECTS[switch][0]) is None:
                self.unmet_offs.discard(switch)
            forced = self.forced_off if switch is Switch.RF_OFF else ""
            if is_on and (forced or switch in self.unmet_offs):
                self._cycles_on[switch] += 1
                if self._cycles_on[switch] == _CYCLES_TO_OBEY:
                    self._unit.note(f"the {name} is on against an OFF: {forced or switch.name}")
            else:
                if switch in self.ignored_offs and not is_on:
                    self._unit.note(f"the {name} is off now")
                self._cycles_on[switch] = 0

    def after_step(self, scan: Scan) -> None:
        """End the orders that this reading decides, once it is shown."""
        unit, reading = self._unit, scan.reading
        if unit.logic.manual_level is None and (level := self.queue.get(LEVEL)) is not None:
            if unit.logic.dropped:
                level.lose(f"dropped, since {unit.logic.dropped}")
            else:
                level.confirm()
        for switch, order in self._switches():
            if not order.attempts or reading.time < self._pressed[switch]:
                continue
            bit, wanted = _EFFECTS[switch]
            if bool(reading.latched if bit is None else scan.status & bit) == wanted:
                unit.note(f"{switch.name} done")
                order.confirm()
            elif order.attempts >= _PRESSES and self._has_had_time(switch, reading):
                cause = "the fault is still there" if bit is None else "the protection ignored it"
                order.refuse(self._failure or cause)

    def _has_had_time(self, switch: Switch, reading: Reading) -> bool:
        """A forced OFF is pressed without end."""
        return switch in self.ignored_offs or reading.time > self._pressed[switch] + SOR_PULSE_SECONDS

    async def press_due(self) -> None:
        for switch, order in self._switches():
            if order.is_open and order.attempts < _PRESSES and self._is_due(switch):
                await self._press_for(switch, order)
        if self.forced_off and self._is_due(Switch.RF_OFF):  # last, or an operator's OFF would never be due
            await self._press_forced()

    def _switches(self) -> list[tuple[Switch, Order[int]]]:
        return [(Switch(order.value), order) for order in self.queue if order.subject not in (LEVEL, PHASE)]

    def _is_due(self, switch: Switch) -> bool:
        return steady_time() >= self._pressed.get(switch, -math.inf) + _REPEAT_SECONDS

    async def _press_forced(self) -> None:
        self._forced_at = steady_time()
        await self._press(Switch.RF_OFF)

    async def _press_for(self, switch: Switch, order: Order[int]) -> None:
        unit, reading, within = self._unit, self._unit.reading, math.inf
        if switch not in OFF:
            if reading is None or (within := reading.time + STALE_SECONDS - steady_time()) <= 0:
                return
            try:
                unit.logic.allow_switch(switch, reading, steady_time())
                if switch is Switch.RF_ON and not await self._is_level_known(reading):
                    return
            except NotAllowed as error:
                order.refuse(str(error))
        if order.is_open:
            if switch is Switch.RF_ON:
                unit.logic.expect_rf(steady_time())
                unit.commit()
            order.attempts += 1
            await self._press(switch, within)

    async def _is_level_known(self, reading: Reading) -> bool:
        """The RF waits for a level that is on its way down, and for proof of the readback. Raises NotAllowed."""
        wanted, level = self._unit.logic.manual_level, self._unit.crate.level
        if reading.rf_on:
            return True
        if wanted is not None:
            return wanted >= reading.reference and reading.proven and not reading.moving
        if reading.proven or reading.moving:
            return not reading.moving
        if self._probes >= _PROBES:
            raise NotAllowed(reading.doubt or NOT_FOLLOWING)
        self._probes += 1
        try:
            await level.probe()
        except LinkError:
            self._unit.device_status.error()
        return False

    async def _press(self, switch: Switch, within: float = math.inf) -> None:
        """The highway keeps the order of requests, so a reading that is asked for from now on follows the pulse."""
        self._pressed[switch] = math.nextafter(steady_time(), math.inf)
        try:
            await self._unit.crate.press(switch, within=within)
        except LinkError as error:
            self._unit.device_status.error()
            self._failure = str(error)
        else:
            self._failure = ""

    async def move_phase(self) -> None:
        """A task of its own, since a move takes seconds."""
        while True:
            if (order := self.queue.get(PHASE)) is None:
                self._phase_due.clear()
                await self._phase_due.wait()
            else:
                await self._move_phase(order)

    async def _move_phase(self, order: Order[int]) -> None:
        unit, phase = self._unit, self._unit.crate.phase
        try:
            is_rf_off = unit.reading is not None and not unit.reading.rf_on
            if not phase.proven and (is_rf_off or unit.crate.phase_doubt != phase.doubt):
                await phase.probe()
            await phase.move_to(order.value, lambda: order.is_open)
        except LinkError as error:
            unit.device_status.error()
            order.lose(f"dropped, since {error}")
        await unit.show_phase()
        unit.commit()
        order.confirm()
