"""The simulated tree in the simulator process, and the SIM: PVs that stage its faults."""

from collections.abc import Iterable
from functools import partial

from drivers.link import Address
from drivers.plant.cyclotron.beam import DEFAULT_INTENSITY
from drivers.sdlc.simulator.brancher import Brancher
from drivers.sdlc.simulator.server import TrunkServer
from drivers.timing import ticks
from drivers.udc.protocol import Rejected
from drivers.udc.simulator.board import TICK_MS, Board
from drivers.udc.simulator.drive import Drive
from drivers.udc.simulator.services import Cooling, Vacuum
from drivers.udc.simulator.supply import Supply
from iocs.declare import update
from iocs.udc.config import UdcConfig
from iocsuite.facility.simulation import FaultMagnitude, Simulation
from iocsuite.subsystems.udc.tree import Tree
from records import Bi, Refused, Stringout


def simulate(config: UdcConfig, simulation: Simulation, address: Address) -> None:
    tree = Tree(config, simulation.random)
    simulation.ioc.service(partial(TrunkServer(tree.brancher.carry).serving, address))
    simulation.hardware["udc"] = tree
    _add_line_faults(simulation, tree.brancher)
    _add_beam_controls(simulation, tree)
    for name in config.stations:
        _add_station_faults(simulation, tree, name)
    simulation.pvs.add(
        Stringout, "UDC:PANEL", "A local panel's order: PS01 I_SP 50", write=partial(_press, tree), VAL=""
    )
    passing = simulation.pvs.add(
        Bi, "UDC:BEAM_ON", "Truly open, whatever the IOC knows", states=("Stopped", "Passing"), VAL=0
    )

    @simulation.ioc.background
    async def keep_ticking() -> None:
        before = simulation.clock.now()
        async for _ in ticks(TICK_MS / 1000):
            now = simulation.clock.now()
            tree.tick(now - before)
            before = now
            update(passing, tree.beam.shutter is None or tree.beam.shutter.is_open)


def _add_line_faults(simulation: Simulation, brancher: Brancher) -> None:
    simulation.fault("UDC:CUT", "The trunk fibre is cut", partial(setattr, brancher, "cut"))
    errors = FaultMagnitude(
        "UDC:BIT_ERROR_RATE", "Share flipped under BIT_ERRORS", 50, 50_000, "ppm", scale=1e-6
    )
    simulation.sized_fault(
        "UDC:BIT_ERRORS", "Bits are flipped", partial(setattr, brancher, "bit_error_rate"), errors
    )
    loss = FaultMagnitude("UDC:DROP_RATE", "Share lost each way under DROP", 5)
    simulation.sized_fault("UDC:DROP", "Frames are lost", partial(setattr, brancher, "frame_loss"), loss)


def _add_beam_controls(simulation: Simulation, tree: Tree) -> None:
    set_ = partial(partial, setattr, tree.beam)
    simulation.number(
        "UDC:BEAM", "Injected current", set_("intensity"), DEFAULT_INTENSITY, (0, 100_000), "nA"
    )
    simulation.number("UDC:BEAM_OFFSET", "The beam's shift to the right", set_("offset"), 0, (-20, 20), "mm")
    simulation.fault("UDC:SPILL", "Beam is lost on the baffles", set_("spilling"))


def _device_faults(board: Board) -> Iterable[tuple[str, str, object, str]]:
    """The name, description, object and attribute of each."""
    if isinstance(board, Supply):
        yield "UNSTABLE", "The output wanders", board.converter, "unstable"
        yield "OVERHEAT", "The converter overheats", board.converter, "overheated"
        yield "DOOR", "The cabinet's door is open", board.converter, "door_open"
    elif isinstance(board, Drive):
        for motor, axis in board.axes.items():
            yield f"{motor}JAM", "The carriage is stuck", axis.carriage, "jammed"
    elif isinstance(board, Vacuum):
        yield "LEAK", "The chamber leaks", board.sector, "leaking"
        yield "PUMP_FAIL", "The turbo pump fails", board.sector, "pump_failed"
    elif isinstance(board, Cooling):
        yield "LOW_FLOW", "Circuit 1 is blocked", board.loop, "blocked"
        yield "HOT", "The chiller fails", board.loop, "chiller_failed"


def _add_station_faults(simulation: Simulation, tree: Tree, name: str) -> None:
    board, port = tree.boards[name], tree.port(name)
    for fault, description, target, attribute in (
        *_device_faults(board),
        ("CUT", "Its fibre is cut", port, "cut"),
        ("BABBLE", "It transmits without end", port, "babbling"),
        ("BUSY", "It answers RNR, and takes no orders", board.link, "busy"),
    ):
        simulation.fault(f"UDC:{name}:{fault}", description, partial(setattr, target, attribute))
    simulation.controller_faults(f"UDC:{name}:", board.faults)
    if board.inputs:
        simulation.input_faults(f"UDC:{name}:", "Each of its readings", *board.inputs)
    simulation.fault(f"UDC:{name}:LOCAL", "Its switch is turned to local", board.set_local)
    simulation.event(f"UDC:{name}:RESET", "Its controller restarts", board.reset)
    if isinstance(board, Drive):
        simulation.event(f"UDC:{name}:SLIP", "Its carriages slip by 2 mm", partial(_slip, board))


def _slip(drive: Drive) -> None:
    for axis in drive.axes.values():
        axis.carriage.slip()


def _press(tree: Tree, text: str) -> None:
    try:
        name, register, value = text.split()
        tree.boards[name].panel(register, float(value))
    except (ValueError, KeyError):
        raise Refused("expected a station, a register and a number, such as PS01 I_SP 50") from None
    except Rejected as refusal:
        raise Refused(str(refusal)) from None
