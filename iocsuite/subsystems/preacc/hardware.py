"""The simulated dome and beam line, and the SIM: PVs that stage their faults."""

from functools import partial

from drivers.lightlink.descriptors import DOME, GROUND
from drivers.lightlink.memory import SETTABLE
from drivers.lightlink.simulator.server import Fibre, StationServer
from drivers.lightlink.simulator.wiring import Wiring
from drivers.plant.preaccelerator import Preaccelerator
from iocsuite.facility.simulation import FaultMagnitude, Simulation
from records import Refused
from records.core import clock


class SimulatedPreaccelerator:
    """Runs the simulated machine, its two stations and the fibre to the dome."""

    def __init__(self, simulation: Simulation, *, dome: bool, ground: bool) -> None:
        """`dome` and `ground` say which stations are simulated."""
        self._machine = Preaccelerator(simulation.clock, simulation.random("preacc.beam"))
        wiring = Wiring(self._machine, simulation.random("preacc.cards"))
        stations = simulation.hardware["preacc"] = wiring.stations
        for name in (name for name, is_simulated in ((DOME, dome), (GROUND, ground)) if is_simulated):
            simulation.controller_faults(f"PRE:{name}:", stations[name].faults)
            simulation.input_faults(f"PRE:{name}:", "Each of its ADCs", *wiring.inputs[name])
        self._dome = stations[DOME]
        self._fibre = Fibre(simulation.random("preacc.fibre"))
        service, address = simulation.ioc.service, simulation.site.address
        if ground:
            crate = StationServer(stations[GROUND], Fibre(simulation.random("preacc.cable")))
            service(partial(crate.data_link, address("preacc.ground")))
        if dome:
            server = StationServer(self._dome, self._fibre)
            service(partial(server.data_link, address("preacc.dome")))
            service(partial(server.timing_link, address("preacc.timing")))
            self._add_dome_faults(simulation)
            self._add_link_faults(simulation)
            self._add_buttons(simulation)

    def _add_dome_faults(self, simulation: Simulation) -> None:
        def arc_down() -> None:
            self._machine.arc_down()
            self._dome.reset(clock.monotonic())

        def stop_coolant(stopped: bool) -> None:
            self._machine.cooling = not stopped

        def cut_power(off: bool) -> None:
            self._dome.set_power(not off, clock.monotonic())

        simulation.event("PRE:ARCDOWN", "The terminal sparks; the dome resets", arc_down)
        simulation.event("PRE:HANG", "The dome hangs until it is reset", self._dome.hang)
        simulation.fault("PRE:POWER_OFF", "The dome is switched off", cut_power)
        simulation.fault("PRE:NO_COOLING", "The source's coolant stops", stop_coolant)

    def _add_link_faults(self, simulation: Simulation) -> None:
        simulation.fault("PRE:CUT", "The fibres are cut", partial(setattr, self._fibre, "cut"))
        loss = FaultMagnitude("PRE:DROP_RATE", "Share lost each way under DROP", 10)
        simulation.sized_fault("PRE:DROP", "Records are lost", partial(setattr, self._fibre, "loss"), loss)
        noise = FaultMagnitude("PRE:NOISE_RATE", "Share damaged under NOISE", 0.5)
        simulation.sized_fault(
            "PRE:NOISE", "Bytes are damaged", partial(setattr, self._fibre, "noise"), noise
        )

    def _add_buttons(self, simulation: Simulation) -> None:
        def check_channel(number: float) -> None:
            if number not in SETTABLE:
                raise Refused("the dome's settings are channels 1 to 10 and 17 to 26")

        def press(sign: int) -> None:
            if not self._dome.press(round(channel.VAL), sign * round(increment.VAL), clock.monotonic()):
                raise Refused("the ground station is not taking requests")

        channel = simulation.number(
            "PRE:CHANNEL", "The channel for RAISE and LOWER", check_channel, 1, (1, 26)
        )
        increment = simulation.number("PRE:INCREMENT", "Their step", lambda _: None, 10, (1, 255), "counts")
        simulation.event("PRE:RAISE", "Press the dome's raise button", partial(press, +1))
        simulation.event("PRE:LOWER", "Press the dome's lower button", partial(press, -1))
