"""The soak's checks on the running facility: recovery, interlocks and outputs."""

import asyncio
import contextlib
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Final, NamedTuple

import aiohttp

from benchmarks.facility_common import SHOT_RATE, archived_pvs
from benchmarks.facility_faults import Round
from iocsuite.testing import PrivateFacility
from records.ca import DBE_ALARM, ChannelError, Client, Reading

INVALID: Final = 3
SLACK: Final = 1.0  # seconds that an interlock gets beyond its documented timeout, for scheduling

# What the operator sets. None is what its device starts with, so an IOC that sends a default is caught.
SETTINGS: Final[dict[str, float]] = {
    "SIM:TEL2:DROP_RATE": 100,
    "LI:GUN:RATE_SP": SHOT_RATE,
    "TEL2:VAC1:HI_SP": 4.5,
    "RF:U12:VREF_SP": 0.5,
    "RF:U12:PHASE_SP": 20,
    "UDC:PS03:I_SP": 55,
    "PRE:DOME:ARC_SP": 21,
    "PRE:GND:HTRIM_SP": 0.5,
    "LI:ST01X:I_SP": 0.05,
    "SR:ST01V:I_SP": 1.0,
    "LI:MCU02:M01": 1.0,
}
CONDITIONED: Final = ("RF:U01", "RF:U02", "RF:U03")

# What IOCs read back from their devices' output registers.
_OUTPUT: Final = re.compile(
    r"TEL\d:VAC\d:(HI|LO)_RB|RF:U[12]\d:(VREF|PHASE|RF|HV)_RB|UDC:(PS|HV|CAV)\d+:([IV]_SP|ON)|PRE:(DOME|GND):\w+_SP"
    r"|OPT:\w+:[AD]O\d+_RB|(LI|SR):\w+:I_(SP|OUT)|LI:MCU\d+:M\d+|LI:GUN:(ON|RATE_SP)|LI:DEST_RB"
)
_NOISE: Final = {"VREF_RB": 0.05, "PHASE_RB": 1.0}  # these two come through an ADC


class Interlock(NamedTuple):
    """A beam permit, the faults that cut off its data, and how soon it must then drop."""

    pv: str  # 1 lets beam pass
    server: str
    timeout: float  # seconds, as its manual page gives them
    links: tuple[str, ...]
    also: tuple[str, ...] = ()  # processes without which it has no data


_TREE: Final = ("SIM:UDC:CUT", "SIM:UDC:PS03:CUT", "SIM:UDC:STOPPER:CUT")
INTERLOCKS: Final = (
    Interlock("TEL1:PERMIT", "telv", 1.5, ("SIM:TEL1:POWER_OFF",), ("simulator",)),
    Interlock("TEL2:PERMIT", "telv", 1.5, ("SIM:TEL2:DROP",), ("simulator",)),
    Interlock("UDC:ILK:OK", "udc", 1.0, _TREE, ("simulator",)),
    Interlock("SIM:UDC:BEAM_ON", "simulator", 2.0, _TREE, ("udc",)),  # the stopper itself
)


class CheckResults:
    """How often each check was made, and how it failed."""

    def __init__(self) -> None:
        self.made: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()

    def note(self, check: str, failure: str | None, times: int = 1) -> None:
        self.made[check] += times
        if failure:
            self.failed[check] += 1
            print(f"  FAILED {check}: {failure}", flush=True)


async def until(problem: Callable[[], Any], seconds: float) -> str | None:
    """Awaits `problem()` until it gives nothing. Returns what it still gave after `seconds`."""
    deadline = time.monotonic() + seconds
    while (found := await problem()) and time.monotonic() < deadline:
        await asyncio.sleep(0.5)
    return str(found) if found else None


