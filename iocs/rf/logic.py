"""The conditioning of one unit. No I/O and no clock: `step` gets a reading and gives an order.

Every order is worked out from the reference as it was just read. So a pulse train whose reply was lost is
never repeated, and a restarted IOC has nothing to put back.
"""

import math
from typing import Final, Protocol

from drivers.camac.modules import NOT_FOLLOWING, PROBE_PULSES, UNIPOLAR
from drivers.camac.wiring import Switch, interlock_names
from iocs.rf.evidence import (
    amplitude,
    doubt_of,
    highest_level,
    is_level_unknown,
    level_doubt,
    power_follows,
    trusted,
)
from iocs.rf.parameters import Parameters, to_pulses
from iocs.rf.terms import AT_REST, Memory, Move, NotAllowed, Order, Reading, State

RECOVERY_PERCENT: Final = 98
_SWITCH_SECONDS: Final = 0.5  # between pulses of the status output register, which last 0.3 s
_SWITCH_ATTEMPTS: Final = 10
_MANUAL_PULSES: Final = 90  # upwards in one cycle, so that each stretch follows a valid reading
_MANUAL_PROBES: Final = 3
_DOUBT_CYCLES: Final = 3  # for which a setting outlasts a doubt, which may be one noisy reading
_RETEST_SECONDS: Final = 5.0
_RETESTS: Final = 5
_HOLD_TOLERANCE: Final = 0.0025  # of the target's amplitude, which is 0.5% of its power
_WAIT: Final = {move: Order(move) for move in Move}


class Listener(Protocol):
    """Receives the conditioner's log messages and interlocks."""

    def note(self, text: str) -> None: ...
    def interlock(self, bits: int, reading: Reading, tripped: bool) -> None:
        """`bits` have newly latched. `tripped` says that they switched the RF off."""


def criterion(pressure: float, parameters: Parameters) -> Order:
    """Table 1. A pressure on a boundary gets the more careful row."""
    if pressure < parameters.p1:
        return Order(Move.LARGE_STEP_UP, to_pulses(parameters.up_large))
    if pressure < parameters.p2:
        return Order(Move.SMALL_STEP_UP, to_pulses(parameters.up_small))
    if pressure < parameters.p3:
        return _WAIT[Move.KEEP]
    if pressure < parameters.p4:
        return Order(Move.SMALL_STEP_DOWN, -to_pulses(parameters.down_small))
    return Order(Move.LARGE_STEP_DOWN, -to_pulses(parameters.down_large))


def _down(move: Move, pulses: int, reading: Reading) -> Order:
    """It ends at zero, if it is known where that is."""
    return Order(move, -(pulses if reading.doubt else min(pulses, highest_level(reading))))


