"""The one beam that the magnets, the motors and the BPMs share. Get it with `simulation.shared(linac_beam)`."""

from functools import partial

from drivers.plant.linac.beam import Beam
from iocsuite.simulation import Simulation


def linac_beam(simulation: Simulation) -> Beam:
    beam = Beam(simulation.generator("linac"))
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
