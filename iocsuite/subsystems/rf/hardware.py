"""A simulated highway with its crates and RF units, and the SIM: PVs that stage their faults."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Final

from drivers.camac import wiring
from drivers.camac.simulator.rf_crate import RfCrate
from drivers.camac.simulator.serial_driver import SerialDriver
from drivers.plant.rf.cavity import GOOD, NEW
from drivers.plant.rf.unit import RfUnit
from drivers.timing import ticks
from iocs.rf.config import Simulated, unit_name
from iocsuite.facility.simulation import Simulation
from records.core import clock

_LEAK_TORR: Final = 5e-6
_BURST_TORR: Final = 2e-6
_PARITY_SHARE: Final = 0.02
_READBACKS: Final = {
    "VREF": ("reference_mv", "The level's readback"),
    "PHASE": ("phase_reference_deg", "The phase's readback"),
    "PWR": ("power_kw", "The power's reading"),
    "CAV1": ("cav1_pressure_torr", "The first gauge's reading"),
}


def simulate_node(simulation: Simulation, name: str, units: Sequence[int], settings: Simulated) -> None:
    crates = {
        crate: _SimulatedUnit(simulation, unit_name(number), number in settings.new_cavities).crate
        for crate, number in enumerate(units, 1)
    }
    driver = SerialDriver(crates, timing=settings.bus_timing)

    async def keep_running() -> None:
        # Transfers bring the plant up to date too; this is for when there are none.
        async for now in ticks(1.0):
            for crate in crates.values():
                crate.advance(now)

    simulation.ioc.service(partial(driver.serving, simulation.site.address(f"rf.{name}")))
    simulation.ioc.background(keep_running)
    simulation.fault(
        f"RF:{name}:DRIVER_OFF",
        "The serial driver is switched off",
        lambda off: setattr(driver, "powered", not off),
    )


class _SimulatedUnit:
    def __init__(self, simulation: Simulation, name: str, new: bool) -> None:
        surfaces = [NEW if new and index == 0 else GOOD for index in range(wiring.CAVITIES)]
        unit = self._unit = RfUnit(surfaces, simulation.random(f"rf.{name}"))
        streams = simulation.random(f"rf.{name}.crate"), simulation.random(f"rf.{name}.adc")
        self.crate = RfCrate(unit, simulation.clock, streams[0], clock.monotonic(), streams[1])
        simulation.hardware[f"rf.{name}"] = self.crate
        prefix = f"RF:{name}:"

        def fault(suffix: str, description: str) -> Callable[[], bool]:
            record = simulation.fault(prefix + suffix, description, self._apply)
            return lambda: bool(record.VAL)

        def event(suffix: str, description: str, fire: Callable[[], object]) -> None:
            simulation.event(prefix + suffix, description, partial(self._fire, fire))

        self._cavity = simulation.number(
            prefix + "CAVITY", "The cavity that faults strike", self._apply, 1, (1, wiring.CAVITIES)
        )
        event("ARC", "An arc in the cavity", lambda: unit.arc(self._index))
        event("BURST", "A burst of gas", lambda: unit.burst(self._index, _BURST_TORR))
        event("CROWBAR", "The supply's crowbar fires", unit.fire_crowbar)
        event(
            "REPLACE",
            "The cavity is replaced by a new one",
            lambda: unit.cavities[self._index].resurface(NEW),
        )
        event("SHUTDOWN", "All four lose their conditioning", self._leave_idle)
        self._arcing = fault("ARCING", "The cavity arcs at any power")
        self._leak = fault("LEAK", "The cavity leaks")
        self._gauge_off = fault("GAUGE_OFF", "The cavity's gauge is unplugged")
        self._no_water = fault("NO_WATER", "The klystron's cooling water stops")
        self._dead = fault("CRATE_DEAD", "The crate does not answer")
        self._busy = fault("CRATE_BUSY", "The main controller holds the dataway")
        self._parity = fault("PARITY", "Noise on the crate's link")
        self._empty = fault("EMPTY", "A module is pulled out")
        self._station = simulation.number(
            prefix + "EMPTY_STATION", "The station that EMPTY empties", self._apply, wiring.FIRST_ADC, (1, 23)
        )
        event("LOSE_REPLY", "The next pulse train's reply is lost", self._lose_reply)
        simulation.controller_faults(prefix, self.crate.faults)
        for part, (signal, description) in _READBACKS.items():
            simulation.input_faults(f"{prefix}{part}:", description, self.crate.inputs[signal])

    @property
    def _index(self) -> int:
        return round(self._cavity.VAL) - 1

    def _fire(self, fire: Callable[[], object]) -> None:
        self.crate.advance(clock.monotonic())
        fire()

    def _apply(self, _: object) -> None:
        unit, crate = self._unit, self.crate
        crate.advance(clock.monotonic())
        for index, cavity in enumerate(unit.cavities):
            cavity.leak = _LEAK_TORR if self._leak() and index == self._index else 0.0
        unit.arcing = self._index if self._arcing() else None
        unit.dead_gauge = self._index if self._gauge_off() else None
        unit.water_lost = self._no_water()
        crate.dead, crate.busy = self._dead(), self._busy()
        crate.noise = _PARITY_SHARE if self._parity() else 0.0
        crate.pulled = round(self._station.VAL) if self._empty() else None

    def _leave_idle(self) -> None:
        for cavity in self._unit.cavities:
            cavity.resurface(GOOD)

    def _lose_reply(self) -> None:
        self.crate.lose_reply_from = wiring.LEVEL_PTG