class Conditioner:
    """The state machine that raises one unit's power as far as its vacuum allows."""

    def __init__(self, parameters: Parameters, listener: Listener, memory: Memory | None = None) -> None:
        memory = memory or Memory()
        self.parameters = parameters
        self.state = memory.state
        self.started = memory.started
        self.trips = memory.trips
        self.run_trips = memory.run_trips
        self.manual_level: int | None = None
        self.dropped = ""  # why the latest manual level was given up, if it was
        self.missing_permit = ""  # why the RF may not go on
        self.lock_out = ""  # why a run may neither switch on nor raise
        self.reset_lock_out = ""  # why it may not reset
        self._listener = listener
        self._recent_trips = memory.recent_trips
        self._restart_level = memory.restart_level
        self._armed = memory.armed
        self._latched = memory.latched
        self._acceptable_since = math.inf
        self._next_switch = -math.inf
        self._attempts = 0
        self._probes = 0  # tests of the reference's readback, for the present state or manual order
        self._next_probe = -math.inf
        self._doubts = 0  # cycles in a row
        self._has_lowered = False
        self._may_go_to_stop = True  # once for a run, and once more for each lowered target

    def memory(self) -> Memory:
        return Memory(
            self.state, self.started, self.trips, self.run_trips, self._recent_trips, self._restart_level,
            self._armed, self._latched,
        )  # fmt: skip

    # What operators ask for. These raise NotAllowed.

    def start(self, reading: Reading | None, now: float) -> None:
        """Begin a run, or go on with a paused one."""
        if reason := self.missing_permit or self._lock_out_of(reading):
            raise NotAllowed(reason)
        if self.state not in AT_REST and self.state is not State.PAUSED:
            self._probes = 0
            return
        if reading is None:
            raise NotAllowed("no contact with the crate")
        if not reading.hv_on:
            raise NotAllowed("the klystron's HV is off")
        resumed = self.state is State.PAUSED
        if not resumed:
            self.started, self.run_trips, self._recent_trips, self._restart_level = now, 0, (), None
            self._may_go_to_stop = True
        self.drop_level("a run was started")
        self._enter(State.STARTING, "resumed" if resumed else "started")

    def _lock_out_of(self, reading: Reading | None) -> str:
        return self.lock_out or (self.reset_lock_out if reading is not None and reading.latched else "")

    def pause(self) -> None:
        if self.state in AT_REST:
            raise NotAllowed("no run is under way")
        if self.state is not State.PAUSED:
            self._enter(State.PAUSED, "paused")

    def stop(self) -> None:
        """End the run and leave the RF as it is."""
        self.drop_level("the unit was stopped")
        self._restart_level = None
        if self.state is not State.IDLE:
            self._enter(State.IDLE, "stopped")

    def set_parameters(self, parameters: Parameters) -> None:
        if self.state is State.HOLDING and parameters.target != self.parameters.target:
            self._enter(State.CONDITIONING)
        self._may_go_to_stop |= parameters.target < self.parameters.target
        self.parameters = parameters

    def set_level(self, pulses: int, reading: Reading | None, now: float) -> None:
        reading = self.allow_manual(reading)
        if not is_level_unknown(reading):  # or else any value may be a step down
            if pulses > highest_level(reading) and not trusted(reading, now):
                raise NotAllowed("no valid reading")
            if pulses > highest_level(reading) and reading.rf_on and (reason := doubt_of(reading)):
                raise NotAllowed(reason)
        self.manual_level, self.dropped = pulses, ""
        self._probes, self._doubts, self._has_lowered = 0, 0, False

    def drop_level(self, reason: str) -> None:
        if self.manual_level is not None:
            self.manual_level, self.dropped = None, reason

    def allow_switch(self, switch: Switch, reading: Reading | None, now: float) -> None:
        """For an operator's order, and before each pulse. Switching off is always allowed, and ends the run."""
        if switch in (Switch.RF_OFF, Switch.HV_OFF):
            if self.state not in AT_REST:
                self.stop()
            return
        if switch is Switch.RF_ON and self.missing_permit:
            raise NotAllowed(self.missing_permit)
        reading = self.allow_manual(reading)
        if switch is Switch.RF_ON:
            if not trusted(reading, now):
                raise NotAllowed("no valid reading")
            if reading.latched:
                raise NotAllowed(f"reset {interlock_names(reading.latched)} first")
            if not reading.hv_on:
                raise NotAllowed("the klystron's HV is off")

    def expect_rf(self, now: float) -> None:
        """An operator's RF_ON is going out, so an interlock that follows is a trip."""
        self._armed, self._next_switch = True, now + _SWITCH_SECONDS

    def allow_manual(self, reading: Reading | None) -> Reading:
        if self.state not in AT_REST:
            raise NotAllowed("stop the run first")
        if reading is None:
            raise NotAllowed("no contact with the crate")
        return reading

    # The cycle.

    def readings_lost(self) -> None:
        """The crate is lost. A run waits for it, but a manual setting must not spring to life later."""
        self.drop_level("the crate was lost")
        self._acceptable_since = math.inf

    def step(self, reading: Reading, now: float, *, wait: bool = False) -> Order:
        """With `wait` a run does nothing in this cycle, as while an earlier OFF is still on its way."""
        self._watch(reading, now)
        if wait and self.state not in AT_REST:
            return _WAIT[Move.NONE]
        if self.state is State.CONDITIONING or self.state is State.HOLDING:
            return self._condition(reading, now)
        if self.state is State.STARTING or self.state is State.RECOVERING:
            return self._switch_on(reading, now)
        return self._follow_operator(reading, now)

    def _enter(self, state: State, text: str = "") -> None:
        if state is not self.state:
            self._probes, self._next_probe = 0, -math.inf
        self.state, self._acceptable_since, self._attempts = state, math.inf, 0
        if text:
            self._listener.note(text)

    def _watch(self, reading: Reading, now: float) -> None:
        self._doubts = self._doubts + (not reading.moving) if doubt_of(reading) else 0
        fresh, self._latched = reading.latched & ~self._latched, reading.latched
        if fresh:
            self._listener.interlock(fresh, reading, self._armed)
            if self._armed:
                self._tripped(reading, now)
        self._armed = not reading.latched and (reading.rf_on or (self._armed and now < self._next_switch))

    def _tripped(self, reading: Reading, now: float) -> None:
        self.trips += 1
        self.drop_level("the RF tripped")
        if self.state in AT_REST:
            return
        self.run_trips += 1
        self._restart_level = reading.reference * RECOVERY_PERCENT // 100
        window = self.parameters.trip_window
        self._recent_trips = (*(time for time in self._recent_trips if now - time < window), now)
        if len(self._recent_trips) > self.parameters.trip_limit:
            self._enter(State.PARKED, f"parked: {len(self._recent_trips)} trips in {window:g} s")
        elif self.state is not State.PAUSED:
            self._enter(State.RECOVERING)

    def _switch_on(self, reading: Reading, now: float) -> Order:
        if reading.rf_on and not reading.latched:
            self._restart_level = None
            self._enter(State.CONDITIONING)
            return self._condition(reading, now)
        if not reading.hv_on:
            self._enter(State.PARKED, "parked: the klystron's HV is off")
            return _WAIT[Move.NONE]
        if reason := self._lock_out_of(reading):  # so that lifting it switches nothing on
            self._enter(State.PAUSED, f"paused: {reason}")
            return _WAIT[Move.NONE]
        if reading.moving:
            return _WAIT[Move.SETTING_REFERENCE]
        if not reading.proven:
            return self._probe(reading, now)
        # Without a trip to go by, nothing says what the cavities can take: begin at zero.
        level = min(self._restart_level or 0, math.ceil(amplitude(self.parameters.target)))
        if (excess := reading.reference - level) > 0:
            return Order(Move.SETTING_REFERENCE, -excess)
        if self.missing_permit:
            return _WAIT[Move.WAITING_FOR_PERMIT]
        if not trusted(reading, now):
            return _WAIT[Move.NO_VALID_READING]
        if reading.present or not reading.pressure < self.parameters.p3:
            self._attempts = 0
            return _WAIT[Move.WAITING_FOR_FAULT]
        return self._press(Switch.RESET if reading.latched else Switch.RF_ON, now)

    def _probe(self, reading: Reading, now: float) -> Order:
        """The RF goes on only at a level that is known. A dead readback says zero at any level."""
        if now < self._next_probe:
            return _WAIT[Move.REFERENCE_IN_DOUBT]
        if self._probes >= _SWITCH_ATTEMPTS:
            self._enter(State.PARKED, f"parked: {reading.doubt or NOT_FOLLOWING}")
            return _WAIT[Move.NONE]
        self._probes += 1
        self._next_probe = now + _SWITCH_SECONDS
        return _WAIT[Move.PROBING_REFERENCE]

    def _press(self, switch: Switch, now: float) -> Order:
        if now < self._next_switch:
            return _WAIT[Move.SWITCHING_ON]
        if self._attempts >= _SWITCH_ATTEMPTS:
            self._enter(State.PARKED, "parked: the RF does not switch on")
            return _WAIT[Move.NONE]
        self._attempts += 1
        self._next_switch, self._armed = now + _SWITCH_SECONDS, switch is Switch.RF_ON
        return Order(Move.SWITCHING_ON, switch=switch)

    def _condition(self, reading: Reading, now: float) -> Order:
        if not reading.rf_on:  # with no interlock, so someone meant it
            self._enter(State.PAUSED, "paused: the RF was switched off")
            return _WAIT[Move.NONE]
        if reading.moving:
            return _WAIT[Move.SETTING_REFERENCE]
        order = criterion(reading.pressure, self.parameters)
        if order.pulses < 0 and reading.pressure > 0:
            self._enter(State.CONDITIONING)
            return _down(order.move, -order.pulses, reading)
        if (lowering := self._come_down_to_target(reading)) is not None:
            self._enter(State.CONDITIONING)
            return lowering
        if (inhibit := self._rise_inhibit(reading, now)) is not None:
            self._acceptable_since = math.inf
            return self._retest(now) if inhibit is Move.REFERENCE_IN_DOUBT else _WAIT[inhibit]
        if reading.proven:
            self._probes = 0
        return self._approach_target(order, reading, now)

    def _come_down_to_target(self, reading: Reading) -> Order | None:
        """No doubt holds this back. If the power meter cannot be believed, the highest reading counts."""
        if self._may_go_to_stop and not reading.ramping and is_level_unknown(reading):
            self._may_go_to_stop = False
            return self._down_to_stop()
        is_measured = power_follows(reading) and not reading.ramping
        target = amplitude(self.parameters.target)
        excess = (amplitude(reading.power) if is_measured else highest_level(reading)) - target
        if excess <= 1 + _HOLD_TOLERANCE * target:
            return None
        pulses = min(to_pulses(self.parameters.down_large), math.floor(excess))
        return _down(Move.LARGE_STEP_DOWN, pulses, reading)

    def _down_to_stop(self) -> Order:
        self._listener.note("the level is unknown: taking it down to 0")
        return Order(Move.SETTING_REFERENCE, -UNIPOLAR.highest)

    def _retest(self, now: float) -> Order:
        """With the RF on, only a step down may show that the readback follows again."""
        if self._doubts == 1:
            self._next_probe = now + _RETEST_SECONDS
        if now < self._next_probe or self._probes >= _RETESTS:
            return _WAIT[Move.REFERENCE_IN_DOUBT]
        self._probes += 1
        self._next_probe = now + _RETEST_SECONDS
        return Order(Move.REFERENCE_IN_DOUBT, -PROBE_PULSES)

    def _rise_inhibit(self, reading: Reading, now: float) -> Move | None:
        """Why the power may not rise, whatever the pressure says."""
        if not trusted(reading, now):
            return Move.NO_VALID_READING
        if self.lock_out:
            return Move.LOCKED_OUT
        if reading.doubt:
            return Move.REFERENCE_IN_DOUBT
        if self.missing_permit:
            return Move.WAITING_FOR_PERMIT
        if reading.ramping:
            return Move.RAMPING
        # A dead power meter or a saturated klystron would otherwise run the reference up to its end.
        return None if power_follows(reading) else Move.POWER_OFF_REFERENCE

    def _approach_target(self, order: Order, reading: Reading, now: float) -> Order:
        target = amplitude(self.parameters.target)
        shortfall, tolerance = target - amplitude(reading.power), 1 + _HOLD_TOLERANCE * target
        if shortfall <= 0 or (self.state is State.HOLDING and shortfall < tolerance):
            return self._hold(reading, now)
        if self.state is State.HOLDING:
            self._enter(State.CONDITIONING)
        if not order.pulses:
            return order
        return Order(
            order.move, min(order.pulses, math.ceil(shortfall), UNIPOLAR.highest - reading.reference)
        )

    def _hold(self, reading: Reading, now: float) -> Order:
        if self.state is not State.HOLDING:
            self._enter(State.HOLDING, f"holding at {reading.power:.0f} kW")
        acceptable = reading.pressure < self.parameters.accept
        self._acceptable_since = min(self._acceptable_since, now) if acceptable else math.inf
        if now - self._acceptable_since >= self.parameters.hold:
            self._enter(State.DONE, f"done: {reading.power:.0f} kW, {self.run_trips} trips")
        return _WAIT[Move.KEEP]

    def _follow_operator(self, reading: Reading, now: float) -> Order:
        if self.manual_level is None:
            return _WAIT[Move.NONE]
        if reading.moving:
            return _WAIT[Move.SETTING_REFERENCE]
        if not (reading.proven or reading.rf_on) and self._probes < _MANUAL_PROBES:
            self._probes += 1
            return _WAIT[Move.PROBING_REFERENCE]
        doubt = level_doubt(reading)
        distance = self.manual_level - (reading.reference if reading.proven else highest_level(reading))
        if is_level_unknown(reading) and not self._has_lowered:
            self._has_lowered = True
            return self._down_to_stop()
        if doubt and not self._has_lowered and (distance < 0 or self.manual_level == 0):
            self._has_lowered = True  # once: nothing will say when it is enough
            return Order(Move.SETTING_REFERENCE, distance if self.manual_level else -UNIPOLAR.highest)
        if doubt or (distance > 0 and doubt_of(reading)):
            if self._doubts >= _DOUBT_CYCLES:
                self.drop_level(doubt_of(reading))
            return _WAIT[Move.REFERENCE_IN_DOUBT]
        if distance > 0 and not reading.valid:
            self.drop_level("no valid reading")
        if distance > 0 and not trusted(reading, now):
            return _WAIT[Move.NO_VALID_READING]
        if distance >= 0 and reading.ramping and not reading.proven:
            return _WAIT[Move.RAMPING]
        if distance == 0:
            self.manual_level = None
        self._has_lowered |= distance < 0
        return Order(
            Move.SETTING_REFERENCE, min(distance, _MANUAL_PULSES if reading.proven else PROBE_PULSES)
        )