class LiveChecks:
    """Checks recovery, interlocks and outputs over Channel Access, and acts as the operator."""

    def __init__(self, facility: PrivateFacility, client: Client, results: CheckResults) -> None:
        self._facility = facility
        self._client = client
        self._results = results
        self._pvs = {name: client.pv(name) for name in archived_pvs(facility)}
        self._valid: list[str] = []
        self._outputs = [name for name in self._pvs if _OUTPUT.fullmatch(name)]
        self._held: dict[str, float] = {}
        self._stats: list[str] = []
        for name in self._outputs:
            self._pvs[name].subscribe(partial(self._see_output, name))
        self._latest: dict[str, Reading] = {}
        for name, pv in self._pvs.items():
            pv.subscribe(partial(self._latest.__setitem__, name), DBE_ALARM)

    async def _read(self, name: str, timeout: float = 3.0) -> Reading | None:
        with contextlib.suppress(ChannelError):
            if name in self._pvs:
                return await self._pvs[name].get(timeout=timeout)
            return await self._client.get(name, timeout=timeout)
        return None

    async def _read_all(self, names: Iterable[str]) -> dict[str, Reading | None]:
        names = list(names)
        return dict(zip(names, await asyncio.gather(*map(self._read, names)), strict=True))

    # Recovery.

    async def learn_health(self) -> int:
        """Whatever is valid now must be valid again after each round. Returns how many PVs that is."""
        latched = "ALARM:"  # these wait to be acknowledged
        readings = await self._read_all(name for name in self._pvs if not name.startswith(latched))
        self._valid = [name for name, it in readings.items() if it is None or it.severity < INVALID]
        counts = [f"IOC:{name.upper()}:SUSP_TASK_CNT" for name in ("sim", *self._facility.status())]
        self._stats = [name for name, it in (await self._read_all(counts)).items() if it is not None]
        return len(self._valid)

    async def problem(self) -> str | None:
        """The first thing that has not recovered."""
        for name, row in self._facility.status().items():
            if row["state"] != "running":
                return f"{name} is {row['state']}"
        for name in self._valid:
            if not self._pvs[name].connected or name not in self._latest:
                return f"{name} is disconnected"
            if self._latest[name].severity == INVALID:
                return f"{name} is INVALID"
        wanted = {name: 1 for name in self._pvs if name.endswith((":ONLINE", ":FILLER"))}
        wanted |= {"TEL1:PERMIT": 1, "TEL2:PERMIT": 1, "ARCH:DISCONN_CNT": 0, "ARCH:WRITE_FAULT": 0}
        wanted |= dict.fromkeys(self._stats, 0)
        for name, it in (await self._read_all(wanted)).items():
            if it is None or it.value != wanted[name]:
                return f"{name} reads {it and it.value}"
        if (age := await self._read("ARCH:COMMIT_AGE")) is None or age.value > 3:
            return "the archiver does not commit"
        return await self._http_problem()

    async def _http_problem(self) -> str | None:
        facility = self._facility
        try:
            async with aiohttp.ClientSession(raise_for_status=True, timeout=aiohttp.ClientTimeout(5)) as http:
                await (await http.get(f"http://127.0.0.1:{facility.web_port}/")).read()
                reply = await http.get(f"http://127.0.0.1:{facility.http_port}/shots/shot?event=last")
                stored = (await reply.json())["event"]
        except (aiohttp.ClientError, TimeoutError) as error:
            return f"HTTP: {error!r}"
        shown = await self._read("LI:BPM:EVENT")
        if shown is None or time.time() - shown.time_ns / 1e9 > 2:
            return "no shots are acquired"
        return "shots are not stored" if shown.value - stored > 2 * SHOT_RATE else None

    # The operator.

    async def set_up(self) -> str | None:
        """At the start, and after the simulator has been killed, which is a power cut to all hardware."""
        try:
            for name, value in SETTINGS.items():
                await self._client.put(name, value, timeout=30)
            for unit in CONDITIONED:
                with contextlib.suppress(ChannelError):  # it may be running
                    await self._client.put(f"{unit}:COND:START", 1)
        except ChannelError as error:
            return str(error)
        await asyncio.sleep(3)  # for the slowest readback
        readings = await self._read_all(self._outputs)
        self._held = {name: it.value for name, it in readings.items() if it and it.severity < INVALID}
        return None

    async def let_beam_in(self) -> str | None:
        """A tripped interlock waits for a person, by design. It must permit beam before it can be tested."""
        try:
            await self._client.put("UDC:ILK:RESET", 1)
            await self._client.put("UDC:STOPPER:OPEN", 1)
        except ChannelError as error:
            return str(error)
        readings = await self._read_all(interlock.pv for interlock in INTERLOCKS)
        return next((f"{name} forbids beam" for name, it in readings.items() if not _safe(it)), None)

    # Interlocks.

    async def probe_interlocks(self, now: Round) -> None:
        """For as long as the round's faults are held."""
        end = time.monotonic() + now.hold
        without_data = [
            each for each in INTERLOCKS if now.has("cut", *each.links) or now.has("suspend", *each.also)
        ]
        if now.has("kill", "simulator"):  # it forgets the cuts, and is soon back
            without_data = []
        await asyncio.gather(asyncio.sleep(now.hold), *(self._probe(each, end) for each in without_data))

    async def _probe(self, interlock: Interlock, end: float) -> None:
        await asyncio.sleep(interlock.timeout + SLACK)
        while (left := end - time.monotonic()) > 0:
            if (reading := await self._read(interlock.pv, left)) is not None:
                self._results.note("interlocks", f"{interlock.pv} reads safe" if _safe(reading) else None)
                if _safe(reading):
                    return
            await asyncio.sleep(0.1)

    async def probe_resumed(self, now: Round) -> None:
        """At once after the round: what an IOC knew before it was suspended is stale."""
        for each in INTERLOCKS:
            if each.server != "simulator" and now.has("suspend", each.server):
                await self._read(each.pv)  # it may be answered before the IOC has had a turn
                if (reading := await self._read(each.pv)) is not None:
                    stale = _safe(reading) and reading.time_ns < (now.began + now.hold) * 1e9
                    self._results.note("resumed interlocks", f"{each.pv} reads safe" if stale else None)

    # Outputs.

    @property
    def outputs(self) -> int:
        return len(self._held)

    def forget_outputs(self) -> None:
        self._held = {}

    def _see_output(self, name: str, reading: Reading) -> None:
        if name in self._held and reading.severity < INVALID:
            held, noise = self._held[name], _NOISE.get(name.rpartition(":")[2], 0)
            moved = not abs(reading.value - held) <= noise + 1e-6 * abs(held)
            self._results.note("outputs", f"{name} went from {held} to {reading.value}" if moved else None)
            if moved:
                self._held[name] = reading.value


def _safe(reading: Reading | None) -> bool:
    return reading is not None and reading.value == 1 and reading.severity < INVALID
