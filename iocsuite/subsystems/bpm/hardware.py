"""The gun, the detectors and the nodes' crates, and the SIM: PVs that stage their faults."""

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.optvme.boards import BOARD_TYPES
from drivers.optvme.simulator.boards import RemoteBoard
from drivers.optvme.simulator.crate import Crate
from drivers.optvme.simulator.server import CrateServer
from drivers.optvme.simulator.timing import TimingModule
from drivers.plant.linac.detectors import Detectors
from iocs.bpm.config import TIMING_SLOT, BpmConfig, Monitor, board_places
from iocs.bpm.project import Project
from iocsuite.facility.simulation import Simulation
from iocsuite.subsystems.optvme.beam import linac_beam
from records.core import clock

_DEFAULT_RATE: Final = 10.0
_NAP_SECONDS: Final = (0.015, 0.1)  # shots that come closer than the first are worked out together
_MOST_AT_ONCE: Final = 1000

Integers = NDArray[np.int64]


class _Node:
    def __init__(self, simulation: Simulation, name: str, bpms: Sequence[str], first: int) -> None:
        self.server = CrateServer(Crate())
        self.powered = True
        self._places = dict(enumerate(board_places(len(bpms)), first))
        self._to_miss = 0
        self._is_hung = False
        self._last_words: NDArray[np.uint16] | None = None
        for bpm, place in zip(bpms, self._places.values(), strict=True):
            board = RemoteBoard(BOARD_TYPES["HIMV-615"], simulation.random(bpm), clock.monotonic)
            self.server.crate.install(place, board)
            simulation.fault(
                f"LI:BPM:{bpm}:FIBRE_CUT", "The BPM's fibre is cut", partial(setattr, board, "fibre_cut")
            )
        simulation.ioc.service(partial(self.server.serving, simulation.site.address(f"bpm.{name}")))
        prefix = f"LI:BPM:{name.upper()}:"
        simulation.fault(prefix + "POWER_OFF", "The node is switched off", self._cut_power)
        simulation.fault(
            prefix + "APP_HANG", "The node repeats its last readings", partial(setattr, self, "_is_hung")
        )
        simulation.number(prefix + "MISS", "The node misses so many shots", self._miss, 0, (0, 100_000))

    def _cut_power(self, off: bool) -> None:
        self.powered = not off
        self.server.set_power(not off)

    def _miss(self, shots: float) -> None:
        self._to_miss = round(shots)

    def trigger(
        self, times_ns: Integers, counts: Integers, destination: int, words: NDArray[np.uint16]
    ) -> None:
        if self._is_hung and self._last_words is not None:
            words = np.broadcast_to(self._last_words, words.shape)
        self._last_words = words[-1]
        missed = min(self._to_miss, len(counts))
        self._to_miss -= missed
        inputs = {place: words[missed:, column] for column, place in self._places.items()}
        self.server.trigger(times_ns[missed:], counts[missed:], destination, inputs)


class SimulatedLinac:
    """Fires the simulated gun, and feeds each shot to the crates of the BPM nodes."""

    def __init__(
        self, simulation: Simulation, config: BpmConfig, project: Project, nodes: Sequence[str]
    ) -> None:
        self._clock = simulation.clock
        self._beam = beam = simulation.shared(linac_beam)
        losses = {name: config.monitors.get(name, Monitor()).feedthrough for name in project.bpms}
        self._detectors = Detectors(losses, simulation.generator("bpm"))
        adcs = self._detectors.fit_adcs(simulation.random("bpm.adc"))
        for name, four in zip(project.bpms, adcs, strict=True):
            simulation.input_faults(f"LI:BPM:{name}:", "Its first detector", four[0])
            simulation.hardware[f"bpm.{name}"] = four
        self._timing = TimingModule(min(_DEFAULT_RATE, config.max_rate), clock.time_ns())
        simulation.hardware["gun"] = self._timing
        simulation.controller_faults("LI:GUN:", self._timing.faults)
        self._nodes = {
            name: _Node(simulation, name, project.nodes[name], project.bpms.index(project.nodes[name][0]))
            for name in nodes
        }
        self._master = self._nodes.pop(project.master)
        self._master.server.crate.slots[TIMING_SLOT.slot] = self._timing
        simulation.event("LI:BURST", "The next shot is a burst current", beam.burst)
        simulation.number(
            "LI:BURST_RATE", "Bursts that come by themselves", partial(setattr, beam, "bursts_per_day"),
            beam.bursts_per_day, (0, 100_000), "1/day",
        )  # fmt: skip
        simulation.fault("LI:NO_BEAM", "The gun is triggered but emits nothing", self._block_beam)
        simulation.ioc.background(self._keep_firing)

    def _block_beam(self, blocked: bool) -> None:
        self._beam.emitting = not blocked

    async def _keep_firing(self) -> None:
        shortest, longest = _NAP_SECONDS
        while True:
            now_ns = clock.time_ns()
            times_ns, counts = self._timing.triggers(now_ns)
            plant_times = self._clock.now() - (now_ns - times_ns) / 1e9 * self._clock.speed
            for first in range(0, len(counts), _MOST_AT_ONCE):
                part = slice(first, first + _MOST_AT_ONCE)
                self._fire(times_ns[part], counts[part], plant_times[part])
            await asyncio.sleep(min(max(self._timing.seconds_to_next(clock.time_ns()), shortest), longest))

    def _fire(self, times_ns: Integers, counts: Integers, plant_times: NDArray[np.float64]) -> None:
        words = self._detectors.words(self._beam.fire(plant_times))
        if self._master.powered:  # or nothing interrupts the others
            for node in self._nodes.values():
                node.trigger(times_ns, counts & 15, 0, words)
        self._master.trigger(times_ns, counts, self._beam.destination, words)
