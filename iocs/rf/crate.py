"""One unit's crate, in engineering terms."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Final, NamedTuple

from drivers.camac import wiring
from drivers.camac.client import Action, Camac, CamacError, Fault, cdreg
from drivers.camac.functions import READ, WRITE
from drivers.camac.modules import BIPOLAR, PROBE_PULSES, UNIPOLAR, Reference, adc_volts, is_saturated
from drivers.camac.wiring import Signal, StatusBit, Switch
from drivers.link import LinkError, retry
from iocs.rf.life import Life
from iocs.rf.terms import Reading
from records.core import clock

_GAUGES: Final = wiring.FAST_SIGNALS[: wiring.CAVITIES]
_POWER: Final = wiring.signal_named("power_kw")
_HV_ON, _RF_ON, _RAMPING = StatusBit.HV_ON.value, StatusBit.RF_ON.value, StatusBit.RAMPING.value
_PASSING: Final = (Fault.T1, Fault.T2, Fault.PARITY)  # a second try is cheap, and may well work
DEGREES_PER_PULSE: Final = BIPOLAR.step * wiring.DEGREES_PER_VOLT
_TRIES: Final = 3
_FIRST_LOOKS: Final = 8
_NO_LIFE: Final = "the reference's readback shows no life"


@functools.lru_cache(maxsize=1)
def _epoch(monotonic: Callable[[], float]) -> float:
    return clock.time() - monotonic()


def steady_time() -> float:
    """POSIX time that never steps while the process runs."""
    return _epoch(clock.monotonic) + clock.monotonic()


class Scan(NamedTuple):
    """What a cycle reads."""

    reading: Reading
    pressures: list[float]  # NaN where a gauge is out of range or stuck
    status: int
    level: int  # pulses: the reference as it is shown


class Sample(NamedTuple):
    """What a logger reads. Anything that could not be read is None or NaN."""

    status: int | None
    latched: int | None
    values: list[float]


class UnitCrate:
    """Reads and commands one RF unit through the modules of its CAMAC crate."""

    def __init__(self, camac: Camac, number: int) -> None:
        self._camac = camac
        self._number = number
        self.level = self._reference(wiring.LEVEL_PTG, "reference_mv", bipolar=False)
        self.phase = self._reference(wiring.PHASE_PTG, "phase_reference_deg", bipolar=True)
        # The status first: if it shows the RF off through a trip, the latches after it show the cause.
        words = (wiring.STATUS_WORD, wiring.LATCHED_WORD, wiring.PRESENT_WORD, wiring.FIRST_WORD)
        status = [Action(READ, cdreg(number, wiring.STATUS_INPUT, word)) for word in words]
        self._status, self._first = status[:2], status[3]
        self._cycle = [*status[:3], *self.level.read_actions, *map(self._adc, (_POWER, *_GAUGES))]
        self._saved_level: int | None = None  # the count before the first reading
        self.forget_readings()

    def _adc(self, signal: Signal) -> Action:
        return Action(READ, cdreg(self._number, *wiring.adc_input(signal.name)))

    def _reference(self, station: int, readback: str, *, bipolar: bool) -> Reference:
        adc = cdreg(self._number, *wiring.adc_input(readback))
        return Reference(self._camac, cdreg(self._number, station), adc, BIPOLAR if bipolar else UNIPOLAR)

    async def probe(self) -> None:
        """One action, since each one to a dead crate holds the highway for 10 ms. Raises LinkError."""
        await self._read(self._status[:1])

    def forget_readings(self) -> None:
        """After a loss, one reading that differs from the old ones is no sign of life."""
        self._life, self._phase_life = Life(2 + len(_GAUGES)), Life(1)

    @property
    def phase_doubt(self) -> str:
        is_still = self._phase_life.words and not self._phase_life.has_changed[0]
        return self.phase.doubt or (_NO_LIFE if is_still else "")

    async def scan(self) -> Scan:
        """Raises LinkError."""
        life = self._life
        await self._look_for_life(life, self._cycle[4:])
        asked = steady_time()
        status, latched, present, remaining, *words = await self._read(self._cycle)
        if words == life.words:
            raise LinkError("its readings stand still")
        life.observe(words)
        level, power, *gauges = words
        if self._saved_level is None:
            self._saved_level = self.level.count
        self.level.observe(remaining, level)
        first = (await self._read([self._first]))[0] if latched else 0
        pressures = [
            gauge.value(adc_volts(word)) if life.is_shown(index) else math.nan
            for index, (gauge, word) in enumerate(zip(_GAUGES, gauges, strict=True), 2)
        ]
        working = [pressure for pressure in pressures if pressure > 0]
        level_lives = life.has_changed[0]  # from then on, the count of the pulses checks it
        doubt = self.level.doubt or ("" if level_lives else _NO_LIFE)
        has_vanished = (
            self.level.measured == 0 and self._saved_level > PROBE_PULSES and not self.level.located
        )
        if has_vanished and status & _RF_ON:  # with the RF off, a probe will tell
            doubt = doubt or "the reference reads 0, and was saved higher"
        reading = Reading(
            asked, max(working, default=math.nan), len(working) == len(pressures),
            math.nan if is_saturated(power) else _POWER.value(adc_volts(power)),
            self.level.upper_bound, remaining > 0, status & _HV_ON > 0, status & _RF_ON > 0,
            status & _RAMPING > 0, latched, present, first, doubt,
            self.level.proven and level_lives, self.level.located, life.is_shown(1),
        )  # fmt: skip
        return Scan(reading, pressures, status, _shown(self.level, remaining))

    async def _look_for_life(self, life: Life, actions: Sequence[Action]) -> None:
        """At first contact, so that sound channels are valid from the first cycle."""
        for _ in range(0 if life.words else _FIRST_LOOKS):
            life.observe(await self._read(actions))
            if all(life.has_changed):
                return

    async def read_phase(self) -> float:
        """The phase reference in degrees. Raises LinkError."""
        life = self._phase_life
        await self._look_for_life(life, self.phase.read_actions[1:])
        remaining, word = await self._read(self.phase.read_actions)
        life.observe([word])
        self.phase.observe(remaining, word)
        return _shown(self.phase, remaining) * DEGREES_PER_PULSE

    async def _read(self, actions: Sequence[Action]) -> list[int]:
        """The whole list is read again after a fault, because its order matters."""
        return await retry(lambda: self._camac.demand(actions), _TRIES, _is_passing)

    async def press(self, switch: Switch, *, within: float = math.inf) -> None:
        """Sent once, and not at all if the highway is not free `within` so many seconds. Raises LinkError."""
        action = Action(WRITE, cdreg(self._number, wiring.STATUS_OUTPUT), switch.value)
        await self._camac.demand([action], expires=clock.monotonic() + within)

    async def step(self, pulses: int, *, within: float = math.inf) -> None:
        """Like `press`, for the level. A train to zero runs on into the stop, which makes the count exact."""
        if pulses < 0 and self.level.count + pulses <= 0:
            pulses -= math.ceil(UNIPOLAR.tolerance(pulses))
        await self.level.step(pulses, expires=clock.monotonic() + within)

    async def sample(self, signals: Sequence[Signal]) -> Sample:
        try:
            await self.probe()
            replies = await self._camac.cfga([*self._status, *map(self._adc, signals)])
        except LinkError:
            return unread(signals)
        status, latched, *words = (reply.data if reply.x and reply.q else None for reply in replies)
        pairs = zip(signals, words, strict=True)
        values = [math.nan if word is None else signal.value(adc_volts(word)) for signal, word in pairs]
        return Sample(status, latched, values)


def _shown(reference: Reference, remaining: int) -> int:
    """The count is finer than the ADC, for as long as the two agree."""
    return reference.measured if remaining or reference.doubt else reference.count


def _is_passing(error: LinkError) -> bool:
    return isinstance(error, CamacError) and error.reply.fault in _PASSING


def unread(signals: Sequence[Signal]) -> Sample:
    return Sample(None, None, [math.nan] * len(signals))
