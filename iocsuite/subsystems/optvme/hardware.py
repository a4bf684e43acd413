"""Simulated crates and boards, the supplies that join them to the beam, and their SIM: PVs."""

from functools import partial
from typing import Final

import numpy as np

from drivers.optvme.boards import DIFFERENTIAL, EXTERNAL_TRIGGER, to_code
from drivers.optvme.simulator.boards import RemoteBoard
from drivers.optvme.simulator.crate import Crate
from drivers.optvme.simulator.server import CrateServer
from drivers.plant.imperfections import AnalogInput
from drivers.plant.linac.beam import ROOM_CELSIUS, Beam
from drivers.plant.linac.lattice import Destination
from iocs.optvme.config import Board, Magnet, OptVmeConfig, Sensor
from iocsuite.facility.simulation import Simulation
from iocsuite.subsystems.optvme.beam import linac_beam
from records.core import clock

# The names by which devices of the facility file are joined to the beam.
_AREA: Final = "LI:"
_DESTINATION: Final = "LI:DEST"
_THERMOMETER: Final = "LI:ROOM:TEMP"


def simulate(config: OptVmeConfig, simulation: Simulation) -> None:
    beam = simulation.shared(linac_beam)
    crates = {
        name: _add_crate(simulation, name) for name, crate in config.crates.items() if crate.address is None
    }
    boards = {
        name: _add_board(simulation, name, board, crates[board.crate])
        for name, board in config.boards.items()
        if board.crate in crates
    }
    for name, magnet in config.magnets.items():
        if magnet.board in boards:
            supply = _Supply(magnet, boards[magnet.board], beam, name.removeprefix(_AREA))
            simulation.fault(f"{name}:TRIP", "The supply trips", supply.trip)
    _add_input_faults(simulation, config, boards)
    if (selector := config.selectors.get(_DESTINATION)) and selector.board in boards:
        _wire_destination(boards[selector.board], selector.channel - 1, beam)
    if (sensor := config.sensors.get(_THERMOMETER)) and sensor.board in boards:
        boards[sensor.board].ai[sensor.channel - 1] = partial(_room_volts, sensor, beam, simulation)


def _add_input_faults(simulation: Simulation, config: OptVmeConfig, boards: dict[str, RemoteBoard]) -> None:
    """Each magnet and sensor has its own. A board's are for its other inputs."""
    wired = config.wired_channels()
    for name, board in boards.items():
        users = {adc: wired.get((name, "ai", n)) for n, adc in enumerate(board.adcs, 1)}
        for adc, user in users.items():
            if user is not None:
                simulation.input_faults(f"{user}:", "Its reading", adc)
        if free := [adc for adc, user in users.items() if user is None]:
            simulation.input_faults(f"OPT:{name}:", "Each free input", *free)


def _add_crate(simulation: Simulation, name: str) -> Crate:
    server = CrateServer(Crate())
    simulation.ioc.service(partial(server.serving, simulation.site.address(f"optvme.{name}")))
    simulation.fault(
        f"OPT:{name}:POWER_OFF", "The crate is switched off", lambda off: server.set_power(not off)
    )
    return server.crate


def _add_board(simulation: Simulation, name: str, config: Board, crate: Crate) -> RemoteBoard:
    jumpers = DIFFERENTIAL * config.differential | EXTERNAL_TRIGGER * config.external_trigger
    rng = simulation.random(f"optvme.{name}")
    board = RemoteBoard(config.kind, rng, clock.monotonic, full_scale=config.range, jumpers=jumpers)
    errors = simulation.random(f"optvme.{name}.adc")
    board.adcs = [
        AnalogInput(errors, config.range, noise=0) for _ in board.ai
    ]  # the board adds its own noise
    crate.install(config.place, board)
    simulation.hardware[f"optvme.{name}"] = board
    simulation.controller_faults(f"OPT:{name}:", board.faults)
    if config.port:
        simulation.fault(
            f"OPT:{name}:FIBRE_CUT", "The board's fibre is cut", partial(setattr, board, "fibre_cut")
        )
    if config.port and not config.kind.rio:
        simulation.fault(
            f"OPT:{name}:DEBUG", "The board's debug switch is on", partial(setattr, board, "debug")
        )
    if config.external_trigger:
        simulation.event(f"OPT:{name}:TRIGGER", "A pulse on the external trigger", board.convert)
    return board


class _Supply:
    """It is on at its design current when the simulator starts, and settles between two shots."""

    def __init__(self, magnet: Magnet, board: RemoteBoard, beam: Beam, name: str) -> None:
        self._magnet, self._board, self._beam, self._name = magnet, board, beam, name
        self._channel = n = magnet.channel - 1
        self._tripped = False
        board.ao[n], board.do[n] = to_code(magnet.volts(beam.amps.get(name, 0.0)), board.full_scale), 1
        board.ai[n] = lambda: magnet.volts(self._amps())
        board.di[n] = lambda: 2 if self._tripped else board.do[n] & 1
        board.on_output.append(self._drive)

    def trip(self, tripped: bool) -> None:
        self._tripped = tripped
        self._drive()

    def _amps(self) -> float:
        is_on = self._board.do[self._channel] & 1 and not self._tripped
        return self._magnet.amps(self._board.volts(self._channel)) if is_on else 0.0

    def _drive(self) -> None:
        if self._name in self._beam.amps:
            self._beam.amps[self._name] = self._amps()


def _wire_destination(board: RemoteBoard, port: int, beam: Beam) -> None:
    def switch() -> None:
        state = board.do[port] & 0xF
        beam.destination = Destination(state) if state < len(Destination) else Destination.DUMP

    board.do[port] = beam.destination
    board.di[port] = lambda: beam.destination
    board.on_output.append(switch)


def _room_volts(sensor: Sensor, beam: Beam, simulation: Simulation) -> float:
    celsius = ROOM_CELSIUS + float(beam.temperature(np.array(simulation.clock.now())))
    return (celsius - sensor.offset) / sensor.per_volt
