"""The simulated tree that a [udc] table describes: its plant, its boards and its brancher. No PVs, no I/O."""

import random
from collections.abc import Callable
from functools import partial

from drivers.plant.cyclotron import Relay
from drivers.plant.cyclotron.beam import Beam, Shutter
from drivers.plant.cyclotron.carriage import Carriage
from drivers.plant.cyclotron.converter import Converter
from drivers.plant.cyclotron.services import VacuumSector, WaterLoop
from drivers.sdlc.simulator.brancher import Brancher, Port
from drivers.udc.maps import CHANNELS, MULTIPLEXERS
from drivers.udc.simulator.board import Board
from drivers.udc.simulator.diagnostics import Currents, Scanner
from drivers.udc.simulator.drive import AcAxis, Drive, SteppingAxis
from drivers.udc.simulator.services import Cooling, Vacuum
from drivers.udc.simulator.stopper import Stopper
from drivers.udc.simulator.supply import Supply
from iocs.udc.config import StationConfig, UdcConfig


class Tree:
    """Call `tick` every TICK_MS. `rng` gives the random stream of a name."""

    def __init__(self, config: UdcConfig, rng: Callable[[str], random.Random]) -> None:
        self.beam = Beam()
        self.brancher = Brancher(rng("udc"))
        self.boards: dict[str, Board] = {}
        self._relays: dict[str, Relay] = {}
        self._jaws: dict[str, list[Carriage]] = {}
        # Causes come before their effects, both here and in each tick.
        builders = {
            "cooling": self._cooling, "vacuum": self._vacuum, "supply": self._supply, "voltage": self._supply,
            "stopper": self._stopper, "drive": self._drive, "slit": self._slit, "current": self._currents,
            "profile": self._scanner, "probe": self._scanner,
        }  # fmt: skip
        for type, build in builders.items():
            for name in config.of_type(type):
                station = config.stations[name]
                self.boards[name] = build(name, station, rng(f"udc.{name}"))
                self.brancher.ports[station.number] = Port(self.boards[name].hear)
        self.tick(0)

    def tick(self, plant_seconds: float) -> None:
        self.beam.run()
        for board in self.boards.values():
            board.tick(plant_seconds)

    def port(self, name: str) -> Port:
        return self.brancher.ports[self.boards[name].link.address]

    def _cooling(self, name: str, station: StationConfig, rng: random.Random) -> Board:
        loop = WaterLoop(rng)
        self._relays[name] = loop.healthy
        return Cooling(station.number, station.layout, loop)

    def _vacuum(self, name: str, station: StationConfig, rng: random.Random) -> Board:
        sector = VacuumSector(rng)
        self._relays[name] = sector.healthy
        return Vacuum(station.number, station.layout, sector)

    def _supply(self, name: str, station: StationConfig, rng: random.Random) -> Board:
        converter = Converter([self._relays[other] for other in station.wired_to], rng)
        return Supply(
            station.number, station.layout, station.full_scale, converter, initial=station.initial,
            reversible=station.reversible,
        )  # fmt: skip

    def _stopper(self, name: str, station: StationConfig, rng: random.Random) -> Board:
        self.beam.shutter = Shutter([self._relays[other] for other in station.wired_to])
        return Stopper(station.number, station.layout, self.beam.shutter)

    def _drive(self, name: str, station: StationConfig, rng: random.Random) -> Drive:
        travel = station.full_scale
        axes = [
            (AcAxis if motor == "ac" else SteppingAxis)(Carriage(travel, travel / 2, rng))
            for motor in station.motors
        ]
        return Drive(station.number, station.layout, travel, axes)

    def _slit(self, name: str, station: StationConfig, rng: random.Random) -> Board:
        drive = self._drive(name, station, rng)
        self._jaws[name] = [axis.carriage for axis in drive.axes.values()]
        self.beam.slits.append(self._jaws[name])
        return drive

    def _currents(self, name: str, station: StationConfig, rng: random.Random) -> Board:
        inputs = [partial(self.beam.on_jaw, jaw) for slit in station.slits for jaw in self._jaws[slit]]
        inputs += [
            partial(self.beam.on_baffle, index) for index in range(MULTIPLEXERS * CHANNELS - len(inputs))
        ]
        return Currents(station.number, station.layout, inputs, rng)

    def _scanner(self, name: str, station: StationConfig, rng: random.Random) -> Board:
        axis = SteppingAxis(Carriage(station.full_scale, 0, rng))
        current_at = partial(
            self.beam.on_probe if station.type == "probe" else self.beam.on_wire, station.full_scale
        )
        return Scanner(station.number, station.layout, axis, current_at, rng)
