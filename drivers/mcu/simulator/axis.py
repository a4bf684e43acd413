"""One axis of an MCU: its counters and its sequences.

Nothing ticks. Motion is worked out when somebody looks, so an idle axis costs nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from drivers.mcu.protocol import COUNTS, Activity, AxisStatus, Fault, Rejected, Result, Signal
from drivers.mcu.settings import Settings, Speeds
from drivers.mcu.simulator.mechanism import Mechanism
from drivers.mcu.simulator.profile import Profile


@dataclass
class _Drive:
    profile: Profile
    speeds: Speeds  # as they were at its start
    since: float
    sent: int = 0
    stopping: bool = False


class Axis:
    """A simulated pulse generator that moves one mechanism."""

    def __init__(self, mechanism: Mechanism, settings: Settings, clock: Callable[[], float]) -> None:
        self._mechanism = mechanism
        self._clock = clock
        self._revision = 0
        self._drive: _Drive | None = None
        self._encoder_sticks_at: int | None = None
        self.encoder_reads_zero = False
        self.power_up(settings)
        self._initialized = Result.DONE if mechanism.place == 0 else Result.NONE
        self._counts_lost = mechanism.place != 0

    def power_up(self, settings: Settings) -> None:
        """The counters start from zero, wherever the mechanism is."""
        self.cut_pulses()
        self.settings = settings
        self._activity = Activity.IDLE
        self._result = self._initialized = Result.NONE
        self._direction = 1
        self._set_counters(0)
        self._counts_lost = True
        self.target = settings.phy_conv(0)

    def cut_pulses(self) -> None:
        self._advance()
        if self._drive is not None:
            self._end(Result.STOPPED)

    def place(self) -> int:
        """Where the mechanism truly is."""
        self._advance()
        return self._mechanism.place

    @property
    def drift_speed(self) -> float:
        """That of the drive that is under way, or 0."""
        self._advance()
        return 0.0 if self._drive is None else self._drive.speeds.drift

    def stall(self, stalled: bool) -> None:
        self._advance()
        self._mechanism.stalled = stalled

    def stick_encoder(self, stuck: bool) -> None:
        self._encoder_sticks_at = self.status().encoder if stuck else None

    @property
    def encoder_is_faulty(self) -> bool:
        return self.encoder_reads_zero or self._encoder_sticks_at is not None

    def change(self, settings: Settings) -> None:
        self._advance()
        self.settings = settings
        self._revision = (self._revision + 1) % COUNTS.stop

    def status(self) -> AxisStatus:
        self._advance()
        mechanism, settings = self._mechanism, self.settings
        encoder = round((mechanism.place - self._encoder_zero) * mechanism.encoder_ratio)
        encoder = (encoder - COUNTS.start) % len(COUNTS) + COUNTS.start
        if self.encoder_is_faulty:
            encoder = 0 if self.encoder_reads_zero else self._encoder_sticks_at or 0
        signals = (
            self._to_limit(1) == 0,
            self._to_limit(-1) == 0,
            mechanism.steps_to_origin(1, settings.signal_env.origin) == 0,
            self._direction > 0,
            mechanism.encoder_ratio != 0,
            self._counts_lost,
        )
        return AxisStatus(
            self._pulses, encoder, settings.phy_conv(self._pulses), settings.enphy_conv(encoder), self._activity,
            self._result, self._initialized, Signal(sum(on << bit for bit, on in enumerate(signals))), self._revision,
        )  # fmt: skip

    # Orders. They raise Rejected. Repeating one that is being obeyed is harmless, so a client may retry.

    def execute(self, sequence: Activity, speed: float | None = None) -> None:
        """`speed` stands in for the initial speed of the sequences that look for a switch."""
        if self._is_obeying(sequence):
            return
        self._begin(sequence)
        if sequence is Activity.NOMINAL:
            self._drive_to(0, self.settings.param_set)
        else:
            speeds = self.settings.param_set
            speeds = replace(speeds, initial=speed or speeds.initial)
            self._creep(1 if sequence is Activity.INSERT else -1, self._clock(), speeds)

    def move_to(self, position: float, speed: float | None = None, ramp: float | None = None) -> None:
        """`speed` stands in for the drift speed and `ramp` for both ramp times, in this move only."""
        if self._is_obeying(Activity.MOVE_TO) and position == self.target:
            return
        limits, speeds = self.settings.sl_position, self.settings.param_set
        if not limits.allow(position):
            raise Rejected(Fault.LIMIT, f"{position:g} is outside {limits.low:g} to {limits.high:g}")
        pulses = self._pulses_for(position)
        self._begin(Activity.MOVE_TO)
        self.target = position
        if speed is not None:
            speeds = replace(speeds, drift=speed)
        if ramp is not None:
            speeds = replace(speeds, acceleration_time=ramp, deceleration_time=ramp)
        self._drive_to(pulses, speeds)

    def jog(self, direction: int, fast: bool) -> None:
        """Drive until stopped, or as far as the soft limit. It takes over from another jog."""
        limits, speeds = self.settings.sl_position, self.settings.param_set
        ends = sorted(map(self._pulses_for, limits.numbers())) if limits.apply else (COUNTS[0], COUNTS[-1])
        if self._activity is Activity.JOG:
            self.cut_pulses()
        self._begin(Activity.JOG)
        end = max(ends[1], self._pulses) if direction > 0 else min(ends[0], self._pulses)
        self._drive_to(end, speeds if fast else replace(speeds, drift=speeds.initial))

    def stop(self) -> None:
        self._advance()
        if (drive := self._drive) is not None and not drive.stopping:
            now = self._clock()
            _, speed = drive.profile.at(now - drive.since)
            braking = Profile.braking(speed, drive.speeds, drive.profile.pulses - drive.sent)
            self._drive = _Drive(braking, drive.speeds, now, stopping=True)

    def preset(self, position: float) -> None:
        """Make the counters read `position`, without moving."""
        pulses = self._pulses_for(position)
        self._check_idle()
        self._set_counters(pulses)
        self.target = position
        self._initialized = Result.NONE

    def _is_obeying(self, activity: Activity) -> bool:
        self._advance()
        return self._activity is activity and self._drive is not None and not self._drive.stopping

    def _pulses_for(self, position: float) -> int:
        pulses = self.settings.pulse_conv(position)
        if math.isnan(pulses) or round(pulses) not in COUNTS:
            raise Rejected(Fault.ARGUMENT, f"{position:g} has no pulse count")
        return round(pulses)

    def _check_idle(self) -> None:
        self._advance()
        if self._drive is not None:
            raise Rejected(Fault.BUSY, "the axis is moving")

    def _begin(self, activity: Activity) -> None:
        self._check_idle()
        self._activity = activity
        self._report(Result.NONE)

    def _drive_to(self, pulses: int, speeds: Speeds) -> None:
        if pulses == self._pulses:
            self._end(Result.DONE)
            return
        self._direction = 1 if pulses > self._pulses else -1
        self._drive = _Drive(Profile.trapezoid(abs(pulses - self._pulses), speeds), speeds, self._clock())

    def _creep(self, direction: int, since: float, speeds: Speeds) -> None:
        """A low-speed drive that a switch should end. At the end of the counter's range it has failed."""
        self._direction = direction
        room = COUNTS[-1] - self._pulses if direction > 0 else self._pulses - COUNTS[0]
        self._drive = _Drive(Profile.steady(room, speeds.initial), speeds, since)

    # Motion.

    def _to_limit(self, direction: int) -> float:
        logic = self.settings.signal_env
        return self._mechanism.steps_to_limit(
            direction, logic.plus_limit if direction > 0 else logic.minus_limit
        )

    def _advance(self) -> None:
        while (drive := self._drive) is not None:
            to_limit, to_origin = self._to_limit(self._direction), math.inf
            if self._activity is Activity.INITIALIZE and not drive.stopping:
                to_origin = self._mechanism.steps_to_origin(self._direction, self.settings.signal_env.origin)
            steps = int(
                min(drive.profile.at(self._clock() - drive.since)[0] - drive.sent, to_limit, to_origin)
            )
            drive.sent += steps
            self._pulses += steps * self._direction
            self._mechanism.step(steps * self._direction)
            if steps == to_origin:
                self._set_counters(0)
                self._end(Result.DONE)
            elif steps == to_limit:
                self._met_limit(drive)
            elif drive.sent < drive.profile.pulses:
                return
            elif drive.stopping:
                self._end(Result.STOPPED)
            else:
                wanted_a_switch = self._activity in (Activity.INITIALIZE, Activity.EXTRACT, Activity.INSERT)
                self._end(Result.FAILED if wanted_a_switch else Result.DONE)

    def _met_limit(self, drive: _Drive) -> None:
        if self._activity in (Activity.EXTRACT, Activity.INSERT):
            self._end(Result.DONE)
        elif self._activity is not Activity.INITIALIZE or drive.stopping:
            self._end(Result.END_LIMIT)
        elif self._direction < 0:
            self._creep(
                1, drive.since + drive.sent / drive.speeds.initial, drive.speeds
            )  # the origin is behind it
        else:
            self._end(Result.FAILED)

    def _set_counters(self, pulses: int) -> None:
        self._pulses, self._counts_lost = pulses, False
        self._encoder_zero = self._mechanism.place - pulses

    def _report(self, result: Result) -> None:
        self._result = result
        if self._activity is Activity.INITIALIZE:
            self._initialized = result

    def _end(self, result: Result) -> None:
        self._report(result)
        self._activity, self._drive = Activity.IDLE, None
