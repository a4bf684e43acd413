"""The RF conditioning logic on the plant, with no bus between them and a simulated clock."""

import random

from drivers.camac.wiring import MV_PER_PULSE
from drivers.plant.rf.unit import RfUnit
from iocs.rf.logic import Conditioner
from iocs.rf.parameters import Parameters
from iocs.rf.terms import AT_REST, CYCLE_SECONDS, Reading


class Witness:
    def __init__(self):
        self.notes, self.interlocks = [], []

    def note(self, text):
        self.notes.append(text)

    def interlock(self, bits, reading, tripped):
        self.interlocks.append((bits, tripped))


def condition(surfaces, seed, speed=1.0, limit=40 * 3600):
    """One whole run. Gives the logic, the plant, the seconds that it took and the moves that were made."""
    unit = RfUnit(surfaces, random.Random(seed))
    logic = Conditioner(Parameters(), Witness())
    now, reference, moves = 0.0, 0, set()
    one, two, three, four = unit.cavities

    def read():
        pressure = max(one.pressure, two.pressure, three.pressure, four.pressure)
        return Reading(
            now, pressure, True, unit.power, reference, False, unit.supply.hv_on, unit.rf_on, unit.ramping,
            unit.latched, unit.present, unit.first,
        )  # fmt: skip

    logic.start(read(), now)
    while logic.state not in AT_REST and now < limit:
        move, pulses, switch = logic.step(read(), now)
        moves.add(move)
        reference += pulses
        if switch:
            unit.press(switch)
        unit.advance(CYCLE_SECONDS, speed, reference * MV_PER_PULSE)
        now += CYCLE_SECONDS
    return logic, unit, now, moves
