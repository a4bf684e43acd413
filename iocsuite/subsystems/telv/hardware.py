"""A simulated interlock chassis with its gauges, and the SIM: PVs that stage its faults."""

from functools import partial
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.cec.protocol import CHANNELS, FULL_SCALE_VOLTS, Message, TypeCode, to_volts, to_word
from drivers.cec.simulator.chassis import FACTORY_LIMITS, Chassis
from drivers.cec.simulator.server import ChassisServer
from drivers.plant.gauges import Gauges
from drivers.plant.imperfections import AnalogInput
from drivers.timing import ticks
from iocsuite.facility.simulation import FaultMagnitude, Simulation
from records import Refused
from records.core import clock

_FLASH_VERSION: Final = 1


class SimulatedNode:
    """One simulated chassis, with its gauges, its server and its SIM: PVs."""

    def __init__(self, simulation: Simulation, name: str) -> None:
        device = f"telv.{name}"
        flash = simulation.load_memory(device, _FLASH_VERSION, limits=list) or {"limits": FACTORY_LIMITS}
        self.gauges = Gauges(CHANNELS, simulation.clock, simulation.generator(device))
        rng = simulation.random(f"{device}.adc")
        self.inputs = [AnalogInput(rng, FULL_SCALE_VOLTS) for _ in range(CHANNELS)]
        self.chassis = Chassis(
            self._digitise,
            clock.monotonic(),
            flash["limits"],
            lambda limits: simulation.save_memory(device, _FLASH_VERSION, {"limits": limits}),
        )
        self._server = ChassisServer(self.chassis, simulation.random(device))
        simulation.ioc.service(partial(self._server.serving, simulation.site.address(device)))
        simulation.hardware[device] = self
        simulation.ioc.background(self._keep_sampling)
        self._add_link_faults(simulation, f"{name}:")
        for channel in range(CHANNELS):
            self._add_gauge_faults(simulation, f"{name}:VAC{channel + 1}:", channel)

    def _add_link_faults(self, simulation: Simulation, prefix: str) -> None:
        simulation.fault(prefix + "POWER_OFF", "The chassis is switched off", self._cut_power)
        simulation.controller_faults(prefix, self.chassis.faults)
        loss = FaultMagnitude(prefix + "DROP_RATE", "Share lost each way under DROP", 20)
        simulation.sized_fault(
            prefix + "DROP", "Packets are lost", partial(setattr, self._server, "loss"), loss
        )
        delay = FaultMagnitude(prefix + "LATE_TIME", "Delay under LATE", 0.3, most=10, units="s", scale=1)
        simulation.sized_fault(
            prefix + "LATE", "Replies come late", partial(setattr, self._server, "lateness"), delay
        )

    def _add_gauge_faults(self, simulation: Simulation, prefix: str, channel: int) -> None:
        simulation.fault(prefix + "LEAK", "A leak near this gauge", partial(self._leak, channel))
        simulation.event(prefix + "SPIKE", "A 1 ms burst of gas", partial(self._spike, channel))
        simulation.input_faults(prefix, "Its reading", self.inputs[channel])
        for element, side in enumerate(("HI", "LO"), 2 * channel):
            simulation.number(
                f"{prefix}OTHER_{side}", f"Another computer sets the {side} limit",
                partial(self._set_from_elsewhere, element), to_volts(FACTORY_LIMITS[element]),
                (0, FULL_SCALE_VOLTS), "V",
            )  # fmt: skip

    def _digitise(self, count: int, step: float) -> NDArray[np.float64]:
        volts = self.gauges.sample(count, step)
        for row, adc in enumerate(self.inputs):
            volts[row] = adc.convert_many(volts[row])
        return volts

    async def _keep_sampling(self) -> None:
        async for now in ticks(0.5):  # requests bring it up to date too; this is for when there are none
            self.chassis.advance(now)

    def _cut_power(self, off: bool) -> None:
        self.chassis.set_power(not off, clock.monotonic())

    def _leak(self, channel: int, leaking: bool) -> None:
        self.chassis.advance(clock.monotonic())
        self.gauges.leaking[channel] = leaking

    def _spike(self, channel: int) -> None:
        self.chassis.advance(clock.monotonic())
        self.gauges.spike(channel)

    def _set_from_elsewhere(self, element: int, volts: float) -> None:
        setting = Message(TypeCode.SET_LIMITS, element, 1, (to_word(volts),))
        if self.chassis.handle(setting, clock.monotonic()) is None:
            raise Refused("the chassis is off, or still writing its flash")
