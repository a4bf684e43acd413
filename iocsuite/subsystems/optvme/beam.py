"""The one beam that the magnets, the motors and the BPMs share. Get it with `simulation.shared(linac_beam)`."""

from functools import partial

from drivers.plant.linac.beam import Beam
from iocsuite.facility.simulation import Simulation
from iocsuite.subsystems.mcu.hardware import axis_position


def linac_beam(simulation: Simulation) -> Beam:
    beam = Beam(simulation.generator("linac"))
    simulation.hardware["beam"] = beam
    beam.ecs_phase, beam.left_jaw, beam.right_jaw = (
        axis_position(simulation, "MCU01", axis) for axis in (1, 2, 3)
    )
    number = simulation.number
    number(
        "LI:TEMP_SWING",
        "Half the room's daily range",
        partial(setattr, beam, "swing"),
        beam.swing,
        (0, 10),
        "K",
    )
    number("LI:TEMP_STEP", "Warm or cool the room", partial(setattr, beam, "warming"), 0, (-10, 10), "K")
    return beam
